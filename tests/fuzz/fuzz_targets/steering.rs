//! The router reads the same name and token in a datagram as the node that it steers it to, whether
//! that came by UDP or on plain Ethernet.
#![no_main]

use ndn::Interest;
use ndn::link::LpPacket;
use router_common::envelope::Envelope;
use router_common::ethernet::Mac;
use router_common::header::{Header, kind};
use router_common::ndn_ethernet::{self, GROUP};
use router_common::reason::Reason;
use router_common::{Span, hash, packet};

fn check_request(datagram: &[u8]) {
    let whole = Span {
        start: 0,
        end: datagram.len(),
    };
    let at_node = LpPacket::parse(datagram)
        .ok()
        .filter(|frame| frame.fragment.is_none() && frame.headers.nack.is_none())
        .and_then(|frame| Some((frame, Interest::parse(frame.payload).ok()?)));
    match (packet::request(datagram, whole), at_node) {
        (Ok(request), at_node) => {
            let name = request.name.of(datagram);
            let hashed = hash::of_span(datagram, request.name, 1);
            assert_eq!(hashed, Some(hash::of_bytes(name, 1)));
            if let Some((frame, interest)) = at_node {
                assert_eq!(name, interest.name);
                assert_eq!(request.has_digest, interest.digest.is_some());
                assert_eq!(request.token.of(datagram), frame.headers.token.as_bytes());
                assert!(request.wants_ack || frame.tx_sequence.is_none());
            }
        }
        // The slow path takes these.
        (Err(Reason::LinkFragment), _) | (Err(_), None) => {}
        (Err(reason), Some(_)) => panic!("a node would serve what the router drops as {reason:?}"),
    }
}

const ROUTER: [u8; 6] = [2, 0, 0, 0, 0, 2];

fn check_frame(frame: &[u8]) {
    let Ok((station, start)) = ndn_ethernet::sender(frame, Mac::of(&ROUTER)) else {
        return;
    };
    let (to, from) = (&frame[..6], &frame[6..12]);
    assert!((to == ROUTER || to == GROUP) && from != ROUTER && from[0] & 1 == 0);
    assert_eq!(frame[start - 2..start], [0x86, 0x24]);
    let header = station.named_in(Header::new(kind::REQUEST, 0), 1500);
    assert!(header.is_ethernet() && ndn_ethernet::may_answer(Mac::of(&header.client_mac)));
    assert_eq!(header.client_ip[8..], [from, &header.client_vlan].concat());
    assert_eq!(header.client_mac, if to == GROUP { to } else { from });
    let end = frame.len();
    if let Ok(span) = ndn_ethernet::packet(frame, Span { start, end }) {
        assert!(span.start == start && span.end <= end);
        assert_ne!(packet::request(frame, span), Err(Reason::TrailingBytes));
        check_request(span.of(frame));
    }
}

/// Whatever a router takes by UDP it finds again in a padded frame.
fn check_padding(datagram: &[u8]) {
    let frame = [&ROUTER[..], &[4; 6], &[0x86, 0x24], datagram, &[0xEE; 46]].concat();
    check_frame(&frame);
    let (start, end) = (14, frame.len());
    let sent = Span {
        start,
        end: start + datagram.len(),
    };
    if packet::request(&frame[..], sent).is_ok() {
        assert_eq!(
            ndn_ethernet::packet(&frame[..], Span { start, end }),
            Ok(sent)
        );
    }
}

libfuzzer_sys::fuzz_target!(|datagram: &[u8]| {
    check_request(datagram);
    check_frame(datagram);
    check_frame(&[&GROUP, datagram].concat());
    check_padding(datagram);
    if let Some((header, rest)) = Header::split(datagram) {
        assert_eq!(header.with_client(header.client()), *header);
        check_request(rest);
        if let Some((envelope, packet)) = Envelope::split(rest) {
            assert_eq!([envelope.as_bytes(), packet].concat(), rest);
        }
    }
});
