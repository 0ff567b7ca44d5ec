//! Sorts out what arrives: who sent it, whether they may, and what it is.

use std::net::SocketAddr;
use std::time::Instant;

use cache_policy::strategy::Note;
use cache_store::PREFETCHED;
use cluster::Sender;
use ndn::link::LpPacket;
use ndn::{Data, Interest, Malformed, Reassembler, ReassemblyError};
use router_common::envelope::{Envelope, op};
use router_common::header::{Header, MAGIC, kind};
use router_common::tlv::kind::DATA;
use router_common::{Span, hash, packet};

use super::asker::{Asker, Requester, Role};
use super::mailbox::Letter;
use super::reply::Content;
use super::shard::{Moment, Outcome, Shard};
use super::sockets::Sockets;
use crate::io::{Arrival, Inbox};
use crate::{Counter, NDN_NAMESPACE};

impl From<Malformed> for Counter {
    fn from(_: Malformed) -> Self {
        Self::Malformed
    }
}

impl From<ReassemblyError> for Counter {
    fn from(_: ReassemblyError) -> Self {
        Self::BadFragment
    }
}

/// A socket that takes both IP versions shows IPv4 senders as mapped.
fn canonical(address: SocketAddr) -> SocketAddr {
    SocketAddr::new(address.ip().to_canonical(), address.port())
}

/// The name in a client's request, steered or not.
fn name_asked(datagram: &[u8]) -> Option<&[u8]> {
    let bytes = Header::split(datagram).map_or(datagram, |(_, body)| body);
    let request = packet::request(
        bytes,
        Span {
            start: 0,
            end: bytes.len(),
        },
    );
    Some(request.ok()?.name.of(bytes))
}

/// The frame of a datagram. A link fragment has none until it completes a packet, which is then
/// kept in `whole`.
#[inline]
fn whole_frame<'a>(
    pieces: &mut Reassembler,
    from: SocketAddr,
    datagram: &'a [u8],
    now: Instant,
    whole: &'a mut Vec<u8>,
) -> Result<Option<LpPacket<'a>>, Counter> {
    let frame = LpPacket::parse(datagram)?;
    if frame.fragment.is_none() {
        return Ok(Some(frame));
    }
    let Some(reassembled) = pieces.add(from, &frame, now)? else {
        return Ok(None);
    };
    *whole = reassembled;
    Ok(Some(LpPacket::parse(whole)?))
}

impl Shard {
    pub(super) fn receive_all(&mut self, moment: &Moment<'_>, inbox: &Inbox) {
        for group in inbox.groups(PREFETCHED) {
            if let Some(store) = self.core.store().filter(|_| group.len() > 2) {
                store.prefetch(
                    NDN_NAMESPACE,
                    group.clone().filter_map(|(_, bytes)| name_asked(bytes)),
                );
            }
            for (arrival, bytes) in group {
                self.receive(moment, arrival, bytes);
            }
        }
    }

    #[inline]
    pub(super) fn receive(&mut self, moment: &Moment<'_>, arrival: Arrival, bytes: &[u8]) {
        let Arrival {
            socket,
            from,
            local,
        } = arrival;
        let outcome = if socket != Sockets::LISTENER {
            self.origin_datagram(moment, canonical(from), bytes)
        } else if bytes.first() == Some(&MAGIC) {
            self.member_datagram(moment, arrival, bytes)
        } else {
            let asker = Asker::new(
                Requester::Client {
                    address: from,
                    local,
                },
                Note::default(),
                Role::Entry,
            );
            self.client_datagram(moment, from, asker, bytes)
                .or_else(|reason| self.end_trial(moment, from, bytes).ok_or(reason))
        };
        if let Err(reason) = outcome {
            self.count(reason);
        }
    }

    #[inline]
    fn client_datagram(
        &mut self,
        moment: &Moment<'_>,
        client: SocketAddr,
        mut asker: Asker,
        bytes: &[u8],
    ) -> Outcome {
        if !moment.snapshot.members.admits(client.ip(), bytes) {
            return Err(Counter::NotAllowed);
        }
        let (pieces, whole) = (&mut self.client_pieces, &mut Vec::new());
        let Some(frame) = whole_frame(pieces, client, bytes, moment.now, whole)? else {
            return Ok(());
        };
        match frame.payload.first() {
            None => return Err(Counter::Idle),
            Some(&first) if first == DATA as u8 || frame.headers.nack.is_some() => {
                return Err(Counter::Unsolicited);
            }
            Some(_) => {}
        }
        asker.token = frame.headers.token;
        self.admit(moment, asker, frame.payload, Some(Counter::Requests))
    }

    #[inline]
    fn admit(
        &mut self,
        moment: &Moment<'_>,
        mut asker: Asker,
        packet: &[u8],
        counter: Option<Counter>,
    ) -> Outcome {
        let interest = Interest::parse(packet)?;
        if interest.hop_limit == Some(0) {
            return Err(Counter::HopLimit);
        }
        if ndn::name::is_localhost(interest.name) {
            return Err(Counter::Localhost);
        }
        counter.inspect(|&counter| self.count(counter));
        asker.hash = hash::of_bytes(interest.name, moment.snapshot.config().seed);
        asker.nonce = interest
            .nonce
            .unwrap_or_else(|| fastrand::u32(..).to_ne_bytes());
        self.request(moment, &interest, asker);
        Ok(())
    }

