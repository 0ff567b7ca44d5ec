//! `hashroute plan` and `hashroute model`, from their flags to their output.

use anyhow::Result;
use cache_policy::strategy::StrategyKind;
use clap::Parser;
use cluster::Config;
use output::Row;
use planner::cli::plan::Results;
use planner::cli::{model, plan, sim};
use serde_json::Value;

use crate::support::{assert_near, assert_refused, example, file};

#[derive(Parser)]
enum Command {
    Plan(Box<plan::Args>),
    Model(Box<model::Args>),
    Sim(Box<sim::Args>),
}

/// Each `{}` among the words of `line` stands for the next of `paths`.
fn run_with(line: &str, paths: &[&std::path::Path]) -> Result<Results> {
    let mut paths = paths.iter().map(|path| path.to_str().unwrap());
    let words = line.split(' ').map(|word| {
        if word == "{}" {
            paths.next().unwrap()
        } else {
            word
        }
    });
    let rows = match Command::try_parse_from(std::iter::once("hashroute").chain(words))? {
        Command::Plan(args) => return plan::plan(&args),
        Command::Model(args) => model::rows(&args)?,
        Command::Sim(args) => sim::sweep(&args)?.rows,
    };
    Ok(Results {
        rows,
        ..Results::default()
    })
}

fn rows(line: &str) -> Vec<Row> {
    run_with(line, &[]).unwrap().rows
}

fn column(rows: &[Row], name: &str) -> Vec<f64> {
    rows.iter()
        .map(|row| row.get(name).unwrap().as_f64().unwrap())
        .collect()
}

fn chosen(rows: &[Row], name: &str) -> f64 {
    let place = rows
        .iter()
        .position(|row| row.get("chosen") == Some(&Value::Bool(true)));
    column(rows, name)[place.unwrap()]
}

/// The rows, and the file that was written.
fn plan_file(flags: &str, paths: &[&std::path::Path]) -> (Vec<Row>, Config) {
    let folder = tempfile::tempdir().unwrap();
    let out = folder.path().join("cluster.toml");
    let results = run_with(
        &format!("plan {flags} --out {{}}"),
        &[paths, &[&out]].concat(),
    );
    (results.unwrap().rows, Config::load(&out).unwrap())
}

const SMALL: &str = "--contents 3000 --warmup 6000 --requests 6000";

#[test]
fn each_goal_takes_the_best_design_within_the_tolerated_loss() {
    let problem =
        format!("--topology random:12@10 {SMALL} --regions 3 --budget 600 --object-size 100KB");
    let mut latencies = Vec::new();
    for (goal, figure, loss) in [
        ("latency", "mean_latency_ms", 0.0),
        ("latency", "mean_latency_ms", 0.3),
        ("origin", "origin_bytes_per_request", 0.1),
        ("cost", "total_cost", 1.0),
    ] {
        let (rows, config) = plan_file(&format!("{problem} --goal {goal} --hit-loss {loss}"), &[]);
        let hits = column(&rows, "hit_ratio");
        let floor = hits[0] * (1.0 - loss);
        assert!(chosen(&rows, "hit_ratio") >= floor);
        let mut others = hits.iter().zip(column(&rows, figure));
        assert!(
            others.all(|(&hits, value)| hits < floor || 1.005 * value >= chosen(&rows, figure))
        );
        assert_near(chosen(&rows, "total_capacity"), 600.0, 0.0);
        for name in ["hit_ratio", "mean_latency_ms"] {
            assert_near(config.predicted[name], chosen(&rows, name), 1e-4);
        }
        latencies.push(chosen(&rows, "mean_latency_ms"));
    }
    assert!(latencies[1] < latencies[0], "{latencies:?}");
}

