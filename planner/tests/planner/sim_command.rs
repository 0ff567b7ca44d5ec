//! `hashroute sim`, from its flags to its output.

use clap::Parser;
use output::{Row, csv, table};
use planner::cli::sim::{self, Results};

use crate::support::{assert_near, assert_refused, example, file};

#[derive(Parser)]
struct Command {
    #[command(flatten)]
    args: sim::Args,
}

fn args(topology: &str, flags: &str) -> anyhow::Result<sim::Args> {
    let words = ["sim", "--topology", topology]
        .into_iter()
        .chain(flags.split(' '));
    Ok(Command::try_parse_from(words)?.args)
}

fn sweep(topology: &str, flags: &str) -> anyhow::Result<Results> {
    sim::sweep(&args(
        topology,
        &format!("--warmup 2000 --requests 4000 {flags}"),
    )?)
}

fn number(row: &Row, name: &str) -> f64 {
    row.get(name).unwrap().as_f64().unwrap()
}

#[test]
fn the_defaults_are_the_reference_scenario() {
    let Some(map) = testkit::shared("topologies/rocketfuel/1221/latencies.intra") else {
        return;
    };
    let rows = sim::sweep(&args(map.to_str().unwrap(), "--json").unwrap())
        .unwrap()
        .rows;
    assert_near(number(&rows[0], "total_capacity"), 1040.0, 0.0);
    assert_near(number(&rows[0], "hit_ratio"), 0.20861, 0.005);
    assert_near(number(&rows[0], "mean_latency_ms"), 104.248, 1.0);
    assert_near(number(&rows[0], "link_load_cv"), 1.6507, 0.16);
}

#[test]
fn a_list_multiplies_only_the_strategies_that_read_it() {
    let results = sweep(
        "ring:5",
        "--strategy symmetric,LCE --local-fraction 0,20% --alpha 0.6,1",
    )
    .unwrap();
    let lines: Vec<_> = table(&results.summary)
        .lines()
        .map(|line| {
            line.split_whitespace()
                .take(3)
                .collect::<Vec<_>>()
                .join(" ")
        })
        .collect();
    let expected = [
        "alpha strategy local",
        "0.6 symmetric 0",
        "0.6 symmetric 0.2",
        "0.6 lce -",
    ];
    assert_eq!(lines[..4], expected);
    assert_eq!(lines.len(), 7);
    let text = csv(&results.rows);
    let widths: Vec<_> = text.lines().map(|line| line.split(',').count()).collect();
    assert_eq!(widths, [widths[0]; 7]);
}

#[test]
fn repeats_average_successive_seeds() {
    let each = sweep("ring:5", "--seed 4,5").unwrap().rows;
    let both = &sweep("ring:5", "--seed 4 --repeats 2").unwrap().rows[0];
    let [first, second] = [0, 1].map(|run| number(&each[run], "hit_ratio"));
    assert_near(
        number(both, "hit_ratio"),
        f64::midpoint(first, second),
        1e-12,
    );
    assert_near(
        number(both, "hit_ratio_ci95"),
        12.706 * (first - second).abs() / 2.0,
        1e-9,
    );
}

#[test]
fn caches_can_be_placed_and_sized() {
    let total = |flags| number(&sweep("tree:2x2", flags).unwrap().rows[0], "total_capacity");
    assert_near(
        total("--cache n0=7 --cache n1=15kB --cache n2 --cache-size 5"),
        22.0,
        0.0,
    );
    assert_near(total("--cache-fraction 1% --size-by-degree"), 1000.0, 0.0);
}

#[test]
fn clusters_trade_hits_for_latency_and_bin_packing_saves_more() {
    let flags =
        "--contents 500 --cache-size 10 --regions 12 --clusters 1,4 --assign hash,bin-packing";
    let rows = sweep("ring:12", flags).unwrap().rows;
    let [one, one_packed, four, _] = [0, 1, 2, 3].map(|run| &rows[run]);
    let latency = |row| number(row, "mean_hit_latency_ms");
    assert!(latency(four) < 0.5 * latency(one) && latency(one_packed) < 0.8 * latency(one));
    let shared = sweep("ring:12", "--contents 500 --cache-size 10 --clusters 1,4")
        .unwrap()
        .rows;
    assert!(number(&shared[1], "hit_ratio") < number(&shared[0], "hit_ratio") - 0.1);
}

#[test]
fn the_users_text_stays_text() {
    let map = file("from,to,delay\n<script>&,b,1\n");
    let flags = "--strategy edge,lce --cache-size 1,2,3 --report page.html";
    let page = sweep(map.path().to_str().unwrap(), flags)
        .unwrap()
        .page
        .unwrap();
    assert!(page.contains("&lt;script&gt;&amp;") && page.contains("<polyline"));
    assert!(!page.contains("<script") && !page.contains("NaN") && !page.contains("http:"));
    let row = [Row::default().with("name", "=1+\"2\",\x1b")];
    assert_eq!(csv(&row), "name\n\"'=1+\"\"2\"\",\x1b\"\n");
    assert!(!table(&row).contains('\x1b'));
}

#[test]
fn bad_flags_are_refused_by_name() {
    for (flags, words) in [
        ("--strategy lru", "choose from symmetric"),
        ("--local-fraction 2", "from 0 to 1"),
        ("--alpha nan", "from 0 up"),
        ("--clusters 6", "5 routers cannot form 6 clusters"),
        ("--contents 0", "contents must number"),
        ("--origin nowhere", "no router \"nowhere\""),
        ("--cache n1=lots", "--cache n1=lots"),
        ("--strategy mc3 --guard 1", "guard must be"),
        (
            "--seed 1,2,3,4,5,6,7,8,9,10,11 --repeats 1000",
            "over 10000 runs",
        ),
    ] {
        assert_refused(sweep("ring:5", flags), words);
    }
    let log = example("traces/names.txt");
    assert_refused(
        sweep("ring:5", &format!("--trace {}", log.display())),
        "none of the 60 requests",
    );
    let precious = file("from,to\n");
    let overwrite = args("ring:5", &format!("--report {}", precious.path().display())).unwrap();
    assert_refused(sim::run(&overwrite), "would overwrite");
}
