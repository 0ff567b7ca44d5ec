//! Takes what one connection has sent to the shards that own its names, or to management.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Instant;

use cache_node::{Latest, Snapshot};
use ndn::link::{self, Headers, LpPacket};
use ndn::management::Request;
use ndn::{Data, Interest, name};
use router_common::hash;
use router_common::header::shard_key;
use router_common::tlv::kind::DATA;

use super::Context;
use crate::applications::{Connection, StreamPacket};
use crate::counters::{Counter, Outcome};
use crate::face::link_service::LinkService;
use crate::mailbox::Message;
use crate::management::Session;

/// An open face. Dropping it closes the face, and its routes go.
pub(super) struct Ingress {
    context: Arc<Context>,
    connection: Arc<Connection>,
    /// The peer's address, if `allow` must cover it.
    client: Option<IpAddr>,
    snapshot: Latest<Snapshot>,
    link: LinkService,
    session: Session,
}

impl Ingress {
    pub(super) fn open(
        context: &Arc<Context>,
        client: Option<IpAddr>,
        is_local: bool,
        uris: [String; 2],
    ) -> Self {
        Self {
            connection: context.applications.faces.open(is_local, uris),
            client: client.filter(|_| !is_local),
            snapshot: context.core.latest_snapshot(),
            link: LinkService::for_one_peer(),
            session: Session::default(),
            context: context.clone(),
        }
    }

    pub(super) fn connection(&self) -> Arc<Connection> {
        self.connection.clone()
    }

    pub(super) fn count(&self, counter: Counter) {
        self.context.applications.counters.count(counter);
    }

    /// Takes one frame. Says whether the connection may stay open.
    pub(super) async fn receive(&mut self, frame: &[u8]) -> bool {
        let members = &self.snapshot.get().members;
        if self.client.is_some_and(|client| !members.allows(client)) {
            self.count(Counter::NotAllowed);
            return false;
        }
        if let Err(reason) = self.dispatch(frame).await {
            self.count(reason);
        }
        // Frames that are already buffered would keep the other connections waiting.
        tokio::task::consume_budget().await;
        true
    }

    async fn dispatch(&mut self, frame: &[u8]) -> Outcome {
        let (mut packet, whole, now) = (LpPacket::parse(frame)?, &mut Vec::new(), Instant::now());
        if let Some(sequence) = packet.tx_sequence {
            let _ = self.send(Headers::default(), &link::ack(sequence));
        }
        let only_peer = SocketAddr::from((Ipv4Addr::UNSPECIFIED, 0));
        if !self.link.reassemble(now, only_peer, &mut packet, whole)? {
            return Ok(());
        }
        let (headers, wire) = (packet.headers, packet.payload);
        self.connection.note_received(&headers, wire);
        let shards = if wire[0] == DATA as u8 {
            self.shards_for_data(Data::parse(wire)?.name)
        } else {
            let interest = Interest::parse(wire)?;
            if let Some(request) = Request::of(interest.name).filter(|_| headers.nack.is_none()) {
                // A dataset is slow to make, so the others get a turn between any two.
                tokio::task::yield_now().await;
                return self.manage(&interest, request, &headers);
            }
            vec![self.owner(interest.name)]
        };
        let in_transit = self.context.in_transit.clone().acquire_owned().await;
        let packet = Arc::new(StreamPacket {
            face: self.connection.face,
            headers,
            wire: wire.to_vec(),
            is_taken: AtomicBool::new(false),
            _in_transit: in_transit.map_err(|_| Counter::FaceClosed)?,
        });
        // The last shard gets this handle, so that it is a shard that finds nobody has taken it.
        let copies = std::iter::repeat_n(packet, shards.len());
        for (shard, packet) in shards.into_iter().zip(copies) {
            if !self.context.shards[shard]
                .mailbox
                .post(Message::Stream(packet))
            {
                self.count(Counter::QueueFull);
            }
        }
        Ok(())
    }

    fn manage(
        &mut self,
        interest: &Interest<'_>,
        request: Request<'_>,
        asked: &Headers,
    ) -> Outcome {
        if !interest.has_valid_parameters_digest() {
            return Err(Counter::ParametersDigest);
        }
        let mut headers = Headers {
            token: asked.token,
            ..Headers::default()
        };
        let data = (self.session).answer(&self.context, self.connection.face, interest, request);
        headers.nack = data.is_none().then_some(link::nack::NO_ROUTE);
        self.send(headers, data.as_deref().unwrap_or(interest.wire))
    }

    fn send(&self, headers: Headers, packet: &[u8]) -> Outcome {
        let counters = &self.context.applications.counters;
        (self.connection).send(counters, headers, packet, Instant::now())
    }

    fn owner(&mut self, name: &[u8]) -> usize {
        let hash = hash::of_bytes(name, self.snapshot.get().config().seed);
        usize::from(shard_key(hash)) % self.context.shards.len()
    }

    /// The owner of its name, and that of each prefix if it has Interests with `CanBePrefix`.
    fn shards_for_data(&mut self, name: &[u8]) -> Vec<usize> {
        let mut shards = vec![self.owner(name)];
        let context = self.context.clone();
        let has_prefixes = |shard: usize| context.shards[shard].prefix_entries.load(Relaxed) > 0;
        if (0..context.shards.len()).any(has_prefixes) {
            let owners = name::prefixes(name).map(|prefix| self.owner(prefix));
            shards.extend(owners.filter(|&shard| has_prefixes(shard)));
            shards.sort_unstable();
            shards.dedup();
        }
        shards
    }
}

impl Drop for Ingress {
    fn drop(&mut self) {
        let (applications, id) = (&self.context.applications, self.connection.face.id);
        if applications.rib.own.write().remove_face(id) {
            self.context.routes_changed.notify_one();
        }
        applications.faces.close(id);
    }
}