#[test]
fn the_predictions_are_the_simulators_for_the_files_caches() {
    let inputs = format!("--topology random:30 {SMALL} --strategy edge");
    let (_, config) = plan_file(
        &format!("{inputs} --budget 10% --caches 3 --object-size 1MB"),
        &[],
    );
    let caches: Vec<_> = config
        .nodes
        .iter()
        .map(|node| format!("--cache {}", node.name))
        .collect();
    let simulated = rows(&format!(
        "sim {inputs} --cache-size 100 {}",
        caches.join(" ")
    ));
    for (name, &predicted) in &config.predicted {
        assert_near(predicted, column(&simulated, name)[0], 1e-4);
    }
    assert_eq!(
        (
            config.nodes.len(),
            config.routers.len(),
            config.predicted.len()
        ),
        (3, 30, 6)
    );
}

#[test]
fn logs_and_demand_files_are_planned_within_a_budget_of_bytes() {
    let map = example("maps/campus.csv");
    for trace in [
        "access.log",
        "squid.log",
        "requests.csv",
        "names.txt",
        "demand.csv",
    ] {
        let flags = "--topology {} --trace {} --budget 10MB --site arts --site border --site hospital --requests 3000";
        let flags = flags.to_owned()
            + if trace == "demand.csv" {
                " --warmup 3000"
            } else {
                ""
            };
        let (_, config) = plan_file(&flags, &[&map, &example("traces").join(trace)]);
        assert!(
            config
                .nodes
                .iter()
                .map(|node| &node.name)
                .eq(["border", "arts", "hospital"])
        );
        let spent: u64 = config.nodes.iter().map(|node| node.capacity.0).sum();
        assert!((9_990_000..=10_000_000).contains(&spent));
    }
}

#[test]
fn any_strategy_can_be_planned_and_any_design_picked() {
    let problem = format!("--topology tree:2x3 {SMALL} --budget 500 --caches 5 --object-size 1MB");
    for strategy in StrategyKind::ALL.map(StrategyKind::name) {
        if strategy != "none" {
            let (rows, config) =
                plan_file(&format!("{problem} --strategy {strategy} --pick 1"), &[]);
            assert_eq!((config.strategy.name(), config.nodes.len()), (strategy, 5));
            assert_near(
                config.predicted["hit_ratio"],
                column(&rows, "hit_ratio")[0],
                1e-4,
            );
        }
    }
}

#[test]
fn paths_are_not_pinned_for_an_http_origin() {
    let problem =
        format!("--topology ring:4 {SMALL} --budget 40 --object-size 1MB --strategy symmetric");
    let packs = |flags: &str| {
        rows(&format!("plan {problem}{flags}"))
            .iter()
            .any(|row| row.get("by_demand") == Some(&Value::Bool(true)))
    };
    assert!(packs(""));
    assert!(!packs(" --origin-url http://198.18.0.1:9000"));
}

#[test]
fn impossible_plans_are_refused_and_no_file_is_lost() {
    for (flags, words) in [
        ("--budget 500KiB", "pays for 0 caches"),
        ("--budget 3MiB --caches 4", "pays for 3 caches, not 4"),
        ("--budget 1GiB --caches 31", "only 30 routers"),
        ("--budget 999PiB", "the most that a store holds"),
        ("--budget 0.1", "such as 10%"),
        ("--budget 1GiB --site nowhere", "no router \"nowhere\""),
        (
            "--budget 1GiB --strategy big",
            "big cannot be deployed without a single --origin",
        ),
        (
            "--budget 1GiB --strategy lcd --origin n0 --site n1",
            "a cache beside each origin",
        ),
        (
            "--budget 1GiB --strategy edge --pick 0",
            "--pick must be from 1 to 1",
        ),
        ("--budget 1GiB --subnet 198.18.0.0/28", "too small"),
        ("--budget 1GiB --object-size 0", "above 0"),
        (
            "--budget 1GiB --out /nowhere/cluster.toml",
            "a folder that exists",
        ),
        ("--caches 2", "--budget"),
    ] {
        assert_refused(
            run_with(&format!("plan --topology random:30 {SMALL} {flags}"), &[]),
            words,
        );
    }
    let old = file("mine");
    let line = format!("plan --topology ring:3 {SMALL} --budget 3MiB --strategy edge --out {{}}");
    assert_refused(run_with(&line, &[old.path()]), "add --force");
    assert_eq!(std::fs::read(old.path()).unwrap(), b"mine");
    run_with(&format!("{line} --force"), &[old.path()]).unwrap();
    assert_eq!(Config::load(old.path()).unwrap().nodes.len(), 3);
}

