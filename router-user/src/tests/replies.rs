use std::net::SocketAddr;

use router_common::header::{Header, kind};
use router_common::ip;
use router_common::reason::Reason;

use super::{CLIENT_MAC, DROP, PASS, ROUTER_MAC, Rig, frame};

/// What a node sends the router to have it pass on a datagram.
fn wrapped(rig: &Rig, from: SocketAddr, to: SocketAddr, vlan: u16) -> Vec<u8> {
    let header = Header {
        client_mac: CLIENT_MAC,
        client_vlan: vlan.to_be_bytes(),
        ..Header::new(kind::FRAME, 0)
    };
    let mut payload = header.with_client(to).as_bytes().to_vec();
    ip::packets(from, to, b"reply", 1500, 1, |head, body| {
        payload.extend([head, body].concat());
    });
    frame(
        rig.routes.config().node(0).listen,
        rig.router,
        &[],
        &payload,
    )
}

#[test]
fn a_reply_is_unwrapped_for_the_client() {
    Rig::each(
        |_, _| (),
        |rig| {
            for tags in [&[][..], &[12]] {
                let sent = rig.sends(&wrapped(rig, rig.router, rig.client, tags.iter().sum()));
                assert_eq!(
                    (sent.macs, &sent.tags[..]),
                    ([CLIENT_MAC, ROUTER_MAC], tags)
                );
                assert_eq!(
                    (sent.from, sent.to, &sent.payload[..]),
                    (rig.router, rig.client, &b"reply"[..])
                );
            }
        },
    );
}

#[test]
fn not_even_a_member_can_reflect_off_the_router() {
    Rig::each(
        |_, _| (),
        |rig| {
            let stranger = (super::ip(rig.router.is_ipv6(), 101), 1).into();
            rig.refuses(
                &wrapped(rig, rig.router, stranger, 0),
                DROP,
                Reason::NotAllowed,
            );
            rig.refuses(
                &wrapped(rig, stranger, rig.client, 0),
                DROP,
                Reason::Malformed,
            );
            let (node, answer) = (
                rig.routes.config().node(0).listen,
                Header::new(kind::PROBE_ACK, 0),
            );
            rig.refuses(
                &frame(node, rig.router, &[], answer.as_bytes()),
                PASS,
                Reason::MemberMessage,
            );
        },
    );
}

#[test]
fn a_fragment_of_any_size_is_unwrapped_whole() {
    Rig::each(
        |_, _| (),
        |rig| {
            let (node, header) = (
                rig.routes.config().node(0).listen,
                Header::new(kind::FRAME, 0),
            );
            for len in 1200..1300 {
                ip::packets(
                    rig.router,
                    rig.client,
                    &vec![7; len],
                    1280,
                    1,
                    |head, body| {
                        let payload = [header.as_bytes(), head, body].concat();
                        let (action, out) = rig.run(&frame(node, rig.router, &[], &payload));
                        assert_eq!(
                            (action, &out[14..]),
                            (super::TX, &[head, body].concat()[..])
                        );
                    },
                );
            }
        },
    );
}
