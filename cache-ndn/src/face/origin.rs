//! An origin, which speaks UDP and sends only Data and Nacks.

use std::net::SocketAddr;

use ndn::link::LpPacket;
use ndn::{Data, Interest};

use super::{FaceSet, Received};
use crate::batch::Batch;
use crate::counters::Counter;
use crate::packet::{Incoming, IncomingData};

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
    if !(faces.origin_links).reassemble(batch, origin, &mut received, whole)? {
        return Ok(None);
    }
    let LpPacket {
        headers, payload, ..
    } = received;
    if let Some(reason) = headers.nack {
        let interest = Interest::parse(payload)?;
        return Ok(Some(Incoming::OriginNack {
            origin,
            interest,
            reason,
        }));
    }
    let packet = Data::parse(payload)?;
    let data = IncomingData {
        packet,
        fresh_ms: packet.freshness_ms,
        no_cache: headers.no_cache,
    };
    Ok(Some(Incoming::OriginData { origin, data }))
}
