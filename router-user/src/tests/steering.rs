use cluster::Config;
use ndn::Name;
use ndn::link::{Headers, PitToken};
use router_common::header::{self, kind};
use router_common::reason::Reason;
use router_common::{checksum, ip};
use xxhash_rust::xxh64::xxh64;

use super::{
    CLIENT_MAC, DROP, PASS, REDIRECT, ROUTER_MAC, Rig, Sent, TX, frame, interest, random_name,
};
use crate::slow_path::Outboxes;

fn name(text: &str) -> Name {
    testkit::name(text)
}

/// Where the slow path sends a client's datagram, and what it sends.
fn by_slow_path(rig: &Rig) -> impl Fn(&[u8]) -> Option<(std::net::SocketAddr, Vec<u8>)> + use<> {
    let (slow_path, steering) = rig.slow_path();
    let client = rig.client;
    move |datagram| {
        let mut outbox = Outboxes::default();
        slow_path
            .handle(&steering, client, datagram, &mut outbox)
            .ok()?;
        outbox.members.only()
    }
}

fn with_weights_and_pins(config: &mut Config) {
    config.nodes[1].weight = Some(3.0);
    config.nodes[2].drained = true;
    for (index, node) in config.nodes.iter_mut().enumerate() {
        node.pins = (0..40)
            .map(|pin| format!("/pinned/{}", 5 * pin + index))
            .collect();
    }
}

#[test]
fn xdp_the_slow_path_and_which_agree_on_any_name() {
    Rig::each(
        |config, _| with_weights_and_pins(config),
        |rig| {
            let (mut rng, slow_path) = (fastrand::Rng::with_seed(7), by_slow_path(rig));
            let config = rig.routes.config().clone();
            let mut in_kernel = 0;
            for round in 0..3000 {
                let name = match round {
                    0..200 => name(&format!("/pinned/{round}")),
                    _ => random_name(&mut rng, [40, 200, 1200][round % 3]),
                };
                let hash = xxh64(name.as_bytes(), config.seed);
                assert_eq!(
                    cluster::steering_hash(&name.to_string(), config.seed),
                    Ok(hash)
                );
                let node = rig.routes.steer(&config.routers[0], hash).unwrap();
                assert!(
                    node != 2 && (round >= 200 || round % 5 == 2 || usize::from(node) == round % 5)
                );
                let asked = if rng.u8(..4) == 0 {
                    name.clone().with(1, &[7; 32])
                } else {
                    name.clone()
                };
                let token = PitToken::new(&[9; 32][..rng.usize(..64).saturating_sub(31)]).unwrap();
                let datagram = Headers {
                    token,
                    ..Headers::default()
                }
                .frame(&interest(&asked));
                let tags = &[5, 6][..rng.usize(..3)];
                let (slow_to, slow_bytes) = slow_path(&datagram).unwrap();
                assert_eq!(slow_to, config.node(node).listen);
                let (action, out) = rig.run(&frame(rig.client, rig.router, tags, &datagram));
                if action == PASS {
                    assert!(
                        name.as_bytes().len() > 1024
                            || ndn::name::components(name.as_bytes()).count() > 30,
                        "{name}"
                    );
                    continue;
                }
                in_kernel += 1;
                let sent = Sent::read(&out);
                assert_eq!(
                    (action, sent.to, sent.from.ip()),
                    (TX, slow_to, rig.router.ip())
                );
                assert_eq!(
                    (sent.macs, sent.has_checksum),
                    ([[2, 9, 9, 9, 9, node as u8], ROUTER_MAC], true)
                );
                let (header, body) = sent.steered();
                assert_eq!(
                    (header.kind, header.client(), header.client_mac),
                    (kind::REQUEST, rig.client, CLIENT_MAC)
                );
                assert_eq!(
                    u16::from_be_bytes(header.client_vlan),
                    if tags.len() == 1 { 5 } else { 0 }
                );
                assert_eq!(header.shard_key, header::shard_key(hash).to_be_bytes());
                assert_eq!(
                    (body, body),
                    (&datagram[..], &slow_bytes[header::HEADER_BYTES..])
                );
            }
            assert!(in_kernel > 2700);
            assert_eq!(rig.program.count(Reason::Steered), in_kernel);
            assert_eq!(rig.program.tally().by_node.values().sum::<u64>(), in_kernel);
        },
    );
}

