//! The names that are asked for, and their Data. A name ends in its index, which is also the
//! Interest's Nonce and every word of the content, so an answer can be checked by itself.

use std::net::SocketAddr;

use ndn::{Data, DataBuilder, InterestBuilder, Name};
use router_common::ethernet::{ETHERNET_BYTES, UdpFrame};
use router_common::ip::datagram_overhead;

const GENERIC: u32 = 8;
pub(crate) const NAME_BYTES: usize = 64;

/// A name of `len` bytes, 12 or more, that asks for `content_bytes`.
pub(crate) fn name(len: usize, content_bytes: u16, index: u32) -> Name {
    let padding = len - if len < 265 { 12 } else { 14 };
    let padded = Name::default().with(GENERIC, &vec![b'x'; padding]);
    padded
        .with(GENERIC, &content_bytes.to_be_bytes())
        .with(GENERIC, &index.to_be_bytes())
}

pub(crate) fn interest(len: usize, content_bytes: u16, index: u32) -> Vec<u8> {
    let builder = InterestBuilder {
        nonce: Some(index.to_be_bytes()),
        ..InterestBuilder::default()
    };
    builder.encode(&name(len, content_bytes, index))
}

/// The Data of one of these names.
pub(crate) fn data(name: &[u8]) -> Option<Vec<u8>> {
    let &[high, low, _, _, index @ ..] = name.last_chunk::<8>()?;
    let content = index.repeat(usize::from(u16::from_be_bytes([high, low])) / 4);
    let builder = DataBuilder {
        freshness_ms: Some(3_600_000),
        final_segment: None,
    };
    Some(builder.encode(&Name::from_bytes(name).ok()?, &content))
}

/// Any one Data packet, and where the index stands in it: in the name, and first and last in the
/// content.
pub(crate) fn sample(content_bytes: u16) -> (Vec<u8>, [usize; 3]) {
    let wire = data(name(NAME_BYTES, content_bytes, 0).as_bytes()).expect("the name is ours");
    let parsed = Data::parse(&wire).expect("the Data is ours");
    let span = |part: &[u8]| {
        let start = part.as_ptr().addr() - wire.as_ptr().addr();
        (start, start + part.len() - 4)
    };
    let (name, content) = (span(parsed.name), span(parsed.content));
    (wire, [name.1, content.0, content.1])
}

/// Ethernet, IPv4 and UDP.
pub(crate) const HEADERS_BYTES: usize = ETHERNET_BYTES + datagram_overhead(false);

/// An Ethernet frame around a datagram.
pub(crate) fn frame(
    macs: [[u8; 6]; 2],
    from: SocketAddr,
    to: SocketAddr,
    payload: &[u8],
) -> Vec<u8> {
    let frame = UdpFrame {
        macs,
        vlan: 0,
        from,
        to,
        payload: [payload, &[]],
    };
    let mut bytes = vec![0; frame.frame_bytes()];
    frame.write(&mut bytes);
    bytes
}
