//! Purged Data never comes back.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::time::Duration;

use testkit::{Cluster, Daemon, Peer, Signal, data, fails, interest, succeeds, wait_for};

use crate::support::{BINARY, HOUR_MS, Rig, hashroute, on_both};

/// Enough names for each node to be the home of some.
const NAMES: usize = 16;

/// Two nodes that hold `/item/0` and on, and as many under `/kept`.
fn filled() -> (Cluster, Vec<Daemon>) {
    let cluster = Cluster::new(BINARY, 2);
    let nodes = cluster.start(2);
    for prefix in ["/item", "/kept"] {
        let fetches = [0, 1].map(|entry| fetched(&cluster, entry, prefix));
        assert_eq!(fetches, [NAMES, 0]);
    }
    (cluster, nodes)
}

/// Asks a node for the names under `prefix`. Gives how many of them the origin was asked for.
fn fetched(cluster: &Cluster, entry: usize, prefix: &str) -> usize {
    for number in 0..NAMES {
        Peer::default().fetch(cluster.addresses[entry], &format!("{prefix}/{number}"));
    }
    BTreeSet::from_iter(cluster.origin.take_asked()).len()
}

fn purge_at_first_node(cluster: &Cluster) {
    let (status, reply) = cluster.admin(0).send(
        "POST /v1/purge",
        &["Content-Type: application/json"],
        r#"{"name": "/item", "prefix": true}"#,
    );
    assert_eq!(status, 200, "{reply}");
}

fn start(cluster: &Cluster, node: usize) -> Daemon {
    Daemon::start(&mut cluster.node(node))
}

fn kill(node: &mut Daemon) {
    node.signal(Signal::SIGKILL);
    node.wait();
}

#[test]
fn a_purge_at_one_node_clears_them_all() {
    let (cluster, _nodes) = filled();
    purge_at_first_node(&cluster);
    assert_eq!(fetched(&cluster, 1, "/item"), NAMES);
    assert_eq!(fetched(&cluster, 1, "/kept"), 0);
}

#[test]
fn a_purge_command_that_missed_a_node_need_not_be_repeated() {
    for signal in [Signal::SIGTERM, Signal::SIGKILL] {
        let (cluster, mut nodes) = filled();
        nodes[1].signal(signal);
        nodes[1].wait();
        fails(
            &mut cluster.command(&["purge", "--prefix", "/item"]),
            1,
            "n1",
        );
        nodes[1] = start(&cluster, 1);
        assert_eq!(fetched(&cluster, 1, "/item"), NAMES);
        cluster.wait_for_health(0, 1, true);
        cluster.wait_for_health(1, 0, true);
        // A crash may lose the newest entries.
        if signal == Signal::SIGTERM {
            assert_eq!(fetched(&cluster, 1, "/kept"), 0);
        }
    }
}

#[test]
fn a_node_that_thaws_gives_no_purged_data_to_the_interests_that_waited() {
    let (cluster, nodes) = filled();
    nodes[1].signal(Signal::SIGSTOP);
    purge_at_first_node(&cluster);
    let client = Peer::default();
    for number in 0..NAMES {
        client.send(cluster.addresses[1], &interest(&format!("/item/{number}")));
    }
    nodes[1].signal(Signal::SIGCONT);
    for _ in 0..NAMES {
        client.receive().data();
    }
    assert_eq!(
        BTreeSet::from_iter(cluster.origin.take_asked()).len(),
        NAMES
    );
}

#[test]
fn a_purge_outlasts_a_crash_of_the_only_node_that_knows_it() {
    let (cluster, mut nodes) = filled();
    nodes[1].stop();
    purge_at_first_node(&cluster);
    kill(&mut nodes[0]);
    nodes = vec![start(&cluster, 0), start(&cluster, 1)];
    assert_eq!(fetched(&cluster, 1, "/item"), NAMES);
    assert!(nodes.iter_mut().all(Daemon::is_running));
}

#[test]
fn a_node_that_starts_alone_does_not_use_what_it_stored() {
    let (cluster, mut nodes) = filled();
    nodes[1].stop();
    purge_at_first_node(&cluster);
    nodes[0].stop();
    nodes[1] = start(&cluster, 1);
    cluster.wait_for_health(1, 0, false);
    assert_eq!(fetched(&cluster, 1, "/item"), NAMES);
}

/// The content that `client` gets for `/a`, from an origin that now has `new`. It asks again when
/// nothing comes.
fn content_for(client: &Peer, node: SocketAddr, origin: &Peer) -> Vec<u8> {
    wait_for("Data", || {
        let reply = client.poll(Duration::from_millis(200));
        if reply.is_none() {
            match origin.poll(Duration::from_millis(200)) {
                Some(asked) => origin.send(asked.from, &data("/a", HOUR_MS, b"new")),
                None => client.send(node, &interest("/a")),
            }
        }
        Some(reply?.data().content.to_vec())
    })
}

#[test]
fn data_that_was_on_its_way_during_a_purge_is_not_stored() {
    on_both(|rig: &mut Rig| {
        rig.client.send(rig.node, &interest("/a"));
        let asked = rig.origin.receive();
        let admin = format!("--admin={}", rig.admin.0);
        succeeds(&mut hashroute(&["purge", "/a", &admin]));
        rig.origin.send(asked.from, &data("/a", HOUR_MS, b"old"));
        // This client asked before the purge, so it gets the Data, but may not cache it.
        assert!(rig.client.receive().frame().headers.no_cache);
        assert_eq!(content_for(&Peer::default(), rig.node, &rig.origin), b"new");
    });
}
