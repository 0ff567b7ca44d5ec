//! Steers, through a socket, what XDP passed on or never saw.

use std::io::IoSliceMut;
use std::net::{Shutdown, SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::SyncSender;
use std::time::Instant;

use anyhow::{Context, Result};
use cluster::{NodeId, Router, Sender};
use cluster_secret::{Sealer, Secrets, needs_seal};
use ndn::Reassembler;
use ndn::link::{self, LpPacket};
use nix::sys::socket::{MsgFlags, MultiHeaders, SockaddrStorage, recvmmsg};
use parking_lot::{Mutex, RwLock};
use router_common::audit::{self, Echo};
use router_common::header::{self, HEADER_BYTES, Header, MAGIC, kind};
use router_common::reason::Reason;
use router_common::{Span, hash, packet, rate};
use socket2::{Domain, Protocol, SockRef, Socket, Type};

use crate::client::Client;
use crate::ethernet::{EthernetSocket, Link};
use crate::notice::Notice;
use crate::outbox::{BATCH, DATAGRAM_BYTES, Outbox, SOCKET_BUFFER_BYTES, socket_address};
use crate::steering::Steering;

/// What the slow path's threads share.
pub(crate) struct SlowPath {
    /// On the clients' address, and then on the members' if that is another.
    pub(crate) sockets: Vec<UdpSocket>,
    /// Set while `ndn_ethernet` is on.
    pub(crate) ethernet: RwLock<Option<Arc<EthernetSocket>>>,
    pub(crate) steering: Mutex<Arc<Steering>>,
    /// What every datagram to or from a node goes through, but for those that XDP makes too.
    pub(crate) sealer: Arc<Sealer>,
    pub(crate) counts: [AtomicU64; Reason::ALL.len()],
    /// Takes the requests while no node is up.
    last_resort: Option<SocketAddr>,
    /// Sends the finished packets that nodes meant XDP to unwrap.
    raw: Option<Socket>,
    reassembler: Mutex<Reassembler>,
    allowances: Mutex<Vec<u64>>,
    started: Instant,
    notices: SyncSender<Notice>,
    stopped: AtomicBool,
}

/// What one batch sends, from the clients' address, from the members' and on plain Ethernet.
#[derive(Default)]
pub(crate) struct Outboxes {
    pub(crate) clients: Outbox,
    pub(crate) members: Outbox,
    stations: Outbox,
    /// Room for a datagram whose seal is taken off.
    opened: Vec<u8>,
}

/// `is_early` lets it bind an address that the machine is yet to be given.
fn bind(address: SocketAddr, is_early: bool) -> Result<UdpSocket> {
    let bind = || {
        let socket = Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
        if address.is_ipv4() {
            socket.set_freebind_v4(is_early)?;
        } else {
            socket.set_freebind_v6(is_early)?;
        }
        socket.set_recv_buffer_size(SOCKET_BUFFER_BYTES)?;
        socket.set_send_buffer_size(SOCKET_BUFFER_BYTES)?;
        socket.bind(&address.into()).map(|()| socket.into())
    };
    bind().with_context(|| format!("cannot listen on UDP {address}"))
}

impl SlowPath {
    pub(crate) fn new(
        steering: Arc<Steering>,
        last_resort: Option<SocketAddr>,
        notices: SyncSender<Notice>,
        secrets: Secrets,
    ) -> Result<Self> {
        let (listen, has_own) = (steering.router.listen, steering.router.address.is_some());
        let own = has_own.then(|| bind(steering.router.member_address(), false));
        let sockets = [bind(listen, has_own)].into_iter().chain(own);
        let sockets: Vec<_> = sockets.collect::<Result<_>>()?;
        let own = steering.router.member_address();
        let sealer = Arc::new(Sealer::new(secrets, own, steering.routes.config()));
        sealer.attach(sockets[sockets.len() - 1].try_clone()?);
        let raw = Socket::new(
            Domain::for_address(listen),
            Type::RAW,
            Some(Protocol::from(libc::IPPROTO_RAW)),
        );
        Ok(Self {
            sockets,
            ethernet: RwLock::default(),
            steering: Mutex::new(steering),
            sealer,
            counts: Default::default(),
            last_resort,
            raw: raw.ok(),
            reassembler: Mutex::default(),
            allowances: Mutex::new(vec![0; rate::SLOTS]),
            started: Instant::now(),
            notices,
            stopped: AtomicBool::new(false),
        })
    }

    /// Makes every [`Self::run`] return.
    pub(crate) fn stop(&self) {
        self.stopped.store(true, Relaxed);
        for socket in &self.sockets {
            // On a socket with no peer this reports an error, and still wakes its readers.
            let _ = SockRef::from(socket).shutdown(Shutdown::Read);
        }
    }

    /// Whether it can send the finished packets of nodes.
    pub(crate) fn has_raw_socket(&self) -> bool {
        self.raw.is_some()
    }

    /// The socket that members know the router by.
    pub(crate) fn member_socket(&self) -> &UdpSocket {
        &self.sockets[self.sockets.len() - 1]
    }

    /// Serves one of its sockets.
    pub(crate) fn run(&self, socket: usize) {
        let mut memory = vec![0; BATCH * DATAGRAM_BYTES];
        let mut incoming = MultiHeaders::<SockaddrStorage>::preallocate(BATCH, None);
        let mut outgoing = MultiHeaders::preallocate(BATCH, None);
        let mut outbox = Outboxes::default();
        while !self.stopped.load(Relaxed) {
            let mut buffers = memory.chunks_mut(DATAGRAM_BYTES).map(IoSliceMut::new);
            let mut parts: [[_; 1]; BATCH] =
                std::array::from_fn(|_| [buffers.next().expect("there is one for each")]);
            let flags = MsgFlags::MSG_WAITFORONE;
            let Ok(messages) = recvmmsg(
                self.sockets[socket].as_raw_fd(),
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
                    self.count(if socket == 0 {
                        self.handle(&steering, from, bytes, &mut outbox)
                    } else {
                        self.member_datagram(&steering, from, bytes, &mut outbox)
                    });
                }
            }
            self.flush(&mut outbox, &mut outgoing);
        }
    }

    pub(crate) fn count(&self, outcome: Result<Reason, Reason>) {
        let (Ok(reason) | Err(reason)) = outcome;
        self.counts[reason as usize].fetch_add(1, Relaxed);
    }

    pub(crate) fn flush(&self, outbox: &mut Outboxes, headers: &mut MultiHeaders<SockaddrStorage>) {
        let mut refused = outbox.clients.flush(&self.sockets[0], headers)
            + outbox.members.flush(self.member_socket(), headers);
        if !outbox.stations.is_empty() {
            match &*self.ethernet.read() {
                Some(socket) => refused += outbox.stations.flush(&**socket, headers),
                None => outbox.stations = Outbox::default(),
            }
        }
        self.counts[Reason::SendFailed as usize].fetch_add(refused, Relaxed);
    }

    pub(crate) fn handle(
        &self,
        steering: &Steering,
        from: SocketAddr,
        bytes: &[u8],
        outbox: &mut Outboxes,
    ) -> Result<Reason, Reason> {
        if bytes.first() == Some(&MAGIC) {
            return self.member_datagram(steering, from, bytes, outbox);
        }
        // Such an address could pass for that of a client on plain Ethernet.
        if from.ip().is_multicast() || !steering.members.admits(from.ip(), bytes) {
            return Err(Reason::NotAllowed);
        }
        self.request(steering, Client::Udp(from), bytes, outbox)
    }

    /// Takes a frame of NDN on plain Ethernet.
    pub(crate) fn handle_frame(
        &self,
        steering: &Steering,
        link: Link,
        frame: &[u8],
        outbox: &mut Outboxes,
    ) -> Result<Reason, Reason> {
        if !steering.router.ndn_ethernet {
            return Err(Reason::OtherTraffic);
        }
        let (station, bytes) = link.read(frame)?;
        let client = Client::Ethernet {
            station,
            mtu: link.mtu,
        };
        self.request(steering, client, bytes, outbox)
    }

    fn request(
        &self,
        steering: &Steering,
        client: Client,
        bytes: &[u8],
        outbox: &mut Outboxes,
    ) -> Result<Reason, Reason> {
        match self.steer(steering, client, bytes, outbox) {
            Err(Reason::LinkFragment) => {}
            outcome => return outcome,
        }
        let lp_packet = LpPacket::parse(bytes).map_err(|_| Reason::Malformed)?;
        let whole = match lp_packet.fragment {
            Some(_) => (self.reassembler.lock()).add(client.face(), &lp_packet, Instant::now()),
            None => Ok(Some(lp_packet.headers.frame(lp_packet.payload))),
        };
        let whole = whole.map_err(|_| Reason::Malformed)?;
        // The node, which acknowledges all else, never sees these link headers.
        if let Some(tx_sequence) = lp_packet.tx_sequence {
            let header = client.header(kind::REPLY, 0);
            self.reply(steering, &header, &link::ack(tx_sequence), outbox)?;
        }
        let whole = whole.ok_or(Reason::LinkFragment)?;
        self.steer(steering, client, &whole, outbox)
    }

    /// Sends an NDN packet to the header's client.
    fn reply(
        &self,
        steering: &Steering,
        header: &Header,
        packet: &[u8],
        outbox: &mut Outboxes,
    ) -> Result<Reason, Reason> {
        if header.is_ethernet() {
            let socket = self.ethernet.read();
            let socket = socket.as_ref().filter(|_| steering.router.ndn_ethernet);
            (socket.ok_or(Reason::NotAllowed)?).push(header, packet, &mut outbox.stations)?;
        } else {
            outbox.clients.push(header.client(), &[], packet);
        }
        Ok(Reason::Replied)
    }

    fn steer(
        &self,
        steering: &Steering,
        client: Client,
        bytes: &[u8],
        outbox: &mut Outboxes,
    ) -> Result<Reason, Reason> {
        let request = packet::request(
            bytes,
            Span {
                start: 0,
                end: bytes.len(),
            },
        )?;
        if let Some(limit) = steering.router.reply_rate {
            let slot = client.rate_slot();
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
        let header = client.header(kind::REQUEST, hash);
        let Some(node) = steering.node_for(hash) else {
            outbox.members.push(
                self.last_resort.ok_or(Reason::NoNode)?,
                header.as_bytes(),
                bytes,
            );
            return Ok(Reason::NoNode);
        };
        steering.steered[usize::from(node)].fetch_add(1, Relaxed);
        outbox
            .members
            .push(config.node(node).listen, header.as_bytes(), bytes);
        Ok(Reason::Steered)
    }

    fn member_datagram(
        &self,
        steering: &Steering,
        from: SocketAddr,
        bytes: &[u8],
        outbox: &mut Outboxes,
    ) -> Result<Reason, Reason> {
        let node = match steering.members.sender(from) {
            Some(Sender::Node(node)) => Some(node),
            _ if self.last_resort == Some(from) => None,
            _ => return Err(Reason::NotAMember),
        };
        // The last resort is part of this process, and can only have replies passed on.
        if node.is_none() || !needs_seal(bytes) {
            return self.member_message(steering, (from, node), bytes, outbox);
        }
        let mut opened = std::mem::take(&mut outbox.opened);
        let outcome = match self.sealer.open(from, bytes, &mut opened) {
            Ok(Some(bytes)) => self.member_message(steering, (from, node), bytes, outbox),
            Ok(None) => Ok(Reason::MemberMessage),
            Err(_) => Err(Reason::NotAMember),
        };
        outbox.opened = opened;
        outcome
    }

    fn member_message(
        &self,
        steering: &Steering,
        (from, node): (SocketAddr, Option<NodeId>),
        bytes: &[u8],
        outbox: &mut Outboxes,
    ) -> Result<Reason, Reason> {
        let (header, body) = Header::split(bytes).ok_or(Reason::Malformed)?;
        match (header.kind, node) {
            (kind::REPLY, _) if header.is_ethernet() => self.reply(steering, header, body, outbox),
            (kind::FRAME, _) if header.is_ethernet() => Err(Reason::Malformed),
            (kind::REPLY | kind::FRAME, _)
                if !steering.members.may_answer(header.client().ip()) =>
            {
                Err(Reason::NotAllowed)
            }
            (kind::REPLY, _) => self.reply(steering, header, body, outbox),
            (kind::FRAME, Some(_)) => self.send_packet(&steering.router, header, body),
            (kind::PROBE_ACK, Some(node)) => {
                let abilities = body.get(1).copied().unwrap_or(0);
                steering.abilities[usize::from(node)].store(abilities, Relaxed);
                if steering.routes.is_up(node) != steering.answers.record(node, body) {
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
            (kind::RECEIPT, Some(node)) => {
                let receipt = audit::read(body).ok_or(Reason::Malformed)?;
                // The guard holds no loss against a node whose receipts it misses.
                let _ = self.notices.try_send(Notice::Receipt(node, receipt));
                Ok(Reason::MemberMessage)
            }
            (kind::ECHO, Some(_)) => {
                let echo: Echo = audit::read(body).ok_or(Reason::Malformed)?;
                if echo.is_returning == 0 {
                    let (head, echo) = (Header::new(kind::ECHO, 0), echo.returning());
                    (self.sealer).send(from, &[head.as_bytes(), audit::bytes(&echo)]);
                } else {
                    let _ = self.notices.try_send(Notice::Echo(echo));
                }
                Ok(Reason::MemberMessage)
            }
            _ => Err(Reason::Malformed),
        }
    }

    /// Sends an IP packet, if it is from the router and for the header's client.
    fn send_packet(
        &self,
        router: &Router,
        header: &Header,
        packet: &[u8],
    ) -> Result<Reason, Reason> {
        let client = header.client_ip;
        let is_right = |source: [u8; 16]| {
            if router.listen.is_ipv4() {
                packet.get(12..16) == Some(&source[12..])
                    && packet.get(16..20) == Some(&client[12..])
            } else {
                packet.get(8..24) == Some(&source) && packet.get(24..40) == Some(&client)
            }
        };
        if ![router.listen.ip(), router.own_ip()]
            .map(header::mapped)
            .into_iter()
            .any(is_right)
        {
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
