//! Registered prefixes, on one node and across a cluster.

use std::fmt::Write;

use ndn::link::nack;
use testkit::{Cluster, Origin, Peer, Signal, data, interest, interest_with, name};

use crate::application::{Application, Node, with_parameters};
use crate::support::{BINARY, HOUR_MS, refusal, tlv};

/// Three nodes with sockets and no origin. `settings` go at the top of the file.
fn cluster_with(settings: &str) -> Cluster {
    let (cluster, mut text) = (Cluster::new(BINARY, 3), format!("{settings}\n"));
    let is_of_origin = |line: &&str| {
        ["[[origin]]", "prefix", "url"]
            .iter()
            .any(|key| line.starts_with(key))
    };
    for line in cluster.text(3).lines().filter(|line| !is_of_origin(line)) {
        writeln!(text, "{line}").unwrap();
        if let Some(node) = line.strip_prefix("name = ") {
            let socket = cluster.path(&format!("{}.sock", node.trim_matches('"')));
            writeln!(text, "ndn_socket = \"{}\"", socket.display()).unwrap();
        }
    }
    cluster.write(&text);
    cluster
}

fn connect(cluster: &Cluster, node: usize) -> Application {
    Application::unix(&cluster.path(&format!("n{node}.sock")))
}

fn wait_for_prefixes(cluster: &Cluster, nodes: std::ops::Range<usize>, count: u64) {
    nodes.for_each(|node| cluster.admin(node).wait_for_metric("ndn_prefixes", count));
}

#[test]
fn a_producer_comes_before_the_origin_which_stands_in_for_it() {
    let node = Node::start(&[]);
    let (rig, mut producer) = (&node.rig, node.connect().serving("/"));
    rig.client.send(rig.node, &interest("/a"));
    producer.produce("/a");
    assert_eq!(rig.client.receive().wire, Origin::data("/a"));
    rig.settle();
    rig.client.fetch(rig.node, "/a");
    assert_eq!(rig.admin.events("hits"), 1);
    rig.client.send(rig.node, &interest("/b"));
    producer.refuse();
    assert_eq!(rig.origin.receive().interest().name, name("/b").as_bytes());
}

#[test]
fn data_under_a_prefix_finds_the_shard_that_asked() {
    let node = Node::start(&[]);
    let (mut producer, mut consumer) = (node.connect().serving("/a"), node.connect());
    for number in 0..32 {
        consumer.send(&interest_with(&format!("/a/{number}"), |it| {
            it.can_be_prefix = true;
        }));
        let reply = data(&format!("/a/{number}/v=1/seg=0"), HOUR_MS, b"x");
        producer.receive();
        producer.send(&reply);
        assert_eq!(consumer.receive().wire, reply);
    }
    assert_eq!(
        node.rig
            .admin
            .metric("ndn_dropped_total{reason=\"unsolicited\"}"),
        0
    );
}

#[test]
fn only_the_producer_that_was_asked_can_answer() {
    let node = Node::start(&[]);
    let (mut producer, mut consumer) = (node.connect().serving("/a"), node.connect());
    consumer.send(&interest("/a"));
    producer.receive();
    node.connect()
        .serving("/b")
        .send(&data("/a", HOUR_MS, b"forged"));
    node.rig.admin.wait_for_drops("unsolicited", 1);
    producer.send(&Origin::data("/a"));
    assert_eq!(consumer.receive().wire, Origin::data("/a"));
}

#[test]
fn a_retransmission_finds_a_producer_that_has_restarted() {
    let node = Node::start(&[]);
    let mut consumer = node.connect();
    consumer.send(&interest("/a"));
    node.rig.origin.receive();
    for _ in 0..2 {
        let mut producer = node.connect().serving("/a");
        consumer.send(&interest("/a"));
        producer.receive();
        drop(producer);
        node.rig.admin.wait_for_metric("ndn_prefixes", 0);
    }
    let mut producer = node.connect().serving("/a");
    consumer.send(&interest("/a"));
    producer.produce("/a");
    assert_eq!(consumer.receive().wire, Origin::data("/a"));
}

#[test]
fn a_prefix_is_reached_through_every_node_under_each_kind_of_strategy() {
    for strategy in ["symmetric", "asymmetric", "multicast", "lce"] {
        let cluster = cluster_with(&format!("strategy = \"{strategy}\""));
        let _nodes = cluster.start(3);
        let (mut producer, client) = (connect(&cluster, 0).serving("/app"), Peer::default());
        wait_for_prefixes(&cluster, 0..3, 1);
        for item in 0..30 {
            let (text, entry) = (format!("/app/bytes/8000/{item}"), item % 3);
            let mut consumer = connect(&cluster, entry);
            if item % 2 == 0 {
                consumer.send(&interest(&text));
                producer.produce(&text);
                assert_eq!(consumer.receive().wire, Origin::data(&text), "{strategy}");
            } else {
                client.send(cluster.addresses[entry], &interest(&text));
                producer.produce(&text);
                assert_eq!(client.receive().wire, Origin::data(&text), "{strategy}");
            }
        }
    }
}

