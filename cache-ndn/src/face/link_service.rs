//! `NDNLPv2` between this node and its clients and origins: link headers, and link fragments.

use std::net::SocketAddr;

use ndn::Reassembler;
use ndn::link::{Headers, LpPacket, PitToken};
use router_common::tlv::kind::DATA;

use crate::batch::Batch;
use crate::counters::{Counter, Outcome};
use crate::packet::{Incoming, Payload, Reply};
use crate::request::Request;
use crate::transport::link_sequence;

/// The most that link headers add to a whole packet.
pub(super) const MAX_HEAD_BYTES: usize = 64;

#[derive(Default)]
pub(super) struct LinkService {
    reassembler: Reassembler,
}

impl LinkService {
    /// The packet in a datagram. A link fragment has none until it completes one, which is then kept
    /// in `whole`.
    #[inline]
    pub(super) fn receive<'a>(
        &mut self,
        batch: &Batch<'_>,
        from: SocketAddr,
        datagram: &'a [u8],
        whole: &'a mut Vec<u8>,
    ) -> Outcome<Option<LpPacket<'a>>> {
        let mut packet = LpPacket::parse(datagram)?;
        if packet.fragment.is_some() {
            let Some(reassembled) = self.reassembler.add(from, &packet, batch.now)? else {
                return Ok(None);
            };
            *whole = reassembled;
            packet = LpPacket::parse(whole)?;
        }
        if packet.payload.is_empty() {
            return Err(Counter::Idle);
        }
        Ok(Some(packet))
    }

    /// The same from a client, who must be allowed, and may send only Interests.
    #[inline]
    pub(super) fn receive_interest<'a, D>(
        &mut self,
        batch: &Batch<'_>,
        client: SocketAddr,
        request: Request<D>,
        datagram: &'a [u8],
        whole: &'a mut Vec<u8>,
    ) -> Outcome<Option<Incoming<'a, D>>> {
        if !batch.snapshot.members.admits(client.ip(), datagram) {
            return Err(Counter::NotAllowed);
        }
        let Some(LpPacket {
            headers, payload, ..
        }) = self.receive(batch, client, datagram, whole)?
        else {
            return Ok(None);
        };
        if payload.first() == Some(&(DATA as u8)) || headers.nack.is_some() {
            return Err(Counter::Unsolicited);
        }
        Ok(Some(Incoming::Interest {
            wire: payload,
            request: Request {
                token: headers.token,
                ..request
            },
            is_from_member: false,
        }))
    }
}

/// Gives `send` a client's reply with its link headers, or each link fragment if `link_mtu` needs it.
#[inline]
pub(super) fn encode(
    batch: &Batch<'_>,
    token: PitToken,
    reply: Reply<'_>,
    mut send: impl FnMut(&Headers, Payload<'_>),
) {
    let (nack, no_cache, payload) = match reply {
        Reply::Data(data) => (None, data.no_cache, data.payload),
        Reply::Nack { interest, reason } => (Some(reason), false, Payload::Borrowed(interest)),
        // Only members peek.
        Reply::Absent => return,
    };
    let headers = Headers {
        token,
        nack,
        no_cache,
    };
    match batch.snapshot.config().link_mtu.map(usize::from) {
        Some(mtu) if payload.bytes().len() + MAX_HEAD_BYTES > mtu => {
            let sequence = link_sequence(batch.snapshot.me());
            for fragment in headers.fragments(payload.bytes(), mtu, sequence) {
                send(&Headers::default(), Payload::Borrowed(&fragment));
            }
        }
        _ => send(&headers, payload),
    }
}
