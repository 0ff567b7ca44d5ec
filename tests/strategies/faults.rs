//! Lost and repeated messages between nodes cost at most a hit.

use std::time::Duration;

use cache_node::Node;
use cache_store::Stats;
use replay::Replay;
use tempfile::TempDir;
use testkit::{wait_until, wait_within};

use crate::cases::{Case, OBJECTS_PER_CACHE, cluster_file, open_trace};
use crate::unreliable::Cluster;

fn store(node: &Node) -> Stats {
    node.core().store().unwrap().stats()
}

/// Every request gets the Data of its own name, with a right digest. Gives the hit ratio.
fn send(case: &Case, cluster: &Cluster, prefix: &str, alpha: f64, requests: u64) -> f64 {
    let folder = TempDir::new().unwrap();
    let trace = folder.path().join("trace");
    case.write_trace(&trace, prefix, alpha, requests);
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
    let folder = TempDir::new().unwrap();
    let trace = folder.path().join("trace");
    case.write_trace(&trace, "/storm", 1.0, 1);
    let cluster = Cluster::start(cluster_file(&case.scenario(open_trace(&trace, 0))));
    cluster.set_bad(true);
    let hit_ratio = send(case, &cluster, "/storm", 1.0, 1200);
    let faults = cluster.set_bad(false);
    assert!(
        faults > 50 && hit_ratio > 0.01,
        "{name}: {faults} faults, {hit_ratio} hit"
    );
    let is_idle = |node: &Node| node.stats().waiting == 0;
    wait_until("no request to wait", || cluster.nodes.iter().all(is_idle));
    (case, cluster)
}

/// These keep no books, so their stores cannot leak.
#[test]
fn every_request_is_answered_and_none_is_left_waiting() {
    for name in ["asymmetric", "each cluster asked", "lcd"] {
        weather(name);
    }
}

/// Books that count what the store lacks would leave it short. A store that holds what the books
/// lack would have to evict by itself.
#[test]
fn books_and_stores_still_agree() {
    for name in ["local fraction", "big", "big, S3-FIFO", "big, dCLIMB"] {
        let (case, cluster) = weather(name);
        send(case, &cluster, "/calm", 0.0, 1200);
        let with_clients = &cluster.nodes[3..];
        for node in with_clients {
            let Stats {
                entries, evictions, ..
            } = store(node);
            assert_eq!((entries, evictions), (OBJECTS_PER_CACHE, 0), "{name}");
        }
        for node in &cluster.nodes[..3] {
            let Stats {
                entries, evictions, ..
            } = store(node);
            // Under a local fraction, a node with no clients uses only its hashed part.
            let least = if case.kind.is_hash_routing() {
                50
            } else {
                OBJECTS_PER_CACHE - 5
            };
            assert!(
                entries >= least && evictions == 0,
                "{name}: {entries}, {evictions}"
            );
        }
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