#[test]
fn what_a_producer_gave_is_cached_once_and_its_prefix_goes_with_its_face_or_node() {
    let cluster = cluster_with("");
    let mut nodes = cluster.start(3);
    let (mut producer, mut consumer) = (connect(&cluster, 0).serving("/app"), connect(&cluster, 1));
    wait_for_prefixes(&cluster, 0..3, 1);
    let names = (0..30)
        .map(|item| format!("/app/{item}"))
        .collect::<Vec<_>>();
    for text in &names {
        consumer.send(&interest(text));
        producer.produce(text);
        consumer.receive();
    }
    drop(producer);
    wait_for_prefixes(&cluster, 0..3, 0);
    let sum = |series| {
        (0..3)
            .map(|node| cluster.admin(node).metric(series))
            .sum::<u64>()
    };
    assert_eq!(
        [
            sum("store_entries"),
            sum("ndn_events_total{event=\"origin_fetches\"}")
        ],
        [30; 2]
    );
    for (text, entry) in names.iter().zip((0..3).cycle()) {
        connect(&cluster, entry).fetch(text);
    }
    let refusal = consumer.ask(&interest("/app/more"));
    assert_eq!(refusal.frame().headers.nack, Some(nack::NO_ROUTE));

    let _producer = connect(&cluster, 0).serving("/app");
    wait_for_prefixes(&cluster, 0..3, 1);
    nodes[1].stop();
    nodes[1] = testkit::Daemon::start(&mut cluster.node(1));
    wait_for_prefixes(&cluster, 0..3, 1);
    nodes[0].signal(Signal::SIGKILL);
    wait_for_prefixes(&cluster, 1..3, 0);
}

#[test]
fn an_application_never_gets_its_own_interest() {
    let cluster = cluster_with("");
    let _nodes = cluster.start(3);
    let mut asker = connect(&cluster, 0).serving("/sync").serving("/own");
    let mut other = connect(&cluster, 2).serving("/sync").serving("/other");
    wait_for_prefixes(&cluster, 0..3, 3);
    for item in 0..20 {
        let refusal = asker.ask(&interest(&format!("/own/{item}")));
        assert_eq!(refusal.frame().headers.nack, Some(nack::NO_ROUTE));
        let text = format!("/sync/{item}");
        asker.send(&interest(&text));
        other.produce(&text);
        assert_eq!(asker.receive().wire, Origin::data(&text));
    }
}

#[test]
fn a_producers_own_interest_goes_to_a_shorter_prefix_and_ends_nobodys_fetch() {
    let cluster = cluster_with("");
    let _nodes = cluster.start(3);
    let (mut repo, mut default) = (
        connect(&cluster, 0).serving("/repo"),
        connect(&cluster, 1).serving("/"),
    );
    let mut consumer = connect(&cluster, 2);
    wait_for_prefixes(&cluster, 0..3, 2);
    for item in 0..12 {
        let text = format!("/repo/{item}");
        repo.send(&interest(&text));
        default.produce(&text);
        assert_eq!(repo.receive().wire, Origin::data(&text));
    }
    // `doctor` must get its Nack though `/` has a producer.
    let trial = consumer.ask(&interest_with("/hashroute-test/1", |it| {
        it.hop_limit = Some(1);
    }));
    assert_eq!(trial.frame().headers.nack, Some(nack::NO_ROUTE));

    let node = Node::start(&[]);
    let (mut repo, mut consumer) = (node.connect().serving("/repo"), node.connect());
    consumer.send(&interest("/repo/x"));
    repo.receive();
    repo.send(&interest("/repo/x"));
    let asked = node.rig.origin.receive();
    node.rig
        .origin
        .send(asked.from, &refusal(asked.interest().wire));
    assert_eq!(repo.receive().frame().headers.nack, Some(nack::NO_ROUTE));
    repo.send(&Origin::data("/repo/x"));
    assert_eq!(consumer.receive().wire, Origin::data("/repo/x"));
}

#[test]
fn a_producer_gets_no_interest_that_its_library_would_exit_on() {
    let node = Node::start(&[]);
    let (rig, mut producer) = (&node.rig, node.connect().serving("/a"));
    let with = |kind, value: &[u8]| {
        tlv(
            5,
            &[tlv(7, name("/a").as_bytes()), tlv(kind, value)].concat(),
        )
    };
    let late = [tlv(36, b""), tlv(34, &[9])].concat();
    for hint in [
        &[9, 1, b'x'][..],
        &[7, 9],
        &[7, 2, 0, 0],
        &[31, 3, 30, 1, 0],
    ] {
        rig.client.send(rig.node, &with(30, hint));
    }
    rig.client.send(rig.node, &with(44, b""));
    rig.client
        .send(rig.node, &with_parameters(name("/a"), &late, &late));
    // It has no room for a Nonce.
    let largest = with(252, &vec![0; ndn::MAX_PACKET_BYTES - 13]);
    assert_eq!(largest.len(), ndn::MAX_PACKET_BYTES);
    assert_eq!(rig.hit(&largest).frame().headers.nack, Some(nack::NO_ROUTE));
    rig.admin.wait_for_drops("malformed", 5);
    rig.admin.wait_for_drops("parameters_digest", 2);
    assert!(producer.is_silent());
}
