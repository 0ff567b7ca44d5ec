//! Sorts out what arrives at a shard: who sent it, and which face or check it is for.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use cache_node::Core;
use cache_store::PREFETCHED;
use cluster::{Sender, canonical};
use ndn::Malformed;
use router_common::header::{Header, MAGIC, kind};
use router_common::tunnel::stage;
use router_common::{Span, packet};

use super::gate;
use crate::applications::StreamPacket;
use crate::audit::{Auditor, probe, trial};
use crate::batch::Batch;
use crate::counters::{Counter, Outcome};
use crate::face::{FaceSet, Received, member, origin, steered, stream, udp};
use crate::forwarder::Forwarder;
use crate::mailbox::Message;
use crate::shard_handle::Shards;
use crate::transport::{Arrival, Inbox, Sockets, Transport};

/// The name in a client's request, steered or not.
fn name_asked(datagram: &[u8]) -> Option<&[u8]> {
    let bytes = Header::split(datagram).map_or(datagram, |(_, body)| body);
    let whole = Span {
        start: 0,
        end: bytes.len(),
    };
    Some(packet::request(bytes, whole).ok()?.name.of(bytes))
}

pub(super) struct Demux<'a> {
    pub(super) forwarder: Forwarder<FaceSet>,
    auditor: Auditor<'a>,
    core: &'a Core,
    shards: &'a Shards,
    /// Room for a datagram whose seal is taken off.
    opened: Vec<u8>,
}

impl<'a> Demux<'a> {
    pub(super) fn new(
        core: &'a Arc<Core>,
        shards: &'a Shards,
        forwarder: Forwarder<FaceSet>,
    ) -> Self {
        Self {
            forwarder,
            auditor: Auditor::new(shards),
            core,
            shards,
            opened: Vec::new(),
        }
    }

    #[inline]
    pub(super) fn transport(&mut self) -> &mut Transport {
        &mut self.forwarder.faces().transport
    }

    pub(super) fn receive_all(&mut self, batch: &Batch<'_>, inbox: &Inbox) {
        let mut opened = std::mem::take(&mut self.opened);
        for group in inbox.groups(PREFETCHED) {
            if group.len() > 2 {
                let names = group.clone().filter_map(|(_, bytes)| name_asked(bytes));
                self.forwarder.prefetch(names);
            }
            for (arrival, bytes) in group {
                let admitted = gate::admit(self.core.sealer(), batch, arrival, bytes, &mut opened);
                let receive = |bytes| self.receive(batch, arrival, bytes);
                if let Err(reason) = admitted.and_then(|bytes| bytes.map_or(Ok(()), receive)) {
                    batch.count(reason);
                }
            }
        }
        self.opened = opened;
    }

    pub(super) fn take_message(&mut self, batch: &Batch<'_>, message: Message) {
        let (transport, mut outcome) = (&mut self.forwarder.faces().transport, Ok(()));
        match message {
            Message::Task(task) => self.forwarder.run(batch, task),
            Message::Datagram(arrival, bytes) => outcome = self.receive(batch, arrival, &bytes),
            Message::Stream(packet) => outcome = self.receive_from_stream(batch, packet),
            Message::Audit(audit) => outcome = self.auditor.add_to(transport, batch, audit),
            Message::TestXsk(witness) => Auditor::test_xsk(transport, batch, witness),
        }
        if let Err(reason) = outcome {
            batch.count(reason);
        }
    }

    /// Of the shards that are given a packet, the last counts it if none had a use for it.
    fn receive_from_stream(&mut self, batch: &Batch<'_>, packet: Arc<StreamPacket>) -> Outcome {
        let received = stream::receive(&packet);
        let outcome = received.and_then(|mut one| self.forwarder.receive(batch, &mut one));
        packet.is_taken.fetch_or(outcome.is_ok(), Relaxed);
        match Arc::into_inner(packet).map(|last| last.is_taken.into_inner()) {
            Some(false) => outcome,
            _ => Ok(()),
        }
    }

