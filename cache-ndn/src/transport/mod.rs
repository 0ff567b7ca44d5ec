//! One shard's datagram I/O, by UDP, raw and `AF_XDP` sockets. What is sent waits for the batch's end.

mod fragment_ids;
mod inbox;
mod message;
mod outbox;
mod path_mtu;
mod receiver;
mod recvmmsg;
mod reply_paths;
mod sealing;
mod sockets;
mod uring;

use std::net::SocketAddr;
use std::os::fd::RawFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use cluster_secret::Sealer;
use datapath::XskQueues;
use ndn::link::Headers;
use router_common::ip;

pub(crate) use self::fragment_ids::link_sequence;
pub(crate) use self::inbox::{Arrival, Inbox};
use self::outbox::Outbox;
pub(crate) use self::outbox::Target;
use self::path_mtu::PathMtus;
pub(crate) use self::receiver::Receiver;
use self::reply_paths::ReplyPath;
pub(crate) use self::reply_paths::{Direct, ReplyPaths};
pub(crate) use self::sockets::{Sockets, listeners};
use crate::batch::Batch;
use crate::congestion::{Marker, THRESHOLD_BYTES};
use crate::counters::Counter;
use crate::packet::Payload;

const QUEUE_READ_INTERVAL: Duration = Duration::from_millis(5);

pub(crate) struct Transport {
    sockets: Sockets,
    xsks: Option<XskQueues>,
    outbox: Outbox,
    reply_paths: Arc<ReplyPaths>,
    path_mtus: PathMtus,
    sealer: Arc<Sealer>,
    /// Room for link headers, or for what must be cut up or sealed.
    scratch: Vec<u8>,
    marker: Marker,
    queues_read_at: Instant,
    /// The sockets' queues call for a congestion mark on the next Data.
    pub(crate) owes_mark: bool,
}

impl Transport {
    pub(crate) fn new(
        sockets: Sockets,
        xsks: Option<XskQueues>,
        reply_paths: Arc<ReplyPaths>,
        sealer: Arc<Sealer>,
    ) -> Self {
        Self {
            sockets,
            xsks,
            outbox: Outbox::default(),
            reply_paths,
            path_mtus: PathMtus::default(),
            sealer,
            scratch: Vec::new(),
            marker: Marker::default(),
            queues_read_at: Instant::now(),
            owes_mark: false,
        }
    }

    /// Receives from its sockets on the calling thread, and stops waiting when `waker` is readable.
    pub(crate) fn receiver(&self, waker: RawFd) -> Receiver {
        let xsks = self.xsks.iter().flat_map(XskQueues::descriptors);
        Receiver::new(
            &self.sockets.all(),
            &xsks.chain([waker]).collect::<Vec<_>>(),
        )
    }

    /// The node's own address.
    #[inline]
    pub(crate) fn address(&self) -> SocketAddr {
        self.sockets.address
    }

    pub(crate) fn xsks(&mut self) -> Option<&mut XskQueues> {
        self.xsks.as_mut()
    }

    /// Reads, now and then, what the kernel still holds of earlier batches.
    #[inline]
    pub(crate) fn watch_queues(&mut self, now: Instant) {
        if now >= self.queues_read_at + QUEUE_READ_INTERVAL {
            let queued = self.outbox.longest_queue();
            self.queues_read_at = now;
            self.owes_mark &= queued > THRESHOLD_BYTES;
            self.owes_mark |= self.marker.should_mark(queued, now);
        }
    }

    /// Only between batches, since the outbox may hold the descriptors of the old ones.
    #[inline]
    pub(crate) fn follow(&mut self, reply_paths: &Arc<ReplyPaths>) {
        if !Arc::ptr_eq(&self.reply_paths, reply_paths) {
            self.reply_paths = reply_paths.clone();
            self.outbox.forget_sockets();
        }
    }

