//! Lost and repeated messages between nodes cost at most a hit.

use std::time::Duration;

use cache_ndn::Server;
use cache_node::{Node, Object, StrategyDriver};
use cache_policy::strategy::Note;
use cache_store::Stats;
use replay::Replay;
use tempfile::TempDir;
use testkit::{are_unused, wait_until, wait_within};

use crate::cases::{Case, OBJECT_BYTES, OBJECTS_PER_CACHE, open_trace};
use crate::unreliable::Cluster;

fn store(node: &Node) -> Stats {
    node.core().store().unwrap().stats()
}

/// Every request gets the Data of its own name, with a right digest. Gives the hit ratio.
fn send(case: &Case, cluster: &Cluster, prefix: &str, alpha: f64, requests: u64) -> f64 {
    let folder = TempDir::new().unwrap();
    let trace = folder.path().join("trace");
    case.write_trace(&trace, prefix, alpha, requests);
    // A child that another test has forked may still hold the last replay's socket.
    wait_until("the origin's port", || are_unused(&[cluster.origin.port()]));
    let replay = Replay {
        config: &cluster.config,
        network: &case.network(),
        workload: &open_trace(&trace, 0),
        seed: 1,
        parallel: 8,
        speed: case.kind.is_timed().then_some(1.0),
        retry_after: Duration::from_millis(30),
        as_origin: true,
        log: None,
    };
    let figures = replay.run().unwrap();
    assert_eq!(figures.first_failure, None, "{}", case.name);
    figures.row.get("hit_ratio").unwrap().as_f64().unwrap()
}

/// Gives the cluster after a spell of bad network, in which nothing was left waiting.
fn weather(name: &str) -> (&'static Case, Cluster) {
    let case = Case::named(name);
    let cluster = Cluster::of(case);
    cluster.set_bad(true);
    let hit_ratio = send(case, &cluster, "/storm", 1.0, 1200);
    let faults = cluster.set_bad(false);
    assert!(
        faults > 50 && hit_ratio > 0.01,
        "{name}: {faults} faults, {hit_ratio} hit"
    );
    let is_idle = |server: &Server| server.stats().waiting == 0;
    wait_until("no request to wait", || cluster.servers.iter().all(is_idle));
    (case, cluster)
}

/// These keep no books, so their stores cannot leak.
#[test]
fn every_request_is_answered_and_none_is_left_waiting() {
    for name in ["asymmetric", "each cluster asked", "lcd"] {
        weather(name);
    }
}

#[test]
fn books_and_stores_still_agree() {
    // A node with no clients need not be full. Under a local fraction it uses only its hashed part.
    // Under BIG its edges share copies, and with S3-FIFO still count the demotions that were lost.
    for (name, least_without_clients) in [
        ("local fraction", 50),
        ("big", 95),
        ("big, S3-FIFO", 90),
        ("big, dCLIMB", 95),
    ] {
        let (case, cluster) = weather(name);
        send(case, &cluster, "/calm", 0.0, 1200);
        for (number, node) in cluster.nodes.iter().enumerate() {
            let has_clients = number >= 3;
            let least = if has_clients {
                OBJECTS_PER_CACHE
            } else {
                least_without_clients
            };
            // Repeated requests and demotions may still be on their way.
            let what = format!("{name}: node {number} to book and hold {least} or more");
            wait_until(&what, || {
                let entries = store(node).entries;
                entries >= least && node.core().booked_objects() == Some(entries as usize)
            });
            assert_eq!(store(node).evictions, 0, "{name}: node {number}");
        }
    }
}

#[test]
fn a_hit_on_what_has_just_been_evicted_stays_off_the_books() {
    for name in ["local fraction", "big", "mc3"] {
        let cluster = Cluster::of(Case::named(name));
        let core = cluster.nodes[6].core();
        let evicted = Object {
            hash: 1,
            store_key: b"evicted",
            bytes: OBJECT_BYTES,
        };
        let (mut strategy, mut note) = (StrategyDriver::new(core.clone()), Note::default());
        strategy.request(&*core.snapshot(), evicted, &mut note);
        strategy.hit(&*core.snapshot(), evicted, note);
        assert_eq!(core.booked_objects(), Some(0), "{name}");
    }
}

#[test]
fn timers_still_empty_every_store() {
    for name in ["mc3", "random-walk"] {
        let (_, cluster) = weather(name);
        let stores = || cluster.nodes.iter().map(store);
        assert!(stores().any(|store| store.puts > 0), "{name}");
        // A walk's counter may reach 255, and loses about two a second.
        wait_within(Duration::from_mins(3), "the stores to empty", || {
            stores().all(|store| store.entries == 0).then_some(())
        });
    }
}