    #[inline]
    fn receive(&mut self, batch: &Batch<'_>, arrival: Arrival, bytes: &[u8]) -> Outcome {
        let (faces, whole) = (self.forwarder.faces(), &mut Vec::new());
        let mut received = if arrival.socket != Sockets::LISTENER {
            origin::receive(faces, batch, canonical(arrival.from), bytes, whole)
        } else if bytes.first() == Some(&MAGIC) {
            self.receive_from_member(batch, arrival, bytes, whole)
        } else {
            udp::receive(faces, batch, arrival, bytes, whole)
        };
        match &mut received {
            Ok(Some(packet)) => self.forwarder.receive(batch, packet),
            Ok(None) => Ok(()),
            Err(reason) => trial::end(self.transport(), batch, arrival, bytes).ok_or(*reason),
        }
    }

    #[inline]
    fn receive_from_member<'b>(
        &mut self,
        batch: &Batch<'_>,
        arrival: Arrival,
        bytes: &'b [u8],
        whole: &'b mut Vec<u8>,
    ) -> Received<'b> {
        let (snapshot, from, faces) = (batch.snapshot, arrival.from, self.forwarder.faces());
        let sender = batch.member(canonical(from))?;
        let (header, body) = Header::split(bytes).ok_or(Malformed)?;
        let transport = &mut faces.transport;
        match (header.kind, sender) {
            (kind::REQUEST | kind::SPREAD, Sender::Router(router)) => {
                let received = steered::receive(faces, batch, router, header, body, whole);
                let is_from_kernel =
                    from.port() != snapshot.config().routers[router].member_address().port();
                // The router has let this client in, so a refusal means that the header was spoilt.
                if is_from_kernel && !matches!(received, Err(Counter::NotAllowed)) {
                    self.auditor.count_arrival(router);
                }
                return received;
            }
            (kind::SEGMENT, _) | (kind::CLAIM, Sender::Node(_)) => {
                let tunnel = self.core.tunnel().ok_or(Malformed)?;
                tunnel.receive(canonical(from), bytes).ok_or(Malformed)?;
                if let (Sender::Router(router), stage::STEERED) = (sender, header.stage()) {
                    self.auditor.count_arrival(router);
                }
            }
            (kind::PEER, _) => {
                let shard_key = u16::from_be_bytes(header.shard_key);
                let Some(owner) = self.forwarder.other_owner(shard_key) else {
                    return member::receive(batch, canonical(from), header, body);
                };
                (self.shards).post(owner, Message::Datagram(arrival, bytes.to_vec()))?;
            }
            // The answer to a request that this node's own client made, and that it delegated.
            (kind::REPLY, Sender::Node(_)) if snapshot.members.allows(header.client().ip()) => {
                transport.send(header.client(), &[body]);
            }
            (kind::PROBE, _) => {
                let witness =
                    probe::answer(transport, batch, self.core.lifecycle(), sender, from, body);
                witness.inspect(|&witness| self.auditor.note_witness(witness));
            }
            (kind::PROBE_ACK, Sender::Node(node)) => {
                self.core.take_probe_answer(snapshot, node, body);
            }
            (kind::INVALIDATIONS, Sender::Node(_)) => {
                let invalidations = self.core.invalidations().ok_or(Malformed)?;
                if !invalidations.receive(canonical(from), body) {
                    return Err(Counter::Malformed);
                }
            }
            (kind::PREFIXES, Sender::Node(_)) => {
                let reply =
                    |bytes: &[u8]| transport.send_to_member(from, &[header.as_bytes(), bytes]);
                (batch.applications.rib).receive(canonical(from), body, batch.now, reply)?;
            }
            (kind::AUDIT, Sender::Router(router)) => {
                let segments = self
                    .core
                    .tunnel()
                    .map_or(0, |tunnel| tunnel.arrivals(from.ip()));
                self.auditor.start(batch, router, header, body, segments)?;
            }
            (kind::ECHO, _) => self.auditor.take_echo(transport, batch, body)?,
            (kind::TRIAL, Sender::Router(router)) => trial::start(transport, batch, router, body)?,
            _ => return Err(Counter::Malformed),
        }
        Ok(None)
    }
}
