//! The datagrams that the tunnel sends.

use std::net::SocketAddr;

use router_common::header::{HEADER_BYTES, Header, kind};
use router_common::tcp::{Flow, flag};
use router_common::tunnel::{Claim, stage};

/// A wrapped segment with `change` made to its header.
pub(crate) fn rewrapped(datagram: &[u8], change: impl FnOnce(Header) -> Header) -> Vec<u8> {
    let (header, packet) = datagram.split_at(HEADER_BYTES);
    [change(*bytemuck::from_bytes(header)).as_bytes(), packet].concat()
}

/// Asks a node whether the connection is its own. It is a segment, so that the node's kernel looks
/// it up, and so finds one that its server has closed but that is still sending.
pub(crate) fn question(flow: &Flow, asker: SocketAddr) -> Vec<u8> {
    let header = Header::of_segment(stage::SOUGHT, false, flow.hash(0)).with_client(asker);
    let mut datagram = header.as_bytes().to_vec();
    flow.bare_segment(flag::ACK, 0, |part| datagram.extend_from_slice(part));
    datagram
}

pub(crate) fn claim(flow: Flow, is_own: bool) -> Vec<u8> {
    let claim = Claim {
        flow,
        is_own: is_own.into(),
    };
    [
        Header::new(kind::CLAIM, 0).as_bytes(),
        bytemuck::bytes_of(&claim),
    ]
    .concat()
}
