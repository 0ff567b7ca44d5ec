use std::net::{IpAddr, SocketAddr};

use cluster::Config;
use ndn::link::{Headers, PitToken};
use router_common::header::{ETHERNET_CLIENT, Header, kind};
use router_common::maps::sender;
use router_common::ndn_ethernet::GROUP;
use router_common::reason::Reason;
use testkit::name;

use super::link::{ACK, TX_SEQUENCE, element, lp_packet};
use super::{CLIENT_MAC, DROP, IFINDEX, PASS, ROUTER_MAC, Rig, TX, frame, interest, random_name};
use crate::Forwarding;
use crate::ethernet::Link;
use crate::slow_path::Outboxes;

const VLAN: u16 = 300;

fn each(edit: impl Fn(&mut Config, &mut Forwarding), test: impl Fn(&mut Rig)) {
    let turn_on = |config: &mut Config, forwarding: &mut Forwarding| {
        (config.routers[0].ndn_ethernet, forwarding.vlans) = (true, vec![VLAN]);
        config.routers[0].hot_entries = Some(4);
        edit(config, forwarding);
    };
    Rig::each(turn_on, test);
}

/// A frame with no padding.
fn bare([to, from]: [[u8; 6]; 2], vlan: u16, packet: &[u8]) -> Vec<u8> {
    let tag = [[0x81, 0], vlan.to_be_bytes()].concat();
    let tag = if vlan == 0 { &[] } else { &tag[..] };
    [&to[..], &from, tag, &[0x86, 0x24], packet].concat()
}

fn padded(macs: [[u8; 6]; 2], vlan: u16, packet: &[u8], padding: u8) -> Vec<u8> {
    let mut payload = packet.to_vec();
    payload.resize(packet.len().max(46), padding);
    bare(macs, vlan, &payload)
}

/// Padded with what a careless card may leave there.
fn request(to: [u8; 6], vlan: u16, packet: &[u8]) -> Vec<u8> {
    padded([to, CLIENT_MAC], vlan, packet, 0xEE)
}

fn header(kind: u8, hash: u64, reply_to: [u8; 6], vlan: u16) -> Header {
    let client_ip = [&ETHERNET_CLIENT[..], &CLIENT_MAC, &vlan.to_be_bytes()].concat();
    Header {
        mtu_units: 23,
        client_mac: reply_to,
        client_vlan: vlan.to_be_bytes(),
        client_ip: client_ip.try_into().unwrap(),
        ..Header::new(kind, hash)
    }
}

fn reply(rig: &Rig, to: [u8; 6], vlan: u16, packet: &[u8]) -> Vec<u8> {
    let payload = [header(kind::REPLY, 0, to, vlan).as_bytes(), packet].concat();
    let node = rig.routes.config().node(0).listen;
    frame(node, rig.router, &[], &payload)
}

fn link(vlan: u16) -> Link {
    Link {
        index: IFINDEX,
        mac: ROUTER_MAC,
        mtu: 1500,
        vlan: vlan.to_be(),
    }
}

/// Where a request is sent, where its reply goes, and its VLAN.
const WAYS: [([u8; 6], [u8; 6], u16); 4] = [
    (ROUTER_MAC, CLIENT_MAC, 0),
    (ROUTER_MAC, CLIENT_MAC, VLAN),
    (GROUP, GROUP, 0),
    (GROUP, GROUP, VLAN),
];

#[test]
fn xdp_and_the_slow_path_send_the_same_to_the_names_home() {
    let tag_a_node = |_: &mut Config, forwarding: &mut Forwarding| {
        forwarding.next_hops[1].as_mut().unwrap().vlan = 7;
    };
    each(tag_a_node, |rig| {
        let (slow_path, steering) = rig.slow_path();
        let mut rng = fastrand::Rng::with_seed(5);
        for round in 0..600 {
            let name = random_name(&mut rng, [4, 60, 1000][round % 3]);
            let (packet, hash) = (interest(&name), rig.hash(&name));
            let (to, reply_to, vlan) = WAYS[round % 4];
            let sent = rig.sends(&if rng.bool() {
                request(to, vlan, &packet)
            } else {
                bare([to, CLIENT_MAC], vlan, &packet)
            });
            let home = steering.node_for(hash).unwrap();
            assert_eq!(sent.to, rig.routes.config().node(home).listen);
            assert_eq!(sent.macs, [[2, 9, 9, 9, 9, home as u8], ROUTER_MAC]);
            assert_eq!(sent.tags, &[7][..usize::from(home == 1)]);
            assert!(sent.has_checksum && sent.from.ip() == rig.router.ip());
            let expected = header(kind::REQUEST, hash, reply_to, vlan);
            assert_eq!(sent.steered(), (&expected, &packet[..]));

            let (untagged, mut outbox) = (request(to, 0, &packet), Outboxes::default());
            (slow_path.handle_frame(&steering, link(vlan), &untagged, &mut outbox)).unwrap();
            assert_eq!(outbox.members.only(), Some((sent.to, sent.payload)));
        }
        // The guard holds nodes to this.
        assert_eq!(rig.program.tally().by_node.values().sum::<u64>(), 600);
    });
}

