//! From `plan` to a lab, to `replay`, to `demand`, and back to `plan` and `sim`.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;
use std::process::Command;

use cluster::Config;
use lab::{Hosts, Lab};
use serde_json::Value;
use tempfile::TempDir;
use testkit::succeeds;

use crate::BINARY;

const MAP: &str = "from,to,delay_ms\nHub,Far East,5\nHub,West,3\n";

fn run(folder: &Path, line: &str) -> String {
    succeeds(
        Command::new(BINARY)
            .current_dir(folder)
            .args(line.split(' ')),
    )
}

fn first(json: &str) -> Value {
    serde_json::from_str::<Value>(json).unwrap()[0].take()
}

/// Plans for a log in which two places ask for 40 objects, one three times as often as the other.
fn planned_lab(folder: &Path, flags: &str) -> Lab {
    fs::write(folder.join("map.csv"), MAP).unwrap();
    let line = |index: u32| {
        let place = if index.is_multiple_of(4) {
            "West"
        } else {
            "Far East"
        };
        let object = index / 4 % 40;
        format!("{place},/clip/{object},{}\n", 1000 + 100 * object)
    };
    let lines: String = (0..480).map(line).collect();
    fs::write(folder.join("log.csv"), format!("client,name,size\n{lines}")).unwrap();
    let inputs = "--topology map.csv --trace log.csv --budget 6MiB";
    run(folder, &format!("plan {inputs} {flags} --out cluster.toml"));
    let config = Config::load(&folder.join("cluster.toml")).unwrap();
    let client = [198, 18, 0, 100].into();
    let hosts = Hosts::with_origins_at_client(&config, client).unwrap();
    let mut lab = Lab::on(hosts, BINARY, config, client).unwrap();
    lab.start_all();
    lab
}

fn replay(lab: &Lab, folder: &Path) -> Value {
    let line = "replay --topology map.csv --trace log.csv --as-origin --parallel 1 --retry-after 5s --json";
    let words: Vec<_> = line.split(' ').collect();
    first(&succeeds(lab.command(&words).current_dir(folder)))
}

fn assert_as_predicted(live: &Value) {
    for figure in ["hit_ratio", "byte_hit_ratio"] {
        let predicted = live[format!("predicted_{figure}")].as_f64().unwrap();
        let gap = (live[figure].as_f64().unwrap() - predicted).abs();
        assert!(predicted > 0.5 && gap < 0.01, "{live:#}");
    }
}

#[test]
fn the_demand_that_a_planned_lab_saw_is_planned_for_again() {
    if !lab::available() {
        return;
    }
    let folder = TempDir::new().unwrap();
    let folder = folder.path();
    let lab = planned_lab(folder, "--strategy symmetric");
    assert_as_predicted(&replay(&lab, folder));

    let demand = succeeds(&mut lab.command(&["demand"]));
    let mut by_entry = BTreeMap::<&str, u64>::new();
    for row in demand.lines().skip(1) {
        let fields: Vec<_> = row.split(',').collect();
        *by_entry.entry(fields[1]).or_default() += fields[2].parse::<u64>().unwrap();
    }
    assert_eq!(by_entry, [("r-Far-East", 360), ("r-West", 120)].into());

    fs::write(folder.join("demand.csv"), demand).unwrap();
    let inputs = "--topology map.csv --trace demand.csv --warmup 1000 --requests 20000";
    let simulated = first(&run(
        folder,
        &format!("sim {inputs} --strategy none --origin-delay 0 --json"),
    ));
    let latency = simulated["mean_latency_ms"].as_f64().unwrap();
    assert!(
        (latency - 2.0 * (0.75 * 5.0 + 0.25 * 3.0)).abs() < 0.1,
        "{latency}"
    );
    run(
        folder,
        &format!("plan {inputs} --budget 3MiB --strategy symmetric --out next.toml"),
    );
    run(folder, "check next.toml");
}

#[test]
fn a_plan_for_http_is_replayed_over_http() {
    if !lab::available() {
        return;
    }
    let folder = TempDir::new().unwrap();
    let lab = planned_lab(
        folder.path(),
        "--strategy multicast,symmetric --origin-url http://198.18.0.1:8000",
    );
    assert_as_predicted(&replay(&lab, folder.path()));
}
