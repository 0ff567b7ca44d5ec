//! Pending Interests, Nacks and origins.

use std::net::{Ipv6Addr, SocketAddr, UdpSocket};
use std::time::Duration;

use ndn::link::{Headers, PitToken, nack};
use testkit::{Packet, Peer, data, interest, interest_with, name, wait_until};

use crate::support::{HOUR_MS, on_both, on_both_with};

fn with_nonce(name: &str, nonce: u8) -> Vec<u8> {
    interest_with(name, |interest| interest.nonce = Some([nonce; 4]))
}

fn refusal(asked: &Packet, reason: u64) -> Vec<u8> {
    Headers {
        nack: Some(reason),
        ..Headers::default()
    }
    .frame(asked.interest().wire)
}

#[test]
fn equal_interests_share_one_fetch_and_each_gets_its_own_token() {
    on_both(|rig| {
        let clients: Vec<_> = (0..=32)
            .map(|len| {
                (
                    Peer::default(),
                    PitToken::new(&vec![len as u8; len]).unwrap(),
                )
            })
            .collect();
        for &(ref client, token) in &clients {
            client.send(
                rig.node,
                &Headers {
                    token,
                    ..Headers::default()
                }
                .frame(&interest("/a")),
            );
        }
        wait_until("all to join", || rig.admin.events("aggregated") == 32);
        let reply = data("/a", HOUR_MS, b"");
        rig.origin.send(rig.origin.receive().from, &reply);
        for &(ref client, token) in &clients {
            let headers = Headers {
                token,
                ..Headers::default()
            };
            assert_eq!(client.receive().wire, headers.frame(&reply));
        }
        rig.settle();
        let headers = Headers {
            token: clients[5].1,
            ..Headers::default()
        };
        assert_eq!(
            rig.hit(&headers.frame(&interest("/a"))).wire,
            headers.frame(&reply)
        );
        assert!(rig.origin.is_silent());
    });
}

#[test]
fn a_retransmission_is_passed_on_and_answered_once() {
    on_both(|rig| {
        let asked = [1, 2].map(|nonce| {
            rig.client.send(rig.node, &with_nonce("/a", nonce));
            let asked = rig.origin.receive();
            assert_eq!(asked.interest().nonce, Some([nonce; 4]));
            asked
        });
        rig.origin.send(asked[1].from, &data("/a", None, b""));
        assert_eq!(rig.client.receive().data().name, name("/a").as_bytes());
        assert!(rig.client.is_silent());
    });
}

#[test]
fn a_nack_reaches_each_requester_with_its_own_nonce() {
    on_both(|rig| {
        let other = Peer::default();
        rig.client.send(rig.node, &with_nonce("/a", 1));
        let asked = rig.origin.receive();
        other.send(rig.node, &with_nonce("/a", 2));
        wait_until("it to join", || rig.admin.events("aggregated") == 1);
        rig.origin
            .send(asked.from, &refusal(&asked, nack::CONGESTION));
        for (client, nonce) in [(&rig.client, 1), (&other, 2)] {
            let reply = client.receive();
            assert_eq!(reply.frame().headers.nack, Some(nack::CONGESTION));
            assert_eq!(reply.interest().nonce, Some([nonce; 4]));
        }
        rig.settle();
    });
}

#[test]
fn an_interest_that_comes_round_again_is_refused_as_a_duplicate() {
    on_both(|rig| {
        rig.client.send(rig.node, &interest("/a"));
        let looped = rig.origin.ask(rig.node, &rig.origin.receive().wire);
        assert_eq!(looped.frame().headers.nack, Some(nack::DUPLICATE));
    });
}

#[test]
fn a_later_requester_is_served_after_the_first_has_given_up() {
    on_both(|rig| {
        let hasty = Peer::default();
        let brief = interest_with("/a", |interest| {
            interest.lifetime = Some(Duration::from_millis(300));
        });
        hasty.send(rig.node, &brief);
        rig.origin.receive();
        rig.client.send(rig.node, &with_nonce("/a", 2));
        let again = rig.origin.receive();
        assert_eq!(again.interest().nonce, Some([2; 4]));
        rig.origin.send(again.from, &data("/a", None, b"late"));
        assert_eq!(rig.client.receive().data().content, b"late");
        assert!(hasty.is_silent());
    });
}