#[test]
fn with_the_setting_off_nothing_is_touched() {
    each(
        |config, _| config.routers[0].ndn_ethernet = false,
        |rig| {
            for (to, reply_to, vlan) in WAYS {
                let frame = request(to, vlan, &interest(&name("/a")));
                rig.refuses(&frame, PASS, Reason::OtherTraffic);
                let frame = reply(rig, reply_to, vlan, b"reply");
                rig.refuses(&frame, PASS, Reason::MemberMessage);
            }
            let (slow_path, steering) = rig.slow_path();
            let node = rig.routes.config().node(0).listen;
            let datagram = [header(kind::REPLY, 0, CLIENT_MAC, 0).as_bytes(), b"x"].concat();
            let outcome = slow_path.handle(&steering, node, &datagram, &mut Outboxes::default());
            assert_eq!(outcome, Err(Reason::NotAllowed));
        },
    );
}

#[test]
fn other_frames_are_left_or_dropped_by_reason() {
    each(
        |_, _| (),
        |rig| {
            let (other, good) = ([2, 7, 7, 7, 7, 7], interest(&name("/a")));
            let mut two_tags = request(ROUTER_MAC, VLAN, &good);
            two_tags.splice(12..12, [0x81, 0, 1, 44]);
            for frame in [
                request(other, 0, &good),
                request([0xFF; 6], 0, &good),
                request(ROUTER_MAC, VLAN + 1, &good),
                bare([GROUP, ROUTER_MAC], 0, &good),
                two_tags,
            ] {
                rig.refuses(&frame, PASS, Reason::OtherTraffic);
            }
            for from in [GROUP, [0xFF; 6], [0; 6]] {
                rig.refuses(&bare([ROUTER_MAC, from], 0, &good), DROP, Reason::Malformed);
            }
            let cut = bare([ROUTER_MAC, CLIENT_MAC], 0, &good[..good.len() - 1]);
            rig.refuses(&cut, DROP, Reason::Malformed);

            let nack = Headers {
                nack: Some(150),
                ..Headers::default()
            };
            let piece = Headers::default().fragments(&good, 95, 0).next().unwrap();
            let long = interest(&name("/a").with(8, &[0; 1100]));
            let parameters = element(36, &[0; 1440]);
            let full = element(5, &[&good[2..], &parameters].concat());
            for (packet, action, reason) in [
                (testkit::data("/a", None, b""), DROP, Reason::NotARequest),
                (nack.frame(&good), DROP, Reason::NotARequest),
                (lp_packet(&[ACK], &[]), DROP, Reason::Idle),
                (vec![0; 46], DROP, Reason::Malformed),
                (piece, PASS, Reason::LinkFragment),
                (long, PASS, Reason::OverBound),
                (full, PASS, Reason::NoRoom),
            ] {
                rig.refuses(&request(GROUP, 0, &packet), action, reason);
            }
        },
    );
}

#[test]
fn what_xdp_cannot_send_is_left_to_the_process() {
    let edits: [fn(&mut Config, &mut Forwarding); 3] = [
        |_, forwarding| forwarding.next_hops.fill(None),
        |_, forwarding| forwarding.deferred = (0..5).collect(),
        |_, forwarding| forwarding.client_sender = sender::TC,
    ];
    let frame = request(ROUTER_MAC, 0, &interest(&name("/a")));
    for edit in edits {
        each(edit, |rig| rig.refuses(&frame, PASS, Reason::NoNextHop));
    }
    each(edits[2], |rig| {
        let frame = reply(rig, CLIENT_MAC, 0, b"reply");
        rig.refuses(&frame, PASS, Reason::NoNextHop);
    });
}