    /// How the clients of the member with this address are answered, if it is a router.
    #[inline]
    pub(crate) fn reply_path(&self, member: SocketAddr) -> Option<&ReplyPath> {
        self.reply_paths.get(member)
    }

    #[inline]
    pub(crate) fn path_mtu(&mut self, destination: SocketAddr, now: Instant) -> usize {
        self.path_mtus.to(destination, now)
    }

    /// From the node's own address.
    #[inline]
    pub(crate) fn to(&self, address: SocketAddr) -> Target {
        self.sockets.to(address)
    }

    /// Sends a datagram of these parts from the node's own address, with no seal.
    pub(crate) fn send(&mut self, to: SocketAddr, parts: &[&[u8]]) {
        self.send_by(self.to(to), parts);
    }

    pub(crate) fn send_by(&mut self, target: Target, parts: &[&[u8]]) {
        self.outbox.push_parts(target, parts);
    }

    /// Sends from a port of this shard's own, so that the answer comes back here.
    pub(crate) fn send_to_origin(&mut self, origin: SocketAddr, datagram: &[u8]) {
        self.send_by(self.sockets.to_origin(origin), &[datagram]);
    }

    /// Sends a datagram of what `head` writes, then the payload, which is not copied if it is stored.
    #[inline]
    fn send_payload(
        &mut self,
        target: Target,
        head: impl FnOnce(&mut Vec<u8>),
        payload: Payload<'_>,
    ) {
        let (copied, entry) = match payload {
            Payload::Stored(entry) => (&[][..], Some(entry)),
            Payload::Borrowed(bytes) => (bytes, None),
        };
        let write = |out: &mut Vec<u8>| {
            head(out);
            out.extend_from_slice(copied);
        };
        self.outbox.push(target, write, entry);
    }

    /// Sends a client a packet under its link headers.
    #[inline]
    pub(crate) fn send_to_client(
        &mut self,
        target: Target,
        headers: &Headers,
        payload: Payload<'_>,
    ) {
        let len = payload.bytes().len();
        let target = Target {
            may_join: true,
            ..target
        };
        self.send_payload(target, |out| headers.put_head(out, len), payload);
    }

    /// The same through `AF_XDP`, from any address. Says whether that could be done.
    #[inline]
    pub(crate) fn send_by_xsk(
        &mut self,
        batch: &Batch<'_>,
        [from, to]: [SocketAddr; 2],
        headers: &Headers,
        packet: &[u8],
    ) -> bool {
        let Some(xsks) = &mut self.xsks else {
            return false;
        };
        self.scratch.clear();
        headers.put_head(&mut self.scratch, packet.len());
        let is_sent = xsks.send(from, to, [&self.scratch, packet], batch.now);
        if is_sent {
            batch.count(Counter::AfXdpSent);
        }
        is_sent
    }

    /// The same as IP packets of at most `mtu` bytes and of this node's own making, each after
    /// `wrapper`.
    pub(crate) fn send_ip_packets(
        &mut self,
        batch: &Batch<'_>,
        (target, wrapper): (Target, &[u8]),
        [from, to]: [SocketAddr; 2],
        mtu: usize,
        headers: &Headers,
        packet: &[u8],
    ) {
        self.scratch.clear();
        headers.put_head(&mut self.scratch, packet.len());
        self.scratch.extend_from_slice(packet);
        let nodes = batch.snapshot.config().nodes.len();
        let id = fragment_ids::fragment_id(batch.snapshot.me(), nodes, to.is_ipv4());
        ip::packets(from, to, &self.scratch, mtu, id, |head, part| {
            self.outbox.push_parts(target, &[wrapper, head, part]);
        });
    }

    /// Sends all that is queued. Says whether `AF_XDP`'s device has left some of it waiting.
    pub(crate) fn flush(&mut self, batch: &Batch<'_>) -> bool {
        let is_behind = self.xsks.as_mut().is_some_and(XskQueues::flush);
        batch.counters.add(Counter::SendFailed, self.outbox.flush());
        is_behind
    }
}
