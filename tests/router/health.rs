//! Nodes that die, are cut off and come back.

use lab::Family;

use crate::support::Rig;

const NAMES: usize = 150;

fn start() -> Option<Rig> {
    Rig::start(Family::V4, |config| config.health.fall = 20)
}

fn names_of(rig: &Rig, node: &str) -> Vec<String> {
    let names = (0..NAMES).map(|item| format!("/item/{item}"));
    names.filter(|text| rig.home(text) == node).collect()
}

#[test]
fn only_a_dead_nodes_names_move_and_it_returns_warm() {
    let Some(mut rig) = start() else {
        return;
    };
    rig.fetch_many("/item", NAMES);
    // What was stored over a second before a kill survives it.
    std::thread::sleep(std::time::Duration::from_millis(1100));
    rig.running.remove("n2");
    for watcher in ["r1", "n1", "n3"] {
        rig.wait_for_health(watcher, "n2", false);
    }
    assert_eq!(rig.fetch_many("/item", NAMES), names_of(&rig, "n2"));
    rig.start("n2");
    rig.wait_for_health("r1", "n2", true);
    assert_eq!(rig.fetch_many("/item", NAMES), [""; 0]);
    assert_eq!(rig.events("n2", "hits"), names_of(&rig, "n2").len() as u64);
}

#[test]
fn a_node_is_down_when_only_the_steered_path_to_it_is_blocked() {
    let Some(rig) = start() else {
        return;
    };
    rig.wait_for_next_hops();
    rig.fetch_many("/item", NAMES);
    // The router's socket, its admin API and the other nodes all still reach it.
    let block = "nft add table ip lab
        nft add chain ip lab in { type filter hook input priority 0 ; }
        nft add rule ip lab in ip saddr 198.18.0.2 udp sport != 6363 drop";
    rig.host("n2").run(block).unwrap();
    rig.wait_for_health("r1", "n2", false);
    let before = rig.steered()[1];
    let fetched = rig.fetch_many("/item", NAMES);
    assert!(fetched.iter().all(|text| rig.home(text) == "n2"));
    assert_eq!(rig.steered()[1], before);
    rig.host("n2").run("nft delete table ip lab").unwrap();
    rig.wait_for_health("r1", "n2", true);
}

#[test]
fn with_every_node_cut_off_requests_go_to_the_origin() {
    let Some(rig) = start() else {
        return;
    };
    rig.fetch_many("/item", 20);
    for node in ["n1", "n2", "n3"] {
        rig.hosts
            .at_port(rig.address(node).ip(), "ip link set PORT down")
            .unwrap();
    }
    for node in ["n1", "n2", "n3"] {
        rig.wait_for_health("r1", node, false);
    }
    assert_eq!(rig.fetch_many("/item", 20).len(), 20);
    rig.fetch("/bytes/8000");
}

#[test]
fn a_node_that_is_stopped_gently_loses_no_request() {
    let Some(mut rig) = start() else {
        return;
    };
    let requests = rig.under_load(|rig| {
        rig.stop("n3").unwrap();
        rig.start("n3");
        rig.wait_for_health("r1", "n3", true);
    });
    assert!(requests > 100);
}
