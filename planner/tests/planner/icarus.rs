//! The simulator against results from Icarus 0.8.1, within the tolerances that come with them.

use std::sync::Arc;

use cache_policy::strategy::StrategyKind;
use planner::sim::{Assignment, Scenario};
use planner::topology::{Network, Topology};
use planner::workload::{Workload, Zipf};

/// The reference's tolerances are for a mean over this many seeds.
const SEEDS: u64 = 10;

/// The clusters that Icarus found, from the table in the reference's README.
fn clusters(readme: &str, map: &str, network: &Network) -> Vec<u16> {
    let rows = readme
        .lines()
        .map(|line| line.split('|').map(str::trim).collect::<Vec<_>>());
    let lists: Vec<_> = rows
        .filter(|row| row.len() == 5 && row[1] == map)
        .map(|row| row[3])
        .collect();
    let cluster = |number: String| {
        lists
            .iter()
            .position(|list| list.split(' ').any(|entry| entry == number))
    };
    let nodes = network.topology.nodes.iter();
    nodes
        .map(|node| cluster(node.number.to_string()).unwrap() as u16)
        .collect()
}

fn check(map: &str, sources: &[usize]) {
    let (Some(reference), Some(file)) = (
        testkit::shared("reference"),
        testkit::shared(&format!("topologies/rocketfuel/{map}/latencies.intra")),
    ) else {
        return;
    };
    let read = |name| std::fs::read_to_string(reference.join(name)).unwrap();
    let network = Network::new(Topology::load(file.to_str().unwrap()).unwrap());
    let number = |&router: &u16| network.topology.nodes[usize::from(router)].number;
    assert_eq!(
        network.origins.iter().map(number).collect::<Vec<_>>(),
        sources
    );
    let table = read("icarus.csv");
    let rows: Vec<_> = table.lines().filter(|line| line.starts_with(map)).collect();
    assert_eq!(rows.len(), 11);
    let mut failures = Vec::new();
    for row in rows {
        let row: Vec<_> = row.split(',').collect();
        let value = |column: usize| row[column].parse::<f64>().unwrap();
        let workload = Workload::Zipf(Zipf {
            contents: value(3) as u64,
            alpha: value(4),
            warmup: value(6) as u64,
            requests: value(7) as u64,
            ..Zipf::default()
        });
        let strategy = match row[1] {
            "HR_SYMM" | "HR_EDGE_CACHE" | "HR_CLUSTER" => StrategyKind::Symmetric,
            "HR_ASYMM" => StrategyKind::Asymmetric,
            "HR_MULTICAST" => StrategyKind::Multicast,
            "PROB_CACHE" => StrategyKind::ProbCache,
            "NO_CACHE" => StrategyKind::None,
            other => other.parse().unwrap(),
        };
        let mut scenario = Scenario::new(
            network.clone(),
            Arc::new(workload),
            strategy,
            value(12) as u64,
        );
        scenario.assignment = Assignment::Modulo;
        scenario.params.policy = row[2].parse().unwrap();
        scenario.params.local_fraction = value(14);
        if row[1] == "HR_CLUSTER" {
            scenario.clusters = clusters(&read("README.md"), map, &network);
            scenario.params.ask_each_cluster = true;
        }
        let mut means = [0.0; 4];
        for seed in 1..=SEEDS {
            scenario.seed = seed;
            let run = scenario.run().unwrap();
            let figures = [
                run.hit_ratio,
                run.mean_latency_ms,
                run.link_load_cv,
                run.backbone_bytes_per_request,
            ];
            for (mean, figure) in means.iter_mut().zip(figures) {
                *mean += figure / SEEDS as f64;
            }
        }
        let gaps = [
            means[0] - value(8),
            means[1] / value(9) - 1.0,
            means[2] / value(10) - 1.0,
            means[3] / value(11) - 1.0,
        ];
        println!(
            "{map} {:14} hits, latency, load CV, bytes: {gaps:+.4?}",
            row[1]
        );
        if gaps
            .iter()
            .zip([0.01, 0.01, 0.1, 0.02])
            .any(|(gap, most)| gap.abs() > most)
        {
            failures.push(row[1]);
        }
    }
    assert!(failures.is_empty(), "out of tolerance: {failures:?}");
}

#[test]
fn telstra_meets_every_row() {
    check("1221", &[22, 34, 5, 18, 2, 1, 40, 43, 46, 52]);
}

#[test]
fn ebone_meets_every_row() {
    check("1755", &[8, 0, 40, 27, 3, 12, 21, 5]);
}