#[test]
fn no_truncated_or_mutated_packet_aborts_the_program_or_splits_the_paths() {
    Rig::each(
        |config, _| config.routers[0].hot_entries = Some(4),
        |rig| {
            let (mut rng, slow_path) = (fastrand::Rng::with_seed(8), by_slow_path(rig));
            let mut steered = 0;
            for round in 0..8000 {
                let token = PitToken::new(&[9; 4][..4 * (round % 2)]).unwrap();
                let name = random_name(&mut rng, 80).with(1, &[1; 32]);
                let mut datagram = Headers {
                    token,
                    ..Headers::default()
                }
                .frame(&interest(&name));
                let mut spoil = |bytes: &mut Vec<u8>, least| {
                    for _ in 0..rng.usize(1..4) {
                        let (reach, value) = (rng.usize(1..=bytes.len()), rng.u8(..));
                        bytes[rng.usize(..reach)] = [value, 253, 254, 0][rng.usize(..4)];
                    }
                    if rng.u8(..4) == 0 {
                        bytes.truncate(rng.usize(least..=bytes.len()));
                    }
                };
                let mut whole = rig.request(&datagram);
                spoil(&mut whole, 14);
                assert!([DROP, PASS, TX].contains(&rig.run(&whole).0));
                spoil(&mut datagram, 1);
                let (action, out) = rig.run(&rig.request(&datagram));
                let slow = slow_path(&datagram).map(|(to, _)| to);
                match action {
                    TX => assert_eq!(Some(Sent::read(&out).to), slow),
                    DROP => assert_eq!(slow, None, "{datagram:?}"),
                    other => assert_eq!(other, PASS),
                }
                steered += u64::from(action == TX);
            }
            assert!(steered > 500);
            assert_eq!(rig.program.tally().by_reason.iter().sum::<u64>(), 16_000);
        },
    );
}

#[test]
fn padding_and_a_congestion_mark_change_nothing() {
    Rig::each(
        |_, _| (),
        |rig| {
            let bare = interest(&name("/a"));
            let node = rig.sends(&rig.request(&bare)).to;
            let mut padded = rig.request(&bare);
            padded.extend([0xAA; 6]);
            let sent = rig.sends(&padded);
            assert_eq!((sent.to, sent.steered().1), (node, &bare[..]));
            let len = bare.len() as u8;
            let marked = [&[100, len + 7, 253, 3, 64, 1, 1, 80, len], &bare[..]].concat();
            assert_eq!(rig.sends(&rig.request(&marked)).to, node);
        },
    );
}

#[test]
fn an_unfinished_checksum_is_finished_and_a_wrong_one_stays_wrong() {
    Rig::each(
        |_, _| (),
        |rig| {
            let mut rng = fastrand::Rng::with_seed(9);
            for _ in 0..300 {
                let datagram = interest(&random_name(&mut rng, 900));
                let mut frame = rig.request(&datagram);
                let field = frame.len() - datagram.len() - 2..frame.len() - datagram.len();
                let mut damaged = frame.clone();
                *damaged.last_mut().unwrap() ^= 1;
                assert!(Sent::try_read(&rig.run(&damaged).1).is_none());
                let [from, to] =
                    [rig.client, rig.router].map(|end| ip::words(header::mapped(end.ip())));
                let unfinished =
                    checksum::fold(ip::pseudo_sum(from, to, 8 + datagram.len() as u16));
                frame[field.clone()].copy_from_slice(&unfinished.to_ne_bytes());
                assert!(rig.sends(&frame).has_checksum);
                frame[field].fill(0);
                if rig.router.is_ipv4() {
                    assert!(!rig.sends(&frame).has_checksum);
                } else {
                    rig.refuses(&frame, DROP, Reason::Malformed);
                }
            }
        },
    );
}

#[test]
fn other_traffic_passes_untouched() {
    Rig::each(
        |_, _| (),
        |rig| {
            let (datagram, client, router) = (interest(&name("/a")), rig.client, rig.router);
            let with = |at: usize, bytes: &[u8]| {
                let mut frame = frame(client, router, &[], &datagram);
                frame[at..at + bytes.len()].copy_from_slice(bytes);
                frame
            };
            let protocol_at = if router.is_ipv4() { 23 } else { 20 };
            let [other_client, other_router] =
                [100, 2].map(|host| (super::ip(router.is_ipv4(), host), 6363).into());
            let arp = with(12, &[8, 6]);
            let (tcp, neighbour_discovery) = (with(protocol_at, &[6]), with(protocol_at, &[58]));
            let other_port = frame(client, (router.ip(), 53).into(), &[], &datagram);
            let in_transit = frame(
                client,
                (super::ip(router.is_ipv6(), 77), 6363).into(),
                &[],
                &datagram,
            );
            let other_family = frame(other_client, other_router, &[], &datagram);
            for frame in [
                arp,
                tcp,
                neighbour_discovery,
                other_port,
                in_transit,
                other_family,
            ] {
                rig.refuses(&frame, PASS, Reason::OtherTraffic);
            }
            let fragment = with(20, &[if router.is_ipv4() { 0x20 } else { 44 }]);
            rig.refuses(&fragment, PASS, Reason::IpFragment);
        },
    );
}

