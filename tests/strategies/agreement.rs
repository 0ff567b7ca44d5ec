//! A lab and the simulator give the same hit ratio. `--nocapture` shows the table.

use std::net::IpAddr;

use cache_policy::strategy::StrategyKind;
use lab::{Hosts, Lab};
use output::{Row, table};
use planner::sim::Outcome;
use serde_json::Value;
use tempfile::TempDir;

use crate::BINARY;
use crate::cases::{CASES, Case, cluster_file, open_trace};

const CLIENT: [u8; 4] = [198, 18, 0, 100];
const WARMUP: u64 = 1000;
/// The simulator's figure for a random strategy is its mean over this many seeds.
const SEEDS: u64 = 10;

/// The lab's figures, and the simulator's for each seed.
fn run(case: &Case, lab: &mut Option<Lab>) -> (Value, Vec<Outcome>) {
    let folder = TempDir::new().unwrap();
    let (trace, log) = (folder.path().join("trace"), folder.path().join("log"));
    // Long enough for the allowed gap to be over four standard deviations of a run.
    let measured = match case.kind {
        StrategyKind::ProbCache => 24_000,
        StrategyKind::Lcp | StrategyKind::RandomWalk => 5000,
        _ => 1500,
    };
    case.write_trace(&trace, "/clip", 0.8, WARMUP + measured);
    let mut scenario = case.scenario(open_trace(&trace, WARMUP));

    let mut config = cluster_file(&scenario);
    for node in &mut config.nodes {
        node.threads = Some(1);
    }
    assert!(config.nodes.len() >= 7 && config.routers.len() == 4);
    let client = IpAddr::from(CLIENT);
    let hosts = match lab.take() {
        Some(mut last) if last.config().nodes.len() == config.nodes.len() => {
            std::mem::take(&mut last.hosts)
        }
        _ => Hosts::with_origins_at_client(&config, client).unwrap(),
    };
    let lab = lab.insert(Lab::on(hosts, BINARY, config, client).unwrap());
    lab.start_all();

    let mut replay = lab.command(&["replay", "--as-origin", "--json", "--parallel", "1"]);
    replay.args(["--retry-after", "5s", "--warmup", &WARMUP.to_string()]);
    replay.args(["--topology", case.map()]);
    replay.args(case.kind.is_timed().then_some("--speed=1"));
    let printed = testkit::succeeds(replay.arg("--trace").arg(&trace).arg("--log").arg(&log));
    let live = serde_json::from_str::<Value>(&printed).unwrap()[0].take();
    assert_eq!(live["requests"], measured);

    // The log has the times at which the requests really left, however busy this machine was.
    scenario.workload = open_trace(&log, WARMUP).into();
    let simulate = |seed| {
        scenario.seed = seed;
        scenario.run().unwrap()
    };
    (live, (1..=SEEDS).map(simulate).collect())
}

#[test]
fn every_strategy_hits_as_often_as_the_simulator_says() {
    let is_covered = |kind| CASES.iter().any(|case| case.kind == kind);
    assert!(StrategyKind::ALL.into_iter().all(is_covered));
    if !lab::available() {
        return;
    }
    let (mut lab, mut rows, mut apart) = (None, Vec::new(), Vec::new());
    for case in &CASES {
        let (live, runs) = run(case, &mut lab);
        let points = |figure: &dyn Fn(&Outcome) -> f64| {
            100.0 * runs.iter().map(figure).sum::<f64>() / runs.len() as f64
        };
        let live_points = |figure: &Value| 100.0 * figure.as_f64().unwrap();
        let all = [
            points(&|run| run.hit_ratio),
            live_points(&live["hit_ratio"]),
        ];
        assert_eq!(
            all[0] > 10.0,
            case.kind != StrategyKind::None,
            "{}",
            case.name
        );
        let mut row = Row::default().with("strategy", case.name);
        // Chance moves hits between tiers more than it changes their sum.
        let [allowed, allowed_at_edge] = if case.is_timed_or_random() {
            [2.0, 3.0]
        } else {
            [1.0; 2]
        };
        let mut compared = vec![("all", all, allowed)];
        // The hits must be in the right tier too. Under hash-routing, live nodes have no tiers.
        if !case.kind.is_hash_routing() {
            let first = points(&|run| run.hit_ratio_by_tier.first().copied().unwrap_or(0.0));
            let edge = [first, live_points(&live["hit_ratio_by_tier"][0])];
            compared.push(("edge", edge, allowed_at_edge));
        }
        for (what, [simulated, measured], allowed) in compared {
            row = row
                .with(&format!("{what}: sim"), format!("{simulated:.1}"))
                .with(&format!("{what}: lab"), format!("{measured:.1}"));
            if (simulated - measured).abs() > allowed {
                apart.push((case.name, what));
            }
        }
        rows.push(row);
    }
    println!("{}", table(&rows));
    assert!(apart.is_empty(), "too far apart: {apart:?}");
}