#[test]
fn each_optimiser_has_a_command() {
    let routers = |line: &str| -> Vec<_> {
        let rows = rows(&format!("plan {line} {SMALL}"));
        rows.iter()
            .map(|row| row.get("router").unwrap().as_str().unwrap().to_owned())
            .collect()
    };
    assert_eq!(routers("sites --topology line:5 --caches 1 --edge"), ["n4"]);
    assert_eq!(
        routers("sites --topology line:5 --caches 2 --cache-size 100"),
        ["n4", "n3"]
    );
    assert_eq!(routers("pins --topology line:5 --objects 1"), ["n4"]);
    assert_eq!(
        routers("allot --topology tree:2x2 --cache-size 9"),
        ["n0", "n0", "n1", "n2"]
    );
    let copies = routers("osc --topology line:3 --storage-cost 0.05");
    assert!(!copies.is_empty() && copies.iter().all(|router| router == "n2"));
    let clusters = rows(&format!(
        "plan clusters --topology line:4 --clusters 2 --clustering distance {SMALL}"
    ));
    assert_eq!(column(&clusters, "cluster"), [1.0, 1.0, 2.0, 2.0]);
    let counters =
        rows("plan counters --rates 0.8,0.1,0.002 --room 1 --walk-step 40 --custodian-delay 10s");
    assert_near(column(&counters, "counter_decay")[0], 0.8 / 0.7125, 1e-3);

    let tiers = "--tiers 3 --domain-size 10 --occupancy 0.05 --rate 100 --custodian-rate 90";
    let best = rows(&format!("plan search-time {tiers}"));
    let others = rows(&format!(
        "model search {tiers} --search-time 0,5,10,20,50,100"
    ));
    let least = column(&best, "mean_delay_ms")[0];
    assert!(
        column(&others, "mean_delay_ms")
            .iter()
            .all(|&delay| delay > least)
    );
}

#[test]
fn a_number_of_objects_is_not_taken_for_bytes() {
    let log = example("traces/access.log");
    let che = |size: &str| {
        run_with(
            &format!("model che --trace {{}} --cache-size {size}"),
            &[&log],
        )
    };
    assert_refused(che("100"), "with a unit");
    assert!(column(&che("2MiB").unwrap().rows, "hit_ratio")[0] > 0.1);
}

#[test]
fn each_model_has_a_command() {
    let first = |line: &str, name| column(&rows(&format!("model {line}")), name)[0];
    let uniform = "--contents 1000 --alpha 0";
    assert_near(
        first(
            &format!("che {uniform} --cache-size 250 --json"),
            "hit_ratio",
        ),
        0.25,
        1e-6,
    );
    assert_near(
        first(&format!("big {uniform} --tiers 100,200"), "hit_ratio"),
        0.1,
        1e-6,
    );
    for shape in ["mesh", "ring"] {
        let general = first(
            &format!("latency --topology {shape}:5 {uniform} --cache-size 50"),
            "mean_latency_ms",
        );
        assert_near(
            first(
                &format!("{shape} --routers 5 --hit-ratio 25%"),
                "mean_latency_ms",
            ),
            general,
            1e-6,
        );
    }
    assert_near(
        first(
            "counter --rate 1 --counter-decay 2 --counter-threshold 1",
            "occupancy",
        ),
        0.25,
        0.0,
    );
    assert_near(
        first(
            "search --domain-size 5 --occupancy 0.1 --search-time 100 --stateful",
            "failure",
        ),
        0.590,
        5e-4,
    );
    for (line, words) in [
        (
            "mesh --routers 4 --egresses 5 --hit-ratio 0",
            "more than the 4 routers",
        ),
        ("counter --rate 1 --counter-decay 0", "above 0"),
        (
            "search --domain-size 2 --occupancy 0 --search-time 1 --custodian-rate 0.5",
            "--custodian-rate",
        ),
    ] {
        assert_refused(run_with(&format!("model {line}"), &[]), words);
    }
}
