//! What rules, and purges of other tags, add to the cost of a hit.

use std::fs;
use std::thread;
use std::time::Duration;

use anyhow::{Result, ensure};
use testkit::Admin;

use crate::content::{COOKIES, HOST, Kind, Object};
use crate::hits::{Bench, SMALL};
use crate::origin::Origin;
use crate::servers::{Server, hashroute};

const RULES: usize = 100;
const PURGES: usize = 10_000;
const PURGERS: usize = 8;
/// Rules that the load matches.
const MATCHED: [&str; 4] = [
    "lifetime = '1h'",
    "host = '*.bench.test'\nignore_reload = true",
    "path = '/static/**'\nstrip_cookies = true",
    "path = ['**.jpg', '**.png']\nlifetime = '1d'",
];
const REWRITING: &str = "host = '*.bench.test'
ignore_query = ['token', 'utm_*']
key_host = 'bench.test'
response_headers = { X-Frame-Options = 'DENY', Cache-Control = 'max-age=60', ETag = false }";

/// One that the load does not match, though most come close.
fn unmatched(number: usize) -> String {
    match number % 8 {
        0 => format!("host = 'www{number}.bench.test'\nlifetime = '2h'"),
        1 => format!("host = '*.site{number}.test'\npath = '/static/**'\nlifetime = '2h'"),
        2 => format!("path = '/static/app{number}/**'\nlifetime = '2h'"),
        3 => format!("host = '{HOST}'\npath = '/api/v{number}/*'\nbypass = true"),
        4 => format!("path = ['**.x{number}', '**-{number}.png']\nlifetime = '2h'"),
        5 => format!("path = '**/private{number}/**'\nbypass = true"),
        6 => format!("cookie = 'session{number}'\nbypass = true"),
        _ => format!("cookie = ['login{number}_*', 'cart{number}']\nbypass = true"),
    }
}

/// One that the load matches, by a pattern that few others have.
fn matched(number: usize) -> String {
    let conditions = match number % 5 {
        0 => format!("host = ['site{number}.test', '*.bench.test']"),
        1 => format!("path = ['/app{number}/**', '/static/**']"),
        2 => format!("path = ['**.x{number}', '**.png']"),
        3 => format!("path = ['**/x{number}/**', '**/img/**']"),
        _ => format!("cookie = ['login{number}_*', 'theme']"),
    };
    format!("{conditions}\nlifetime = '{}m'", 60 + number)
}

/// `RULES` rules, among which `matching` are spread evenly.
fn mix(matching: &[&str]) -> Vec<String> {
    let mut rules: Vec<_> = (matching.len()..RULES).map(unmatched).collect();
    for (index, &rule) in matching.iter().enumerate() {
        rules.insert(index * RULES / matching.len(), rule.to_owned());
    }
    rules
}

fn serve(origin: &Origin, rules: &[String]) -> Result<Server> {
    let tables: Vec<_> = rules
        .iter()
        .flat_map(|rule| ["[[http.rule]]", rule])
        .collect();
    let text = format!(
        "[http]\npurge_from = ['127.0.0.1']\n{}\n[[origin]]\nprefix = '/'\nurl = 'http://{}'\n",
        tables.join("\n"),
        origin.address
    );
    Server::serving(&bench_kit::hashroute()?, |folder| {
        let file = folder.join("rules.toml");
        fs::write(&file, text)?;
        Ok(format!("--rules={}", file.display()))
    })
}

/// How many of its rules the load matches, by its own account.
fn matches(server: &Server) -> Result<usize> {
    let object = Object {
        kind: Kind::Asset,
        ..Object::default()
    };
    let mut which = hashroute()?;
    which.args([
        "which",
        "--json",
        "--explain",
        &format!("http://{HOST}{object}"),
    ]);
    for cookie in COOKIES
        .split("; ")
        .filter_map(|cookie| cookie.split_once('='))
    {
        which.args(["--cookie", cookie.0]);
    }
    let said = which
        .arg("--rules")
        .arg(server.folder.path().join("rules.toml"))
        .output()?;
    ensure!(said.status.success(), "{which:?} failed");
    Ok(String::from_utf8(said.stdout)?
        .matches("\"number\"")
        .count())
}

/// One request for each tag, as a site would send them.
fn purge_other_tags(server: &Server) {
    thread::scope(|scope| {
        for first in 0..PURGERS {
            scope.spawn(move || {
                for number in (first..PURGES).step_by(PURGERS) {
                    let field = format!("Surrogate-Key: article-{number}");
                    let (status, reply) = Admin(server.address).send("PURGE /", &[&field], "");
                    assert_eq!(status, 200, "{reply}");
                }
            });
        }
    });
}

pub(crate) fn run(rounds: u16, turn: Duration, [for_load, for_servers]: [usize; 2]) -> Result<()> {
    bench_kit::pin(0, for_servers)?;
    let (origin, mut servers) = (Origin::start()?, Vec::new());
    for (name, rules, matching) in [
        ("no rules", Vec::new(), 0),
        ("no rules, again", Vec::new(), 0),
        ("4 match", mix(&MATCHED), 4),
        (
            "5, with rewriting",
            mix(&[&MATCHED[..], &[REWRITING]].concat()),
            5,
        ),
        ("all match", (0..RULES).map(matched).collect(), RULES),
    ] {
        let server = serve(&origin, &rules)?;
        ensure!(
            matches(&server)? == matching,
            "other rules match than {name:?} says"
        );
        servers.push((name, server));
    }
    let ruled = Bench {
        origin,
        servers,
        rounds,
        turn,
    };
    let origin = Origin::start()?;
    let servers = vec![
        ("no purge", serve(&origin, &[])?),
        ("after the purges", serve(&origin, &[])?),
    ];
    let tagged = Bench {
        origin,
        servers,
        rounds,
        turn,
    };
    bench_kit::pin(0, for_load)?;

    println!(
        "\n1 KiB hits on {} URLs with a query and cookies, under {RULES} rules",
        SMALL.0
    );
    ruled.ratios(Kind::Asset)?;
    drop(ruled);

    println!(
        "\nThe same with three tags each and no rules, stored before {PURGES} purges of other tags"
    );
    tagged.fill(SMALL, Kind::Tagged)?;
    let fetches = tagged.origin.requests();
    purge_other_tags(&tagged.servers[1].1);
    tagged.ratios(Kind::Tagged)?;
    ensure!(
        tagged.origin.requests() == fetches,
        "a purge removed other tags"
    );
    Ok(())
}