#[test]
fn a_reply_of_any_size_is_unwrapped_and_padded_with_zeros() {
    each(
        |_, _| (),
        |rig| {
            for len in (1..70).chain([1400, 1500]) {
                let packet: Vec<_> = (0..len).map(|_| fastrand::u8(1..)).collect();
                for (_, to, vlan) in WAYS {
                    let frame =
                        [&reply(rig, to, vlan, &packet)[..], &[0xEE; 3][..len % 4]].concat();
                    let expected = padded([to, ROUTER_MAC], vlan, &packet, 0);
                    assert_eq!(rig.run(&frame), (TX, expected));
                }
            }
            for frame in [
                reply(rig, CLIENT_MAC, 0, &[]),
                reply(rig, CLIENT_MAC, 0, &[1; 1501]),
                reply(rig, CLIENT_MAC, VLAN + 1, b"reply"),
                reply(rig, [0xFF; 6], 0, b"reply"),
            ] {
                rig.refuses(&frame, PASS, Reason::MemberMessage);
            }
            let payload = [header(kind::REPLY, 0, CLIENT_MAC, 0).as_bytes(), b"x"].concat();
            let forged = frame(rig.client, rig.router, &[], &payload);
            rig.refuses(&forged, DROP, Reason::NotAMember);
        },
    );
}

#[test]
fn a_hot_name_is_answered_with_its_token_unless_it_wants_an_ack() {
    each(
        |_, _| (),
        |rig| {
            let name = name("/hot/and/long/enough/to/leave/bytes/in/the/padding");
            for len in [1, 30, 45, 46, 252, 253, 1458] {
                let data: Vec<_> = (0..len).map(|_| fastrand::u8(1..)).collect();
                rig.hold(&name, &data, u64::MAX);
                for (token_len, (to, reply_to, vlan)) in (0..=32).zip(WAYS.into_iter().cycle()) {
                    let headers = Headers {
                        token: PitToken::new(&[9; 32][..token_len]).unwrap(),
                        ..Headers::default()
                    };
                    let frame = request(to, vlan, &headers.frame(&interest(&name)));
                    let expected = padded([reply_to, ROUTER_MAC], vlan, &headers.frame(&data), 0);
                    assert_eq!(rig.run(&frame), (TX, expected));
                }
            }
            let reliable = lp_packet(&[TX_SEQUENCE], &interest(&name));
            let sent = rig.sends(&request(ROUTER_MAC, 0, &reliable));
            assert_eq!(sent.steered().1, reliable);

            rig.hold(&name, &[1; 1472], u64::MAX);
            let too_big = lp_packet(&[(98, &[9; 32])], &interest(&name));
            let sent = rig.sends(&request(ROUTER_MAC, 0, &too_big));
            assert_eq!(sent.steered().0.kind, kind::SPREAD);
        },
    );
}

#[test]
fn each_station_has_its_own_reply_rate() {
    each(
        |config, _| config.routers[0].reply_rate = Some(1),
        |rig| {
            let packet = interest(&name("/a"));
            let first = request(ROUTER_MAC, 0, &packet);
            assert!((0..100).any(|_| rig.run(&first).0 == DROP));
            assert_eq!(rig.program.count(Reason::RateLimited), 1);
            let second = bare([ROUTER_MAC, [2, 1, 2, 3, 4, 6]], 0, &packet);
            rig.sends(&second);

            let (slow_path, steering) = rig.slow_path();
            let handle =
                |frame| slow_path.handle_frame(&steering, link(0), frame, &mut Outboxes::default());
            assert!((0..100).any(|_| handle(&first) == Err(Reason::RateLimited)));
            assert_eq!(handle(&second), Ok(Reason::Steered));
        },
    );
}

#[test]
fn no_udp_client_passes_for_one_on_ethernet() {
    each(
        |config, _| config.allow = ["::/0", "0.0.0.0/0"].map(|all| all.parse().unwrap()).into(),
        |rig| {
            let packet = interest(&name("/a"));
            rig.sends(&rig.request(&packet));
            if rig.router.is_ipv4() {
                return;
            }
            let posing = IpAddr::from(header(0, 0, CLIENT_MAC, 0).client_ip);
            let posing = SocketAddr::new(posing, 6363);
            let frame = frame(posing, rig.router, &[], &packet);
            rig.refuses(&frame, DROP, Reason::NotAllowed);
            let (slow_path, steering) = rig.slow_path();
            let outcome = slow_path.handle(&steering, posing, &packet, &mut Outboxes::default());
            assert_eq!(outcome, Err(Reason::NotAllowed));
        },
    );
}

#[test]
fn a_damaged_frame_is_steered_whole_or_left_as_it_came() {
    each(
        |_, _| (),
        |rig| {
            let mut rng = fastrand::Rng::with_seed(6);
            let good = lp_packet(&[(98, &[1; 4]), TX_SEQUENCE], &interest(&name("/a/b")));
            for _ in 0..5000 {
                let packet = testkit::mutate(&good, &mut rng);
                let frame = request(ROUTER_MAC, 0, &packet);
                match rig.run(&frame) {
                    (TX, out) => {
                        assert!(frame[14..].starts_with(super::Sent::read(&out).steered().1));
                    }
                    (_, out) => assert_eq!(out, frame),
                }
            }
        },
    );
}
