//! `check`, `which` and `serve --rules`.

use std::fs;

use serde_json::{Value, json};
use tempfile::TempDir;
use testkit::{Signal, fails, wait_until};

use super::site::{Pages, Shape, Site};
use crate::support::{Cache, hashroute, run};

const ORIGIN: &str = "[[origin]]\nhost = '*.test'\nprefix = '/site/'\nurl = 'http://127.0.0.1:9'\n";
const NODE: &str =
    "[[node]]\nname = 'n'\nlisten = '127.0.0.1:6363'\nstore = 's'\ncapacity = '64MiB'\n";

/// Runs a command in a folder that has `text` as `f.toml`. Gives its exit code, output and errors.
fn with_file(text: &str, line: &str) -> (i32, String, String) {
    let folder = TempDir::new().unwrap();
    fs::write(folder.path().join("f.toml"), text).unwrap();
    let output = hashroute()
        .args(line.split(' '))
        .current_dir(&folder)
        .output()
        .unwrap();
    let [out, errors] =
        [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
    (output.status.code().unwrap(), out, errors)
}

/// Checks `tables` as a rules file and in a cluster file, where they start at the same line.
fn check(tables: &str) -> [(i32, String); 2] {
    let cluster = format!("version = 1\nallow = ['127.0.0.1']\n{ORIGIN}{tables}\n{NODE}");
    [format!("\n\n{ORIGIN}{tables}"), cluster].map(|text| {
        let (code, _, errors) = with_file(&text, "check f.toml");
        (code, errors)
    })
}

/// The line that `check` gives to the first of its tables.
const FIRST_LINE: usize = 7;

fn list(count: usize, item: impl Fn(usize) -> String) -> String {
    (0..count).map(item).collect::<Vec<_>>().join(", ")
}

#[test]
fn check_refuses_a_bad_rule_with_its_line() {
    for keys in [
        "lifetme = '1h'",
        "lifetime = 'soon'",
        "lifetime = true",
        "path = 'site/*', bypass = true",
        "path = '/a?b=*', bypass = true",
        "request_headers.A = '$host'",
        "status = 99, lifetime = '1h'",
        "status = '4x', lifetime = '1h'",
        "status = 404, bypass = true",
        "cookie = 'a', ignore_query = true",
        "cookie = 'a', key_host = 'k.test'",
        "key_host = 'k.test/a'",
        "follow_redirects = true",
        "follow_redirects = ['*']",
        "follow_redirects = ['http://a.test']",
        "request_headers.Content-Length = '1'",
        "request_headers.range = false",
        "request_headers.If-None-Match = 'a'",
        "response_headers.Connection = 'close'",
        "response_headers.Transfer-Encoding = false",
        "response_headers.'a b' = 'c'",
        "response_headers.A = \"b\\r\\nC: d\"",
        "response_headers.A = true",
    ] {
        let tables = format!("[http]\nrule = [\n{{ ignore_reload = true }},\n{{ {keys} }},\n]");
        for (code, errors) in check(&tables) {
            let place = format!("f.toml:{}:", FIRST_LINE + 3);
            assert!(code == 1 && errors.contains(&place), "{keys}: {errors}");
        }
    }
}

#[test]
fn check_refuses_a_bad_origin_or_network() {
    for (tables, cause) in [
        ("[[origin]]\nprefix = '/'\nurl = 'http://*'", "host"),
        (
            "[[origin]]\nhost = '*'\nprefix = '/'\nurl = 'http://*'",
            "host",
        ),
        (
            "[[origin]]\nprefix = '/'\nurl = 'http://a.test'\nweight = 0",
            "weight",
        ),
        (
            "[[origin]]\nprefix = '/'\nurl = 'http://a.test'\nweight = 1001",
            "weight",
        ),
        ("[http]\ntrusted_proxies = ['a.test']", "f.toml:8:"),
        ("[http]\npurge_from = ['127.0.0.1/33']", "f.toml:8:"),
    ] {
        for (code, errors) in check(tables) {
            assert!(code == 1 && errors.contains(cause), "{tables}: {errors}");
        }
    }
}

#[test]
fn check_takes_each_bound_and_refuses_one_more() {
    let rule = |keys: String| format!("rule = [{{ {keys} }}]");
    let networks = |count| list(count, |at| format!("'198.18.{}.{}'", at / 256, at % 256));
    let bounds: [(usize, &dyn Fn(usize) -> String); 7] = [
        (1000, &|count| {
            format!(
                "rule = [{}]",
                list(count, |at| format!(
                    "{{ path = '/site/{at}', bypass = true }}"
                ))
            )
        }),
        (256, &|count| {
            rule(format!(
                "ignore_query = [{}]",
                list(count, |at| format!("'p{at}'"))
            ))
        }),
        (1024, &|len| {
            rule(format!("ignore_query = ['{}']", "p".repeat(len)))
        }),
        (32, &|count| {
            rule(list(count, |at| format!("request_headers.F{at} = 'a'")))
        }),
        (4096, &|len| {
            rule(format!("response_headers.F = '{}'", "a".repeat(len)))
        }),
        (2048, &|count| {
            format!("trusted_proxies = [{}]", networks(count))
        }),
        (2048, &|count| format!("purge_from = [{}]", networks(count))),
    ];
    for (bound, keys) in bounds {
        for (size, expected) in [(bound, 0), (bound + 1, 1)] {
            for (code, errors) in check(&format!("[http]\n{}", keys(size))) {
                assert_eq!(code, expected, "{size}: {errors}");
            }
        }
    }
}

#[test]
fn check_warns_of_a_rule_that_can_never_apply_and_of_no_other() {
    // The conditions of a rule with a lifetime, the rule after it, and whether the first is idle.
    for (first, second, is_idle) in [
        ("path = '/site/../a'", "ignore_reload = true", true),
        ("status = 403", "ignore_reload = true", true),
        ("path = '/other/**'", "ignore_reload = true", true),
        ("host = 'a.example'", "ignore_reload = true", true),
        (
            "path = '/site/a/*'",
            "path = '/site/a/**'\nbypass = true",
            true,
        ),
        ("path = '/site/a'", "lifetime = '2h'", true),
        ("path = '**.css'", "ignore_reload = true", false),
        (
            "path = '/site/**'",
            "path = '/site/*'\nlifetime = '2h'",
            false,
        ),
        ("host = 'a.test'", "cookie = 'id'\nbypass = true", false),
        ("status = 404", "lifetime = '2h'", false),
    ] {
        let tables = format!("[[http.rule]]\n{first}\nlifetime = '1h'\n[[http.rule]]\n{second}");
        for (code, errors) in check(&tables) {
            let warnings: Vec<_> = errors
                .lines()
                .filter(|line| line.starts_with("warning: f.toml:"))
                .collect();
            assert_eq!(
                (code, warnings.len()),
                (0, is_idle.into()),
                "{tables}: {errors}"
            );
            let lines = [FIRST_LINE, FIRST_LINE + 1].map(|line| format!("f.toml:{line}: "));
            assert!(
                !is_idle || lines.iter().any(|line| warnings[0].contains(line)),
                "{errors}"
            );
        }
    }
}

#[test]
fn which_explains_a_request() {
    const URL: &str = "http://a.test/site/a.m3u8?token=1&x=2";
    let text = format!(
        "{ORIGIN}[[http.rule]]\nlifetime = '30d'\nignore_query = ['token']\n\
         [[http.rule]]\npath = '**.ts'\nignore_reload = true\n\
         [[http.rule]]\npath = '**.m3u8'\nlifetime = '7s'\nstrip_cookies = true\n\
         [[http.rule]]\ncookie = 'id'\nbypass = true\n"
    );
    let which = |text: &str, words: &str| {
        let (code, out, errors) = with_file(text, &format!("which --rules f.toml {words}"));
        assert_eq!(code, 0, "{errors}");
        out
    };
    let said = which(&text, URL);
    let expected = [
        ("rules", "3"),
        ("key", "http://a.test/site/a.m3u8?x=2"),
        ("lifetime", "7s"),
        ("settings", "strip_cookies"),
        ("origin", "http://127.0.0.1:9"),
    ];
    assert_eq!(said.lines().count(), 6, "{said}");
    for (line, (label, part)) in said.lines().skip(1).zip(expected) {
        assert!(
            line.starts_with(' ') && line.trim().starts_with(label) && line.contains(part),
            "{said}"
        );
    }
    let request = |flags: &str| {
        let object: Value = serde_json::from_str(&which(&text, &format!("{URL} {flags}"))).unwrap();
        object["request"].clone()
    };
    let plain = request("--json");
    assert_eq!(
        plain["rules"],
        json!([{ "number": 1, "line": 5 }, { "number": 3, "line": 11 }])
    );
    assert_eq!(plain["key"], expected[1].1);
    for (name, (_, part)) in ["lifetime", "settings", "origins"]
        .iter()
        .zip(&expected[2..])
    {
        assert!(plain[name].to_string().contains(part), "{plain}");
    }
    let member = request("--json --cookie id");
    assert!(
        member["rules"][2]["number"] == 4 && member.to_string().contains("bypass"),
        "{member}"
    );

    let both = which(&text, &format!("{URL} {}", expected[1].1));
    assert_eq!(
        both.lines().collect::<Vec<_>>(),
        [said.lines().next().unwrap(); 2]
    );
    assert_eq!(
        which(&text, &format!("{URL} {URL} --explain")),
        said.repeat(2)
    );
}

#[test]
fn which_explains_only_on_request_if_there_are_no_rules() {
    let cluster = format!("version = 1\nallow = ['127.0.0.1']\n{ORIGIN}{NODE}");
    for (text, flag) in [(&*cluster, "--config"), (ORIGIN, "--rules")] {
        let line = format!("which http://a.test/site/a {flag} f.toml");
        assert!(
            with_file(text, &format!("{line} --explain"))
                .1
                .contains("  origin")
        );
        assert_eq!(with_file(text, &line).1.lines().count(), 1, "{flag}");
    }
}

#[test]
fn flags_win_over_a_rules_file_and_add_to_its_origins() {
    let [listed, flagged] = [(); 2].map(|()| Pages::new());
    let text = format!(
        "[http]\ndefault_lifetime = '1h'\n[[origin]]\nprefix = '/listed'\nurl = '{}'",
        listed.origin.url()
    );
    let flags = [
        "--default-lifetime=5m",
        "--http-origin",
        &flagged.origin.url(),
    ];
    let cache = Cache::with_rules(&text, &flags);
    for (round, next) in [(1, "'1h'"), (2, "'2h'")] {
        cache.reload("'1h'", next);
        for (path, pages) in [("/listed/", &listed), ("/", &flagged)] {
            let path = format!("{path}{round}");
            cache.get(&path, "");
            assert!(cache.get(&path, "").ttl().is_some_and(|ttl| ttl <= 300));
            assert_eq!(pages.origin.count(), round);
        }
    }
}

#[test]
fn a_rules_file_is_taken_up_again_and_a_bad_one_leaves_the_old_rules() {
    let site = Site::start(
        Shape::OneBox,
        "rule = [{ lifetime = '1h', response_headers.Edition = 'one' }]",
    );
    let (cache, daemon) = (&site.cache, &site.cache.nodes[0].daemon);
    let mut client = cache.client();
    let mut edition = || client.ask("GET /", "").response().field("edition");
    assert_eq!(edition(), "one");
    cache.edit("'one'", "'two'");
    wait_until("the change to be seen", || edition() == "two");
    cache.edit("'two'", "'three'");
    daemon.signal(Signal::SIGHUP);
    wait_until("the signal to act", || edition() == "three");
    for (right, wrong, cause) in [
        ("'1h'", "'soon'", "rules.toml:2:"),
        ("[http]", "strategy = 'lce'\n[http]", "strategy"),
    ] {
        cache.edit(right, wrong);
        fails(
            hashroute().args(["reload", "--pid", &daemon.id().to_string()]),
            1,
            cause,
        );
        assert_eq!(edition(), "three");
        cache.edit(wrong, right);
    }
    cache.reload("'three'", "'four'");
    assert_eq!((&*edition(), site.pages.origin.count()), ("four", 1));
    run(hashroute().arg("check").arg(cache.path("rules.toml")));
}
