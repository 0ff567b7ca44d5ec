//! `NDNLPv2` between this node and its clients and origins: link headers, fragments and acknowledgements.

use std::net::SocketAddr;
use std::time::Instant;

use ndn::Reassembler;
use ndn::link::{self, Headers, LpPacket, PitToken};
use router_common::tlv::kind::DATA;

use super::{AnyFace, Received};
use crate::batch::Batch;
use crate::counters::{Counter, Outcome};
use crate::packet::{Incoming, Payload, Reply};
use crate::request::Request;
use crate::transport::{Transport, link_sequence};

/// The most that link headers add to a whole packet.
pub(super) const MAX_HEAD_BYTES: usize = 64;

#[derive(Default)]
pub(crate) struct LinkService {
    reassembler: Reassembler,
}

impl LinkService {
    /// For a connection, which keeps fragments in order.
    pub(crate) fn for_one_peer() -> Self {
        Self {
            reassembler: Reassembler::holding(4),
        }
    }

    /// Says whether `packet` is now whole. A link fragment that completes one is replaced by it, whose
    /// bytes are then kept in `whole`. In place, since moving a packet shows in a hit's cost.
    #[inline]
    pub(crate) fn reassemble<'a>(
        &mut self,
        now: Instant,
        from: SocketAddr,
        packet: &mut LpPacket<'a>,
        whole: &'a mut Vec<u8>,
    ) -> Outcome<bool> {
        if packet.fragment.is_some() {
            let Some(reassembled) = self.reassembler.add(from, packet, now)? else {
                return Ok(false);
            };
            *whole = reassembled;
            *packet = LpPacket::parse(whole)?;
        }
        if packet.payload.is_empty() {
            return Err(Counter::Idle);
        }
        Ok(true)
    }

    /// The Interest in the datagram of a client that is allowed, which is acknowledged if it asks.
    #[inline]
    pub(super) fn receive_interest<'a>(
        &mut self,
        transport: &mut Transport,
        batch: &Batch<'_>,
        (client, mut request): (SocketAddr, Request<AnyFace>),
        datagram: &'a [u8],
        whole: &'a mut Vec<u8>,
    ) -> Received<'a> {
        let mut parsed = LpPacket::parse(datagram);
        let packet = parsed.as_mut().map_err(|_| Counter::Malformed)?;
        if let Some(sequence) = packet.tx_sequence {
            (request.downstream.face()).send(transport, batch, &request, Reply::Ack(sequence));
        }
        if !self.reassemble(batch.now, client, packet, whole)? {
            return Ok(None);
        }
        if packet.payload.first() == Some(&(DATA as u8)) || packet.headers.nack.is_some() {
            return Err(Counter::Unsolicited);
        }
        request.token = packet.headers.token;
        request.congestion_mark = packet.headers.congestion_mark;
        Ok(Some(Incoming::Interest {
            wire: packet.payload,
            request,
            is_from_member: false,
        }))
    }
}

/// A client's reply and its link headers.
#[inline]
pub(super) fn headers_for(token: PitToken, reply: Reply<'_>) -> Option<(Headers, Payload<'_>)> {
    let (nack, no_cache, is_marked, payload) = match reply {
        Reply::Data(data) => (None, data.no_cache, data.congestion_mark, data.payload),
        Reply::Nack { interest, nack } => {
            let payload = Payload::Borrowed(interest);
            (Some(nack.reason), false, nack.congestion_mark, payload)
        }
        Reply::Absent | Reply::Ack(_) => return None,
    };
    let mut headers = Headers {
        token,
        nack,
        no_cache,
        congestion_mark: false,
    };
    headers.congestion_mark = is_marked && headers.has_room_beside(payload.bytes());
    Some((headers, payload))
}

/// The size of link fragments that the cluster file asks for.
#[inline]
pub(super) fn link_mtu(batch: &Batch<'_>) -> usize {
    (batch.snapshot.config().link_mtu).map_or(usize::MAX, usize::from)
}

/// Gives `send` a client's reply with its link headers, or each link fragment if `mtu` needs it.
#[inline]
pub(super) fn encode(
    batch: &Batch<'_>,
    token: PitToken,
    reply: Reply<'_>,
    mtu: usize,
    mut send: impl FnMut(&Headers, Payload<'_>),
) {
    if let Reply::Ack(sequence) = reply {
        return send(&Headers::default(), Payload::Borrowed(&link::ack(sequence)));
    }
    let Some((headers, payload)) = headers_for(token, reply) else {
        return;
    };
    if payload.bytes().len() + MAX_HEAD_BYTES <= mtu {
        return send(&headers, payload);
    }
    let sequence = link_sequence(batch.snapshot.me());
    for fragment in headers.fragments(payload.bytes(), mtu, sequence) {
        send(&Headers::default(), Payload::Borrowed(&fragment));
    }
}
