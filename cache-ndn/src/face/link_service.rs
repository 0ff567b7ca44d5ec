//! `NDNLPv2` between this node and its clients and origins: link headers, and link fragments.

use std::net::SocketAddr;

use ndn::Reassembler;
use ndn::link::{Headers, LpPacket, PitToken};
use router_common::tlv::kind::DATA;

use crate::batch::Batch;
use crate::counters::{Counter, Outcome};
use crate::packet::{Payload, Reply};
use crate::transport::link_sequence;

/// The most that link headers add to a whole packet.
pub(super) const MAX_HEAD_BYTES: usize = 64;

#[derive(Default)]
pub(super) struct LinkService {
    reassembler: Reassembler,
}

impl LinkService {
    /// Says whether `packet` is now whole. A link fragment that completes one is replaced by it, whose
    /// bytes are then kept in `whole`. In place, since moving a packet shows in a hit's cost.
    #[inline]
    pub(super) fn reassemble<'a>(
        &mut self,
        batch: &Batch<'_>,
        from: SocketAddr,
        packet: &mut LpPacket<'a>,
        whole: &'a mut Vec<u8>,
    ) -> Outcome<bool> {
        if packet.fragment.is_some() {
            let Some(reassembled) = self.reassembler.add(from, packet, batch.now)? else {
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

    /// The Interest in a client's datagram, and its token. The client must be allowed.
    #[inline]
    pub(super) fn receive_interest<'a>(
        &mut self,
        batch: &Batch<'_>,
        client: SocketAddr,
        datagram: &'a [u8],
        whole: &'a mut Vec<u8>,
    ) -> Outcome<Option<(&'a [u8], PitToken)>> {
        if !batch.snapshot.members.admits(client.ip(), datagram) {
            return Err(Counter::NotAllowed);
        }
        let mut parsed = LpPacket::parse(datagram);
        let packet = parsed.as_mut().map_err(|_| Counter::Malformed)?;
        if !self.reassemble(batch, client, packet, whole)? {
            return Ok(None);
        }
        if packet.payload.first() == Some(&(DATA as u8)) || packet.headers.nack.is_some() {
            return Err(Counter::Unsolicited);
        }
        Ok(Some((packet.payload, packet.headers.token)))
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
        congestion_mark: false,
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
