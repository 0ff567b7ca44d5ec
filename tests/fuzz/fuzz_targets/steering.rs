//! The router reads the same name and token in a datagram as the node that it steers it to.
#![no_main]

use ndn::Interest;
use ndn::link::LpPacket;
use router_common::envelope::Envelope;
use router_common::header::Header;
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
            }
        }
        // The slow path takes these.
        (Err(Reason::LinkFragment), _) | (Err(_), None) => {}
        (Err(reason), Some(_)) => panic!("a node would serve what the router drops as {reason:?}"),
    }
}

libfuzzer_sys::fuzz_target!(|datagram: &[u8]| {
    check_request(datagram);
    if let Some((header, rest)) = Header::split(datagram) {
        assert_eq!(header.with_client(header.client()), *header);
        check_request(rest);
        if let Some((envelope, packet)) = Envelope::split(rest) {
            assert_eq!([envelope.as_bytes(), packet].concat(), rest);
        }
    }
});
