//! Encodings, link headers and link fragments.

use std::time::Instant;

use ndn::link::{Headers, PitToken};
use ndn::{MAX_PACKET_BYTES, Reassembler};
use testkit::{Cluster, Origin, Peer, data, interest};

use crate::support::{BINARY, HOUR_MS, on_both, tlv};

pub(crate) fn fragment(sequence: u64, index: u64, count: u64, piece: &[u8]) -> Vec<u8> {
    let [sequence, index, count] = [sequence, index, count].map(u64::to_be_bytes);
    tlv(
        100,
        &[
            tlv(81, &sequence),
            tlv(82, &index),
            tlv(83, &count),
            tlv(80, piece),
        ]
        .concat(),
    )
}

#[test]
fn only_well_formed_interests_are_served() {
    on_both(|rig| {
        let reply = data("/a", HOUR_MS, b"");
        rig.miss(&interest("/a"), &reply);
        let name = tlv(7, &tlv(8, b"a"));
        let with = |kind| tlv(5, &[name.clone(), tlv(kind, b"?")].concat());
        let bad = [
            vec![],
            vec![5, 7, 7, 5, 8, 253, 0, 1, b'a'],
            vec![5, 7, 7, 5, 253, 0, 8, 1, b'a'],
            vec![5, 253, 0, 5, 7, 3, 8, 1, b'a'],
            vec![5, 6, 7, 3, 8, 1, b'a'],
            tlv(5, &tlv(7, &[])),
            with(16),
            with(253),
            tlv(100, &[tlv(801, b""), tlv(80, &interest("/a"))].concat()),
            tlv(100, &[tlv(98, &[1; 33]), tlv(80, &interest("/a"))].concat()),
            vec![5; 9500],
        ];
        for packet in &bad {
            rig.client.send(rig.node, packet);
        }
        rig.client.send(rig.node, &tlv(100, &tlv(81, &[0; 8])));
        rig.admin.wait_for_drops("malformed", bad.len() as u64);
        rig.admin.wait_for_drops("idle", 1);
        assert!(rig.client.is_silent());
        let marked = tlv(100, &[tlv(832, &[1]), tlv(80, &interest("/a"))].concat());
        for packet in [
            tlv(5, &name),
            with(252),
            tlv(100, &tlv(80, &interest("/a"))),
            marked,
        ] {
            assert_eq!(rig.hit(&packet).wire, reply);
        }
    });
}

#[test]
fn an_interest_without_a_nonce_is_given_one() {
    on_both(|rig| {
        rig.client.send(
            rig.node,
            &tlv(
                5,
                &[tlv(7, &tlv(8, b"a")), tlv(18, b""), tlv(34, &[9])].concat(),
            ),
        );
        let asked = rig.origin.receive();
        let asked = asked.interest();
        assert!(asked.nonce.is_some() && asked.must_be_fresh);
        assert_eq!(asked.hop_limit, Some(8));
    });
}

#[test]
fn the_largest_packet_passes_whole_or_in_link_fragments() {
    on_both(|rig| {
        let overhead = data("/a", HOUR_MS, &[0; 1000]).len() - 1000;
        let largest = data("/a", HOUR_MS, &vec![7; MAX_PACKET_BYTES - overhead]);
        let headers = Headers {
            token: PitToken::new(&[3; 32]).unwrap(),
            ..Headers::default()
        };
        for piece in headers.fragments(&interest("/a"), 95, 7) {
            rig.client.send(rig.node, &piece);
        }
        let node = rig.origin.receive().from;
        let mut pieces: Vec<_> = Headers::default().fragments(&largest, 1420, 100).collect();
        fastrand::Rng::with_seed(1).shuffle(&mut pieces);
        for piece in &pieces {
            rig.origin.send(node, piece);
        }
        assert_eq!(rig.client.receive().wire, headers.frame(&largest));
        rig.settle();
        assert_eq!(rig.hit(&interest("/a")).wire.len(), MAX_PACKET_BYTES);
    });
}

#[test]
fn impossible_link_fragments_are_dropped_and_counted() {
    on_both(|rig| {
        for (sequence, index, count) in [(9, 0, 1 << 40), (9, 0, 65), (9, 2, 2), (9, 0, 0)] {
            rig.client
                .send(rig.node, &fragment(sequence, index, count, b"piece"));
        }
        rig.admin.wait_for_drops("bad_fragment", 4);
    });
}

#[test]
fn a_burst_of_replies_arrives_as_separate_datagrams() {
    on_both(|rig| {
        let names: Vec<_> = (100..160).map(|number| format!("/a/{number}")).collect();
        for name in &names {
            rig.miss(&interest(name), &Origin::data(name));
        }
        // Stopped, so that they all arrive in one batch.
        rig.daemon.signal(testkit::Signal::SIGSTOP);
        for name in &names {
            rig.client.send(rig.node, &interest(name));
        }
        rig.daemon.signal(testkit::Signal::SIGCONT);
        let mut replies: Vec<_> = names.iter().map(|_| rig.client.receive().wire).collect();
        replies.sort();
        assert!(
            replies
                .into_iter()
                .eq(names.iter().map(|name| Origin::data(name)))
        );
    });
}

#[test]
fn link_mtu_cuts_large_replies_into_link_fragments() {
    let cluster = Cluster::new(BINARY, 1);
    cluster.write(&format!("link_mtu = 256\n{}", cluster.text(1)));
    let _node = cluster.start(1);
    let (client, name) = (Peer::default(), format!("/{}", "x".repeat(2000)));
    client.send(cluster.addresses[0], &interest(&name));
    let (mut reassembler, now) = (Reassembler::default(), Instant::now());
    let whole = std::iter::repeat_with(|| client.receive()).find_map(|piece| {
        assert!(piece.wire.len() <= 256);
        reassembler.add(piece.from, &piece.frame(), now).unwrap()
    });
    assert_eq!(whole, Some(Origin::data(&name)));
}

#[test]
fn the_first_fragments_of_a_new_nfd_face_pass_though_their_numbers_wrap() {
    on_both(|rig| {
        let reply = data("/a", HOUR_MS, &[7; 4000]);
        for piece in Headers::default().fragments(&interest("/a"), 95, u64::MAX) {
            rig.client.send(rig.node, &piece);
        }
        let node = rig.origin.receive().from;
        for piece in Headers::default().fragments(&reply, 1400, u64::MAX) {
            rig.origin.send(node, &piece);
        }
        assert_eq!(rig.client.receive().wire, reply);
    });
}

#[test]
fn each_datagram_of_a_reliable_link_is_acknowledged() {
    let reliable = |sequence: u8, index: u8, piece: &[u8]| {
        let numbers = [
            tlv(81, &u64::from(index).to_be_bytes()),
            tlv(82, &[index]),
            tlv(83, &[2]),
        ];
        tlv(
            100,
            &[numbers.concat(), tlv(840, &[sequence; 8]), tlv(80, piece)].concat(),
        )
    };
    on_both(|rig| {
        let send = |from: &Peer, to, packet: &[u8]| {
            for (index, piece) in (0..).zip([&packet[..5], &packet[5..]]) {
                let answer = from.ask(to, &reliable(7 + index, index, piece));
                assert_eq!(answer.wire, tlv(100, &tlv(836, &[7 + index; 8])));
            }
        };
        let reply = data("/a", HOUR_MS, b"x");
        send(&rig.client, rig.node, &interest("/a"));
        send(&rig.origin, rig.origin.receive().from, &reply);
        assert_eq!(rig.client.receive().wire, reply);
    });
}
