//! An origin, which speaks UDP and sends only Data and Nacks.

use std::net::SocketAddr;

use ndn::link::{self, LpPacket};

use super::{FaceSet, Received};
use crate::batch::Batch;
use crate::counters::Counter;
use crate::packet::Incoming;
use crate::table::fib::NextHop;

pub(crate) fn receive<'a>(
    faces: &mut FaceSet,
    batch: &Batch<'_>,
    origin: SocketAddr,
    datagram: &'a [u8],
    whole: &'a mut Vec<u8>,
) -> Received<'a> {
    if !batch.fib.has_origin(origin) {
        return Err(Counter::Unsolicited);
    }
    let mut received = LpPacket::parse(datagram)?;
    if let Some(sequence) = received.tx_sequence {
        faces.transport.send_to_origin(origin, &link::ack(sequence));
    }
    if !(faces.origin_links).reassemble(batch.now, origin, &mut received, whole)? {
        return Ok(None);
    }
    Incoming::answer(NextHop::Origin(origin), &received.headers, received.payload).map(Some)
}