    #[inline]
    fn member_datagram(&mut self, moment: &Moment<'_>, arrival: Arrival, bytes: &[u8]) -> Outcome {
        let (snapshot, from) = (moment.snapshot, arrival.from);
        let sender = snapshot
            .members
            .sender(canonical(from))
            .ok_or(Counter::NotAMember)?;
        let (header, body) = Header::split(bytes).ok_or(Malformed)?;
        match (header.kind, sender) {
            (kind::REQUEST | kind::SPREAD, Sender::Router(index)) => {
                let config = snapshot.config();
                let router = &config.routers[index];
                let (note, role) = if config.steers_to_home() {
                    let ingress = router
                        .node
                        .as_deref()
                        .and_then(|name| snapshot.routes().id(name));
                    let role = if header.kind == kind::SPREAD {
                        Role::Spread
                    } else {
                        Role::Chosen
                    };
                    (Note::steered(ingress.unwrap_or(u16::MAX)), role)
                } else {
                    (Note::default(), Role::Entry)
                };
                let front = router.member_address();
                let requester = Requester::Steered {
                    front,
                    header: *header,
                };
                let asker = Asker::new(requester, note, role);
                let outcome = self.client_datagram(moment, header.client(), asker, body);
                // The router has let this client in, so a refusal means that the header was spoilt.
                if from.port() != front.port() && outcome != Err(Counter::NotAllowed) {
                    self.count_arrival(index);
                }
                return outcome;
            }
            (kind::PEER, _) => {
                let owner = usize::from(u16::from_be_bytes(header.shard_key)) % self.ports.len();
                if owner == self.index {
                    return self.envelope(moment, from, header, body);
                } else if !self.ports[owner]
                    .mailbox
                    .post(Letter::Datagram(arrival, bytes.to_vec()))
                {
                    return Err(Counter::QueueFull);
                }
            }
            // The answer to a request that this node's own client made, and that it handed over.
            (kind::REPLY, Sender::Node(_)) if snapshot.members.allows(header.client().ip()) => {
                self.outbox
                    .push_parts(self.sockets.to(header.client()), &[body]);
            }
            (kind::PROBE, _) => self.answer_probe(moment, sender, from, body),
            (kind::AUDIT, Sender::Router(index)) => self.take_audit(moment, index, header, body)?,
            (kind::TRIAL, Sender::Router(index)) => self.start_trial(moment, index, body)?,
            (kind::ECHO, _) => self.take_echo(moment, body)?,
            (kind::PROBE_ACK, Sender::Node(node)) => {
                if snapshot.routes().is_up(node) != snapshot.answers.record(node, body) {
                    self.presence.wake_monitor();
                }
            }
            _ => return Err(Counter::Malformed),
        }
        Ok(())
    }

    fn envelope(
        &mut self,
        moment: &Moment<'_>,
        from: SocketAddr,
        header: &Header,
        body: &[u8],
    ) -> Outcome {
        let (envelope, packet) = Envelope::split(body).ok_or(Malformed)?;
        let (ticket, number) = (
            u64::from_be_bytes(envelope.ticket),
            u64::from_be_bytes(envelope.number),
        );
        let content = || {
            let data = Data::parse(packet)?;
            let note = Note::from_bytes(&envelope.note).ok_or(Malformed)?;
            let content = Content {
                data,
                fresh_ms: number.min(data.freshness_ms),
                no_cache: envelope.no_cache != 0,
            };
            Ok::<_, Malformed>((content, note))
        };
        match envelope.op {
            op::REQUEST | op::PEEK => {
                let (asker, member) = Asker::from_wire(from, header, envelope).ok_or(Malformed)?;
                let members = &moment.snapshot.members;
                members.sender(member).ok_or(Counter::NotAMember)?;
                if asker
                    .requester
                    .client()
                    .is_some_and(|client| !members.admits(client.ip(), packet))
                {
                    return Err(Counter::NotAllowed);
                }
                self.admit(
                    moment,
                    asker,
                    packet,
                    (envelope.op == op::REQUEST).then_some(Counter::MemberRequests),
                )
            }
            op::DATA => {
                let (content, note) = content()?;
                self.member_data(moment, ticket, &content, note)
            }
            op::TRANSFER => {
                let (content, note) = content()?;
                self.take_transfer(moment, u64::from_be_bytes(envelope.hash), &content, note);
                Ok(())
            }
            op::NACK => self.member_refused(moment, ticket, Some(number)),
            op::ABSENT => self.member_refused(moment, ticket, None),
            _ => Err(Counter::Malformed),
        }
    }

    fn origin_datagram(&mut self, moment: &Moment<'_>, from: SocketAddr, bytes: &[u8]) -> Outcome {
        if !moment.snapshot.origins.has(from) {
            return Err(Counter::Unsolicited);
        }
        let (pieces, whole) = (&mut self.origin_pieces, &mut Vec::new());
        let Some(frame) = whole_frame(pieces, from, bytes, moment.now, whole)? else {
            return Ok(());
        };
        if frame.payload.is_empty() {
            return Err(Counter::Idle);
        }
        if let Some(reason) = frame.headers.nack {
            return self.origin_nack(moment, from, &Interest::parse(frame.payload)?, reason);
        }
        let data = Data::parse(frame.payload)?;
        self.origin_data(
            moment,
            from,
            &Content {
                data,
                fresh_ms: data.freshness_ms,
                no_cache: frame.headers.no_cache,
            },
        )
    }
}