#[test]
fn hop_limit_is_honoured() {
    on_both(|rig| {
        let limited = |hops| interest_with("/a", |interest| interest.hop_limit = Some(hops));
        assert_eq!(
            rig.hit(&limited(1)).frame().headers.nack,
            Some(nack::NO_ROUTE)
        );
        rig.client.send(rig.node, &limited(2));
        let asked = rig.origin.receive();
        assert_eq!(asked.interest().hop_limit, Some(1));
        rig.origin.send(asked.from, &data("/a", HOUR_MS, b"x"));
        rig.client.receive();
        rig.settle();
        assert_eq!(rig.hit(&limited(1)).data().content, b"x");
        rig.client.send(rig.node, &limited(0));
        rig.admin.wait_for_drops("hop_limit", 2);
        assert!(rig.client.is_silent() && rig.origin.is_silent());
    });
}

#[test]
fn only_the_origin_can_answer_and_only_what_was_asked() {
    on_both(|rig| {
        rig.client.send(rig.node, &interest("/a"));
        let asked = rig.origin.receive();
        let stranger = Peer::default();
        for to in [rig.node, asked.from] {
            stranger.send(to, &data("/a", HOUR_MS, b"forged"));
            stranger.send(to, &refusal(&asked, nack::NO_ROUTE));
        }
        rig.origin.send(asked.from, &data("/other", HOUR_MS, b""));
        rig.admin.wait_for_drops("unsolicited", 5);
        assert_eq!(rig.admin.metric("store_entries"), 0);
        rig.origin.send(asked.from, &data("/a", HOUR_MS, b"true"));
        assert_eq!(rig.client.receive().data().content, b"true");
        assert!(rig.origin.is_silent());
    });
}

#[test]
fn localhost_names_and_strangers_are_dropped() {
    on_both_with(
        |command, _| _ = command.arg("--allow=127.0.0.1"),
        |rig| {
            rig.miss(&interest("/a"), &data("/a", HOUR_MS, b""));
            let stranger = Peer::at(([127, 0, 0, 2], 0).into());
            stranger.send(rig.node, &interest("/a"));
            rig.client
                .send(rig.node, &interest("/localhost/nfd/status"));
            rig.admin.wait_for_drops("not_allowed", 1);
            rig.admin.wait_for_drops("localhost", 1);
            assert!(stranger.is_silent() && rig.client.is_silent() && rig.origin.is_silent());
        },
    );
}

#[test]
fn a_silent_or_refusing_origin_fails_over() {
    let second = Peer::default();
    on_both_with(
        |command, _| _ = command.arg(format!("--ndn-origin=udp://{}", second.address())),
        |rig| {
            rig.client.send(rig.node, &interest("/silent"));
            rig.origin.receive();
            second.send(second.receive().from, &data("/silent", None, b"second"));
            assert_eq!(rig.client.receive().data().content, b"second");
            // The silent one is now tried last.
            rig.client.send(
                rig.node,
                &interest_with("/silent", |interest| interest.must_be_fresh = true),
            );
            let asked = second.receive();
            assert!(rig.origin.is_silent() || rig.admin.events("origin_failovers") > 1);
            second.send(asked.from, &refusal(&asked, nack::NO_ROUTE));
            let asked = rig.origin.receive();
            rig.origin
                .send(asked.from, &refusal(&asked, nack::NO_ROUTE));
            assert_eq!(
                rig.client.receive().frame().headers.nack,
                Some(nack::NO_ROUTE)
            );
        },
    );
}

#[test]
fn a_wildcard_listener_answers_from_the_address_that_was_used() {
    let has_ipv6 = testkit::available("IPv6 on loopback", UdpSocket::bind("[::1]:0").is_ok());
    for any in ["0.0.0.0", "[::]"]
        .into_iter()
        .take(1 + usize::from(has_ipv6))
    {
        on_both_with(
            |command, node| _ = command.args(["--ndn-listen", &format!("{any}:{}", node.port())]),
            |rig| {
                let reply = data("/a", HOUR_MS, &[7; 8000]);
                rig.node.set_ip([127, 0, 0, 9].into());
                assert_eq!(rig.miss(&interest("/a"), &reply).from, rig.node);
                assert_eq!(rig.hit(&interest("/a")).from, rig.node);
                if any == "[::]" {
                    let node = SocketAddr::from((Ipv6Addr::LOCALHOST, rig.node.port()));
                    let client = Peer::at((Ipv6Addr::LOCALHOST, 0).into());
                    assert_eq!(client.ask(node, &interest("/a")).wire, reply);
                }
            },
        );
    }
}
