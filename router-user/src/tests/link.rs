//! The link headers that NFD sends, and who acknowledges them.

use ndn::link;
use router_common::header::Header;
use router_common::reason::Reason;
use testkit::name;

use super::{Rig, interest};
use crate::slow_path::Outboxes;

type Field<'a> = (u16, &'a [u8]);

const SEQUENCE: Field<'_> = (81, &[0xFF; 8]);
const TOKEN: Field<'_> = (98, &[7; 8]);
const CONGESTION_MARK: Field<'_> = (832, &[1]);
pub(super) const ACK: Field<'_> = (836, &[3; 8]);
pub(super) const TX_SEQUENCE: Field<'_> = (840, &[4; 8]);

pub(super) fn element(kind: u16, value: &[u8]) -> Vec<u8> {
    let number = |number: u16| match number {
        ..253 => vec![number as u8],
        _ => [&[253][..], &number.to_be_bytes()].concat(),
    };
    [number(kind), number(value.len() as u16), value.to_vec()].concat()
}

/// An idle packet, if `fragment` is empty.
pub(super) fn lp_packet(headers: &[Field<'_>], fragment: &[u8]) -> Vec<u8> {
    let fragment = (!fragment.is_empty()).then_some((80, fragment));
    let fields = headers.iter().copied().chain(fragment);
    let fields: Vec<_> = fields
        .flat_map(|(kind, value)| element(kind, value))
        .collect();
    element(100, &fields)
}

#[test]
fn a_hot_interest_that_wants_an_ack_is_steered_with_all_its_headers() {
    Rig::each(
        |config, _| config.routers[0].hot_entries = Some(4),
        |rig| {
            let packet = interest(&name("/hot"));
            rig.hold(&name("/hot"), b"data", u64::MAX);
            let all = [SEQUENCE, TOKEN, CONGESTION_MARK, ACK, ACK, ACK, TX_SEQUENCE];
            assert!(rig.is_answered(&lp_packet(&all[..6], &packet)));
            for headers in [&all[..], &[TX_SEQUENCE], &[TX_SEQUENCE, ACK]] {
                let datagram = lp_packet(headers, &packet);
                assert_eq!(rig.sends(&rig.request(&datagram)).steered().1, datagram);
            }
        },
    );
}

#[test]
fn the_slow_path_acknowledges_just_what_it_takes_the_headers_off() {
    Rig::each(
        |_, _| (),
        |rig| {
            let (slow_path, steering) = rig.slow_path();
            let handle = |headers: &[Field<'_>], fragment: &[u8]| {
                let (datagram, mut outbox) = (lp_packet(headers, fragment), Outboxes::default());
                let outcome = slow_path.handle(&steering, rig.client, &datagram, &mut outbox);
                let steered = outbox.members.only();
                let steered = steered.map(|(_, sent)| Header::split(&sent).unwrap().1.to_vec());
                (outcome, outbox.clients.only(), steered)
            };
            let ack = |byte| Some((rig.client, link::ack([byte; 8])));
            let (packet, steered) = (interest(&name("/a")), Ok(Reason::Steered));
            let whole = Some(packet.clone());
            let first = [SEQUENCE, (82, &[0]), (83, &[2]), TX_SEQUENCE];
            let second: [Field<'_>; 4] = [(81, &[0; 8]), (82, &[1]), (83, &[2]), (840, &[5; 8])];
            assert_eq!(
                handle(&first, &packet[..5]),
                (Err(Reason::LinkFragment), ack(4), None)
            );
            assert_eq!(
                handle(&second, &packet[5..]),
                (steered, ack(5), whole.clone())
            );
            assert_eq!(
                handle(&[(83, &[1]), TX_SEQUENCE], &packet),
                (steered, ack(4), whole.clone())
            );
            assert_eq!(handle(&[(83, &[1])], &packet), (steered, None, whole));
            assert_eq!(
                handle(&[TX_SEQUENCE], &packet),
                (steered, None, Some(lp_packet(&[TX_SEQUENCE], &packet)))
            );
            assert_eq!(
                handle(&[SEQUENCE, (82, &[2]), (83, &[2]), TX_SEQUENCE], &packet),
                (Err(Reason::Malformed), None, None)
            );
        },
    );
}