#[test]
fn each_refusal_has_its_reason() {
    Rig::each(
        |_, _| (),
        |rig| {
            let bare = interest(&name("/a"));
            let stranger = (super::ip(rig.router.is_ipv6(), 101), 1).into();
            rig.refuses(
                &frame(stranger, rig.router, &[], &bare),
                DROP,
                Reason::NotAllowed,
            );
            let nack = Headers {
                nack: Some(150),
                ..Headers::default()
            }
            .frame(&bare);
            let piece = Headers::default().fragments(&bare, 0, 1).next().unwrap();
            let forged = [header::Header::new(kind::FRAME, 0).as_bytes(), &bare].concat();
            let filling = interest(&name("/a").with(8, &[0; 1000]));
            let filling = [
                &[5, 253, 5, 142],
                &filling[4..],
                &[36, 253, 1, 145],
                &[0; 401],
            ]
            .concat();
            for (datagram, action, reason) in [
                (testkit::data("/a", None, b""), DROP, Reason::NotARequest),
                (nack, DROP, Reason::NotARequest),
                (vec![100, 0], DROP, Reason::Idle),
                (vec![5, 253, 0, 5, 7, 3, 8, 1, 97], DROP, Reason::Malformed),
                (forged, DROP, Reason::NotAMember),
                (piece, PASS, Reason::LinkFragment),
                ([&bare[..], &bare].concat(), PASS, Reason::TrailingBytes),
                (
                    interest(&name("/a").with(8, &[0; 1100])),
                    PASS,
                    Reason::OverBound,
                ),
            ] {
                rig.refuses(&rig.request(&datagram), action, reason);
            }
            if rig.router.is_ipv6() {
                rig.refuses(&rig.request(&filling), PASS, Reason::NoRoom);
            } else {
                rig.sends(&rig.request(&filling));
            }
        },
    );
}

#[test]
fn a_node_is_reached_on_its_own_interface_and_vlan_or_else_by_the_slow_path() {
    let edit = |config: &mut Config, forwarding: &mut crate::Forwarding| {
        with_weights_and_pins(config);
        forwarding.next_hops[0] = None;
        forwarding.next_hops[1].as_mut().unwrap().vlan = 77;
        forwarding.next_hops[3].as_mut().unwrap().ifindex = 9;
    };
    Rig::each(edit, |rig| {
        let [unresolved, tagged, elsewhere] =
            [0, 1, 3].map(|pin| rig.request(&interest(&name(&format!("/pinned/{pin}")))));
        rig.refuses(&unresolved, PASS, Reason::NoNextHop);
        assert_eq!(rig.sends(&tagged).tags, [77]);
        let (action, out) = rig.run(&elsewhere);
        assert_eq!(
            (action, Sent::read(&out).to),
            (REDIRECT, rig.routes.config().node(3).listen)
        );
    });
}

#[test]
fn a_prefix_gets_no_more_than_its_rate() {
    Rig::each(
        |config, _| config.routers[0].reply_rate = Some(10),
        |rig| {
            let started = std::time::Instant::now();
            let mut steered = 0;
            for host in [90, 100, 110].repeat(100) {
                let client = (super::ip(rig.router.is_ipv6(), host), 1).into();
                steered += u64::from(
                    rig.run(&frame(client, rig.router, &[], &interest(&name("/a"))))
                        .0
                        == TX,
                );
            }
            assert!(
                (10..=11 + started.elapsed().as_millis() as u64 / 100).contains(&steered),
                "{steered}"
            );
            assert_eq!(rig.program.count(Reason::RateLimited), 300 - steered);
        },
    );
}

#[test]
fn a_router_with_its_own_address_steers_from_that() {
    let edit = |config: &mut Config, _: &mut _| {
        let router = &mut config.routers[0];
        router.address = Some(super::ip(router.listen.is_ipv6(), 0x0A03));
    };
    Rig::each(edit, |rig| {
        let (mut rng, own) = (
            fastrand::Rng::with_seed(10),
            rig.routes.config().routers[0].member_address(),
        );
        for _ in 0..200 {
            let sent = rig.sends(&rig.request(&interest(&random_name(&mut rng, 100))));
            assert_eq!((sent.from.ip(), sent.has_checksum), (own.ip(), true));
        }
        rig.refuses(
            &frame(rig.client, own, &[], &interest(&name("/a"))),
            PASS,
            Reason::OtherTraffic,
        );
    });
}

#[test]
fn a_member_outside_allow_may_ask_only_for_a_trials_names() {
    Rig::each(
        |_, _| (),
        |rig| {
            let (member, router) = (rig.routes.config().node(0).listen, rig.router);
            let stranger = (super::ip(router.is_ipv6(), 101), 1).into();
            let asks = |from, text| frame(from, router, &[], &interest(&name(text)));
            assert_eq!(
                rig.sends(&asks(member, "/hashroute-test/a"))
                    .steered()
                    .0
                    .client(),
                member
            );
            for (from, text) in [
                (member, "/hashroute-tests"),
                (member, "/a/hashroute-test"),
                (stranger, "/hashroute-test/a"),
            ] {
                rig.refuses(&asks(from, text), DROP, Reason::NotAllowed);
            }
        },
    );
}
