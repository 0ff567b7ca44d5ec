//! Steers, through a socket, what XDP passed on or never saw.

use std::io::{IoSlice, IoSliceMut};
use std::net::{Shutdown, SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::SyncSender;
use std::time::Instant;

use anyhow::{Context, Result};
use cluster::Sender;
use ndn::Reassembler;
use ndn::link::Frame;
use nix::sys::socket::{MsgFlags, MultiHeaders, SockaddrStorage, recvmmsg, sendmmsg};
use parking_lot::Mutex;
use router_common::header::{self, HEADER_BYTES, Header, MAGIC, kind};
use router_common::ranges::Address;
use router_common::reason::Reason;
use router_common::{Span, hash, packet, rate};
use socket2::{Domain, Protocol, SockRef, Socket, Type};

use crate::control::Notice;
use crate::steering::Steering;

const BATCH: usize = 32;
/// Room for the largest NDN packet under all our headers. Anything longer is cut, and so malformed.
const DATAGRAM_BYTES: usize = 9216;
const SOCKET_BUFFER_BYTES: usize = 4 << 20;

/// What the slow path's threads share.
pub(crate) struct SlowPath {
    pub(crate) socket: UdpSocket,
    pub(crate) steering: Mutex<Arc<Steering>>,
    pub(crate) counts: [AtomicU64; Reason::ALL.len()],
    /// Takes the requests while no node is up.
    last_resort: Option<SocketAddr>,
    /// Sends the finished packets that nodes meant XDP to unwrap.
    raw: Option<Socket>,
    pieces: Mutex<Reassembler>,
    allowances: Mutex<Vec<u64>>,
    started: Instant,
    notices: SyncSender<Notice>,
    stopped: AtomicBool,
}

/// The datagrams that one batch leads to.
#[derive(Default)]
pub(crate) struct Outbox {
    bytes: Vec<u8>,
    /// Where each one ends in `bytes`.
    ends: Vec<usize>,
    addresses: Vec<Option<SockaddrStorage>>,
}

impl Outbox {
    fn push(&mut self, to: SocketAddr, head: &[u8], body: &[u8]) {
        self.bytes.extend_from_slice(head);
        self.bytes.extend_from_slice(body);
        self.ends.push(self.bytes.len());
        self.addresses.push(Some(to.into()));
    }

    /// The destination and bytes of its one datagram.
    #[cfg(test)]
    pub(crate) fn only(self) -> Option<(SocketAddr, Vec<u8>)> {
        Some((
            socket_address(self.addresses.first()?.as_ref()?)?,
            self.bytes,
        ))
    }

    /// Sends them all, and gives the number that the kernel refused.
    fn flush(&mut self, socket: &UdpSocket, headers: &mut MultiHeaders<SockaddrStorage>) -> u64 {
        let mut parts = [[IoSlice::new(&[])]; BATCH];
        let mut start = 0;
        for (part, &end) in parts.iter_mut().zip(&self.ends) {
            *part = [IoSlice::new(
                &self.bytes[std::mem::replace(&mut start, end)..end],
            )];
        }
        let (mut at, mut refused) = (0, 0);
        while at < self.ends.len() {
            let (parts, addresses) = (&parts[at..self.ends.len()], &self.addresses[at..]);
            let sent = sendmmsg(
                socket.as_raw_fd(),
                headers,
                parts,
                addresses,
                [],
                MsgFlags::MSG_DONTWAIT,
            );
            let sent = sent.map_or(0, Iterator::count);
            refused += u64::from(sent == 0);
            at += sent.max(1);
        }
        self.bytes.clear();
        self.ends.clear();
        self.addresses.clear();
        refused
    }
}

impl SlowPath {
    pub(crate) fn new(
        steering: Arc<Steering>,
        last_resort: Option<SocketAddr>,
        notices: SyncSender<Notice>,
    ) -> Result<Self> {
        let listen = steering.router.listen;
        let socket =
            UdpSocket::bind(listen).with_context(|| format!("cannot listen on UDP {listen}"))?;
        SockRef::from(&socket).set_recv_buffer_size(SOCKET_BUFFER_BYTES)?;
        SockRef::from(&socket).set_send_buffer_size(SOCKET_BUFFER_BYTES)?;
        let raw = Socket::new(
            Domain::for_address(listen),
            Type::RAW,
            Some(Protocol::from(libc::IPPROTO_RAW)),
        );
        Ok(Self {
            socket,
            steering: Mutex::new(steering),
            counts: Default::default(),
            last_resort,
            raw: raw.ok(),
            pieces: Mutex::default(),
            allowances: Mutex::new(vec![0; rate::SLOTS]),
            started: Instant::now(),
            notices,
            stopped: AtomicBool::new(false),
        })
    }

    /// Makes every [`Self::run`] return.
    pub(crate) fn stop(&self) {
        self.stopped.store(true, Relaxed);
        // On a socket with no peer this reports an error, and still wakes its readers.
        let _ = SockRef::from(&self.socket).shutdown(Shutdown::Read);
    }

    pub(crate) fn run(&self) {
        let mut memory = vec![0; BATCH * DATAGRAM_BYTES];
        let mut incoming = MultiHeaders::<SockaddrStorage>::preallocate(BATCH, None);
        let mut outgoing = MultiHeaders::preallocate(BATCH, None);
        let mut outbox = Outbox::default();
        while !self.stopped.load(Relaxed) {
            let mut buffers = memory.chunks_mut(DATAGRAM_BYTES).map(IoSliceMut::new);
            let mut parts: [[_; 1]; BATCH] =
                std::array::from_fn(|_| [buffers.next().expect("there is one for each")]);
            let flags = MsgFlags::MSG_WAITFORONE;
            let Ok(messages) = recvmmsg(
                self.socket.as_raw_fd(),
                &mut incoming,
                &mut parts,
                flags,
                None,
            ) else {
                continue;
            };
            let steering = self.steering.lock().clone();
            for message in messages {
                if let Some(from) = message.address.as_ref().and_then(socket_address) {
                    let bytes = message.iovs().next().unwrap_or_default();
                    let (Ok(reason) | Err(reason)) =
                        self.handle(&steering, from, bytes, &mut outbox);
                    self.counts[reason as usize].fetch_add(1, Relaxed);
                }
            }
            let refused = outbox.flush(&self.socket, &mut outgoing);
            self.counts[Reason::SendFailed as usize].fetch_add(refused, Relaxed);
        }
    }

    pub(crate) fn handle(
        &self,
        steering: &Steering,
        from: SocketAddr,
        bytes: &[u8],
        outbox: &mut Outbox,
    ) -> Result<Reason, Reason> {
        if bytes.first() == Some(&MAGIC) {
            return self.member_datagram(steering, from, bytes, outbox);
        }
        if !steering.members.allows(from.ip()) {
            return Err(Reason::NotAllowed);
        }
        match self.steer(steering, from, bytes, outbox) {
            Err(Reason::LinkFragment) => {
                let frame = Frame::parse(bytes).map_err(|_| Reason::Malformed)?;
                let whole = match frame.piece {
                    Some(_) => self.pieces.lock().add(from, &frame, Instant::now()),
                    None => Ok(Some(frame.headers.frame(frame.payload))),
                };
                let whole = whole
                    .map_err(|_| Reason::Malformed)?
                    .ok_or(Reason::LinkFragment)?;
                self.steer(steering, from, &whole, outbox)
            }
            outcome => outcome,
        }
    }

    fn steer(
        &self,
        steering: &Steering,
        client: SocketAddr,
        bytes: &[u8],
        outbox: &mut Outbox,
    ) -> Result<Reason, Reason> {
        let request = packet::request(
            bytes,
            Span {
                start: 0,
                end: bytes.len(),
            },
        )?;
        if let Some(limit) = steering.router.reply_rate {
            let slot = rate::slot(Address::new(header::mapped(client.ip())));
            let now_ns = self.started.elapsed().as_nanos() as u64;
            if !rate::admit(
                &mut self.allowances.lock()[slot],
                now_ns,
                rate::interval_ns(limit),
            ) {
                return Err(Reason::RateLimited);
            }
        }
        let config = steering.routes.config();
        let hash = hash::of_bytes(request.name.of(bytes), config.seed);
        let header = Header::new(kind::REQUEST, hash).with_client(client);
        let Some(node) = steering.node_for(hash) else {
            outbox.push(
                self.last_resort.ok_or(Reason::NoNode)?,
                header.as_bytes(),
                bytes,
            );
            return Ok(Reason::NoNode);
        };
        steering.steered[usize::from(node)].fetch_add(1, Relaxed);
        outbox.push(config.node(node).listen, header.as_bytes(), bytes);
        Ok(Reason::Steered)
    }

    fn member_datagram(
        &self,
        steering: &Steering,
        from: SocketAddr,
        bytes: &[u8],
        outbox: &mut Outbox,
    ) -> Result<Reason, Reason> {
        let node = match steering.members.sender(from) {
            Some(Sender::Node(node)) => Some(node),
            _ if self.last_resort == Some(from) => None,
            _ => return Err(Reason::NotAMember),
        };
        let (header, body) = Header::split(bytes).ok_or(Reason::Malformed)?;
        match (header.kind, node) {
            (kind::REPLY | kind::FRAME, _) if !steering.members.allows(header.client().ip()) => {
                Err(Reason::NotAllowed)
            }
            (kind::REPLY, _) => {
                outbox.push(header.client(), &[], body);
                Ok(Reason::Replied)
            }
            (kind::FRAME, Some(_)) => self.send_packet(steering.router.listen, header, body),
            (kind::PROBE_ACK, Some(node)) => {
                steering.answers.record(node, body);
                if steering.routes.is_up(node) != (body == [1]) {
                    // A full queue will wake its reader anyway.
                    let _ = self.notices.try_send(Notice::Health);
                }
                Ok(Reason::MemberMessage)
            }
            (kind::PEER, Some(_)) => {
                // One that is lost is asked for again.
                let _ = self
                    .notices
                    .try_send(Notice::Envelope(bytes[HEADER_BYTES..].to_vec()));
                Ok(Reason::MemberMessage)
            }
            _ => Err(Reason::Malformed),
        }
    }

    /// Sends an IP packet, if it is from the router and for the header's client.
    fn send_packet(
        &self,
        router: SocketAddr,
        header: &Header,
        packet: &[u8],
    ) -> Result<Reason, Reason> {
        let (source, client) = (header::mapped(router.ip()), header.client_ip);
        let is_right = if router.is_ipv4() {
            packet.get(12..16) == Some(&source[12..]) && packet.get(16..20) == Some(&client[12..])
        } else {
            packet.get(8..24) == Some(&source) && packet.get(24..40) == Some(&client)
        };
        if !is_right {
            return Err(Reason::Malformed);
        }
        let to = SocketAddr::new(header.client().ip(), 0).into();
        let sent = self
            .raw
            .as_ref()
            .map(|raw| raw.send_to_with_flags(packet, &to, libc::MSG_DONTWAIT));
        sent.and_then(Result::ok)
            .map(|_| Reason::Replied)
            .ok_or(Reason::SendFailed)
    }
}

fn socket_address(address: &SockaddrStorage) -> Option<SocketAddr> {
    let v4 = address.as_sockaddr_in().map(|&address| address.into());
    v4.or_else(|| address.as_sockaddr_in6().map(|&address| address.into()))
}
