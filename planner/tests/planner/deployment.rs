//! Cluster files made from scenarios, as live members read them.

use std::sync::Arc;

use cache_policy::strategy::StrategyKind;
use cluster::Config;
use planner::plan::{Clustering, Deployment, big_allotments, bin_pack};
use planner::sim::{Placement, Scenario};
use planner::topology::{Network, Topology};
use planner::workload::{Demand, Workload, Zipf};

use crate::support::{assert_refused, file, network, requests};

fn scenario(network: Network, strategy: StrategyKind) -> (Scenario, Demand) {
    let zipf = Zipf {
        contents: 3000,
        warmup: 5000,
        ..Zipf::default()
    };
    let workload = Arc::new(Workload::Zipf(zipf));
    let demand = Demand::measure(&workload, &network, 1, 0..5000).unwrap();
    (Scenario::new(network, workload, strategy, 1000), demand)
}

/// Through its text, which also validates it.
fn config(scenario: &Scenario) -> Config {
    let text = Deployment::default()
        .config(scenario)
        .unwrap()
        .to_toml()
        .unwrap();
    Config::from_bytes(text.as_bytes()).unwrap()
}

fn parents(config: &Config) -> Vec<&str> {
    config
        .nodes
        .iter()
        .map(|node| node.parent.as_deref().unwrap_or("-"))
        .collect()
}

#[test]
fn every_strategy_has_a_valid_file_on_every_kind_of_map() {
    for map in ["line:1", "tree:2x3", "tiers:2x3", "random:25"] {
        for strategy in StrategyKind::ALL {
            let config = config(&scenario(network(map), strategy).0);
            assert_eq!(
                (config.strategy, config.nodes.len()),
                (strategy, network(map).routers())
            );
            assert!(config.member_ips().all(|ip| config.allow[0].contains(&ip)));
            assert_eq!(config.allow[0].to_string(), "198.18.0.0/15");
        }
    }
}

#[test]
fn stores_hold_what_the_simulated_caches_do() {
    let (mut scenario, _) = scenario(network("line:3"), StrategyKind::Symmetric);
    scenario.capacities = vec![1000, 20_000, 4_000_000];
    let config = config(&scenario);
    for (node, &objects) in config.nodes.iter().zip(&scenario.capacities) {
        let held = node.capacity.0 / cache_store::charge(node.capacity.0, 20, 1560);
        assert!(
            (objects..objects * 11 / 10).contains(&held),
            "{held} for {objects}"
        );
    }
    let weights: Vec<_> = config.nodes.iter().map(|node| node.weight).collect();
    assert_eq!(weights, [Some(0.000_25), Some(0.005), None]);
}

#[test]
fn tiers_skip_routers_with_no_cache() {
    let (mut scenario, demand) = scenario(network("tree:2x3"), StrategyKind::Mc3);
    (scenario.capacities[1], scenario.capacities[6]) = (0, 0);
    let mc3 = config(&scenario);
    assert_eq!(parents(&mc3), ["-", "n0", "n0", "n0", "n2"]);
    let costs: Vec<_> = mc3
        .nodes
        .iter()
        .map(|node| node.link_cost.unwrap())
        .collect();
    assert_eq!(costs, [1.0, 1.0, 2.0, 2.0, 1.0]);
    let entries = mc3
        .routers
        .iter()
        .map(|router| router.node.as_deref().unwrap());
    assert!(entries.eq(["n3", "n4", "n5", "n2"]));

    scenario.strategy = StrategyKind::Big;
    scenario.allotments = big_allotments(&scenario, &demand);
    assert!(
        config(&scenario).nodes[0]
            .allotments
            .keys()
            .eq(["n2", "n3", "n4", "n5"])
    );

    scenario.strategy = StrategyKind::Static;
    scenario.placement = Placement::from_warmup(&scenario).unwrap();
    assert_eq!(
        config(&scenario).nodes[2].pins.len(),
        scenario.placement.periods[0].1[3].len()
    );

    scenario.strategy = StrategyKind::Edge;
    assert_eq!(parents(&config(&scenario)), ["-"; 5]);
}

#[test]
fn clusters_pins_and_ways_reach_the_file() {
    let map = Network {
        clients: (0..6).collect(),
        ..network("line:6")
    };
    let (mut scenario, demand) = scenario(map, StrategyKind::Asymmetric);
    scenario.clusters = Clustering::Distance.split(&scenario.network, &demand, 2, 0.0);
    scenario.pins = bin_pack(&scenario, &demand, 0.05, 40);
    scenario.params.ask_each_cluster = true;
    let config = config(&scenario);
    assert_eq!(config.origins[0].egress.as_deref(), Some("n0"));
    assert_eq!(config.nodes[0].ways["n3"], ["n1", "n2"]);
    assert_eq!(config.groups.len(), 1);
    assert_eq!(config.groups[0].name, config.nodes[5].cluster);
    assert_eq!(
        config.groups[0].next.as_ref(),
        Some(&config.nodes[0].cluster)
    );
    for (router, node) in config.routers.iter().zip(&config.nodes) {
        assert_eq!(router.cluster.as_ref(), Some(&node.cluster));
    }
    for (key, &home) in scenario.pins.iter().flatten() {
        assert!(config.node(home).pins.contains(&format!("/content/{key}")));
    }
}

#[test]
fn awkward_names_become_members_that_demand_maps_back() {
    let long = "x".repeat(80);
    let places = [
        "São Paulo",
        "S o Paulo",
        "東京",
        "大阪",
        "../etc",
        "r-a",
        "a",
        &long,
    ];
    let links = places
        .windows(2)
        .map(|pair| format!("{},{},1\n", pair[0], pair[1]));
    let links: Vec<_> = links.collect();
    let map =
        Network::new(Topology::parse(&format!("from,to,delay_ms\n{}", links.concat())).unwrap());
    let config = config(&scenario(map.clone(), StrategyKind::Symmetric).0);
    assert_eq!(
        config.nodes[4].store.to_str(),
        Some("/var/cache/hashroute/etc")
    );
    for ((router, node), place) in config.routers.iter().zip(&config.nodes).zip(0..) {
        let table = file(format!(
            "name,node,requests,bytes\n/a,{},5,\n/b,{},5,\n",
            router.name, node.name
        ));
        let asked = requests(&Workload::open(table.path()).unwrap(), &map);
        assert!(
            asked.iter().all(|request| request.router == place),
            "{}",
            node.name
        );
    }
}

#[test]
fn a_subnet_must_have_room_for_every_member() {
    let (scenario, _) = scenario(network("ring:3"), StrategyKind::Symmetric);
    let within = |subnet: &str| {
        Deployment {
            subnet: subnet.parse().unwrap(),
            ..Deployment::default()
        }
        .config(&scenario)
    };
    assert_refused(
        within("198.18.0.0/29"),
        "too small for an origin and 6 routers and nodes",
    );
    assert_eq!(
        within("fd00::/64").unwrap().origins[0].url.to_string(),
        "udp://[fd00::1]:7000"
    );
}
