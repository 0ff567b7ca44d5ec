//! Floods, mutated packets and forged messages.

use std::time::Duration;

use ndn::link::{Headers, PitToken, nack};
use router_common::envelope::{Envelope, op};
use router_common::header::{Header, kind};
use testkit::{Cluster, Daemon, Origin, Peer, data, interest, interest_with, mutate};

use crate::link::fragment;
use crate::support::{BINARY, HOUR_MS, on_both};

/// Few enough that no socket buffer overflows between two checks.
const BURST: u64 = 100;

fn between_members(client: &Peer) -> Vec<Vec<u8>> {
    let header = |kind| Header::new(kind, 0).with_client(client.address());
    let (request, poison) = (interest("/a"), data("/item/0", HOUR_MS, b"poison"));
    let plain = [
        kind::REQUEST,
        kind::SPREAD,
        kind::REPLY,
        kind::FRAME,
        kind::PROBE,
        kind::PROBE_ACK,
        kind::PREFIXES,
    ];
    let plain = plain.map(|kind| [header(kind).as_bytes(), &request].concat());
    let enveloped = (op::REQUEST..=op::PRODUCE).map(|op| {
        let packet = if [op::DATA, op::TRANSFER].contains(&op) {
            &poison
        } else {
            &request
        };
        [
            header(kind::PEER).as_bytes(),
            Envelope::new(op, 1, 0).as_bytes(),
            packet,
        ]
        .concat()
    });
    enveloped.chain(plain).collect()
}

fn packets() -> Vec<Vec<u8>> {
    let headers = Headers {
        token: PitToken::new(b"token").unwrap(),
        nack: None,
        no_cache: true,
        congestion_mark: true,
    };
    let full = interest_with("/a/v=1/seg=300", |interest| {
        (
            interest.can_be_prefix,
            interest.must_be_fresh,
            interest.hop_limit,
        ) = (true, true, Some(3));
    });
    let reply = data("/a/v=1/seg=300", HOUR_MS, &[0; 300]);
    let refusal = Headers {
        nack: Some(nack::CONGESTION),
        ..headers
    }
    .frame(&full);
    let mut packets = vec![headers.frame(&full), headers.frame(&reply), refusal];
    packets.extend(headers.fragments(&full, 110, 5));
    packets.extend([full, reply]);
    packets
}

#[test]
fn no_mutated_packet_from_a_client_or_an_origin_stops_a_node() {
    on_both(|rig| {
        let known = data("/known", HOUR_MS, b"");
        rig.client.send(rig.node, &interest("/known"));
        let upstream = rig.origin.receive().from;
        rig.origin.send(upstream, &known);
        rig.client.receive();
        let (mut rng, seeds) = (fastrand::Rng::with_seed(7), packets());
        let senders: [Peer; 8] = Default::default();
        for sender in senders.iter().cycle().take(100) {
            for seed in seeds.iter().cycle().take(BURST as usize) {
                sender.send(rig.node, &mutate(seed, &mut rng));
                rig.origin.send(upstream, &mutate(seed, &mut rng));
            }
            assert_eq!(
                Peer::default().ask(rig.node, &interest("/known")).wire,
                known
            );
        }
        assert!(rig.admin.metric("ndn_dropped_total{reason=\"malformed\"}") > 1000);
        assert!(rig.admin.events("origin_fetches") > 10);
    });
}

#[test]
fn no_mutated_message_from_a_member_stops_a_node() {
    let cluster = Cluster::new(BINARY, 2);
    let (member, router, client) = (
        Peer::at(cluster.addresses[1]),
        Peer::default(),
        Peer::default(),
    );
    let listen = router.address();
    cluster.write(&format!(
        "{}[[router]]\nname = \"r\"\ninterface = \"lo\"\nlisten = \"{listen}\"\n",
        cluster.text(2)
    ));
    let node = Daemon::start(&mut cluster.node(0));
    let (mut rng, seeds) = (fastrand::Rng::with_seed(8), between_members(&client));
    let probe = Header::new(kind::PROBE, 0);
    for _ in 0..100 {
        for seed in seeds.iter().cycle().take(BURST as usize / 2) {
            member.send(cluster.addresses[0], &mutate(seed, &mut rng));
            router.send(cluster.addresses[0], &mutate(seed, &mut rng));
        }
        member.ask(cluster.addresses[0], probe.as_bytes());
    }
    assert!(
        cluster
            .admin(0)
            .metric("ndn_dropped_total{reason=\"malformed\"}")
            > 100
    );
    assert!(!node.log().contains("panicked"));
}

#[test]
fn forged_messages_from_a_non_member_do_nothing() {
    let cluster = Cluster::new(BINARY, 2);
    let _nodes = cluster.start(2);
    let (forger, victim) = (Peer::default(), Peer::default());
    let messages = between_members(&victim);
    for (index, &node) in cluster.addresses.iter().enumerate() {
        for message in &messages {
            forger.send(node, message);
        }
        cluster
            .admin(index)
            .wait_for_drops("not_a_member", messages.len() as u64);
        assert_eq!(cluster.admin(index).metric("store_entries"), 0);
    }
    assert!(forger.is_silent() && victim.is_silent());
    assert_eq!(cluster.fetch(0, 1), ["/item/0"]);
}

#[test]
fn unanswered_interests_stay_in_bounds_while_hits_are_served() {
    const MOST_PENDING: u64 = 2 * 65_536;
    on_both(|rig| {
        rig.miss(&interest("/known"), &Origin::data("/known"));
        let (before, flooder) = (rig.daemon.anonymous_bytes(), Peer::default());
        let ask = ndn::InterestBuilder {
            lifetime: Some(Duration::from_hours(1)),
            ..Default::default()
        };
        let mut numbers = 0..;
        while rig
            .admin
            .metric("ndn_dropped_total{reason=\"pending_full\"}")
            < 10_000
        {
            for _ in 0..50 {
                for number in numbers.by_ref().take(BURST as usize) {
                    flooder.send(
                        rig.node,
                        &ask.encode(&ndn::Name::default().with_number(50, number)),
                    );
                }
                rig.client.fetch(rig.node, "/known");
            }
            assert!(rig.admin.metric("ndn_pending") <= MOST_PENDING);
            assert!(numbers.start < 20 * MOST_PENDING);
        }
        assert_eq!(
            flooder.receive().frame().headers.nack,
            Some(nack::CONGESTION)
        );
        assert!(rig.daemon.anonymous_bytes() < before + (160 << 20));
    });
}

#[test]
fn unfinished_fragments_stay_in_bounds_while_whole_ones_are_served() {
    on_both(|rig| {
        rig.miss(&interest("/known"), &Origin::data("/known"));
        let before = rig.daemon.anonymous_bytes();
        for burst in 0..1000 {
            for sequence in 0..20 {
                rig.client.send(
                    rig.node,
                    &fragment(64 * (20 * burst + sequence), 0, 64, &[0; 4000]),
                );
            }
            rig.client.fetch(rig.node, "/known");
        }
        assert!(rig.daemon.anonymous_bytes() < before + (24 << 20));
        for piece in Headers::default().fragments(&interest("/known"), 100, 1 << 40) {
            rig.client.send(rig.node, &piece);
        }
        assert_eq!(rig.client.receive().wire, Origin::data("/known"));
    });
}
