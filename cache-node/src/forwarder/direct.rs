//! Sockets that answer clients from a router's address.
//!
//! Nodes that share an address would collide in the kernel's fragment identifiers, so large
//! replies are cut up here, with identifiers that only this node uses.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::{AsRawFd, RawFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use cluster::{Config, NodeId, ReplyMode, Router};
use datapath::is_local;
use router_common::header::Header;
use router_common::ip::IPV6_MTU;
use rustc_hash::FxHashMap;
use socket2::{Domain, Protocol, Socket, Type};

use super::sockets;

/// The MTU that every IPv4 host must take.
const IPV4_MTU: usize = 576;
/// Learning a path takes four system calls, so a busy shard's clients must fit.
const MAX_KNOWN_PATHS: usize = 100_000;
const PATH_LIFETIME: Duration = Duration::from_secs(10);

/// Counts this process's fragmented replies. A restart must not repeat the last values.
static SERIAL: std::sync::LazyLock<AtomicU64> =
    std::sync::LazyLock::new(|| fastrand::u64(..1 << 40).into());

/// How to send as one router.
pub(super) struct Voice {
    /// Absent on a machine that has the address, where it would take the router's packets.
    udp: Option<Socket>,
    raw: Socket,
    /// The router has found that what is sent this way does not arrive.
    is_refused: AtomicBool,
}

impl Voice {
    fn new(router: SocketAddr, is_local: bool) -> io::Result<Self> {
        let domain = Domain::for_address(router);
        let udp = (!is_local).then(|| bind_as(router)).transpose()?;
        let raw = Socket::new(domain, Type::RAW, Some(Protocol::from(libc::IPPROTO_RAW)))?;
        sockets::enlarge(&raw)?;
        // Bound, so that routing rules for that source apply.
        bind_foreign(&raw, SocketAddr::new(router.ip(), 0))?;
        let is_refused = AtomicBool::new(false);
        Ok(Self {
            udp,
            raw,
            is_refused,
        })
    }

    pub(super) fn udp(&self) -> Option<RawFd> {
        self.udp.as_ref().map(AsRawFd::as_raw_fd)
    }

    pub(super) fn raw(&self) -> RawFd {
        self.raw.as_raw_fd()
    }
}

fn bind_as(router: SocketAddr) -> io::Result<Socket> {
    let udp = sockets::roomy(Domain::for_address(router))?;
    udp.set_reuse_address(true)?;
    if router.is_ipv4() {
        // Without "don't fragment": the complaint of a narrower link would go to the router.
        set_option(
            &udp,
            libc::IPPROTO_IP,
            libc::IP_MTU_DISCOVER,
            libc::IP_PMTUDISC_DONT,
        )?;
    }
    bind_foreign(&udp, router)?;
    Ok(udp)
}

/// Binds to an address that this machine need not have.
fn bind_foreign(socket: &Socket, address: SocketAddr) -> io::Result<()> {
    if address.is_ipv4() {
        socket.set_ip_transparent_v4(true)?;
    } else {
        socket.set_freebind_v6(true)?;
    }
    socket.bind(&address.into())
}

fn set_option(socket: &Socket, level: i32, name: i32, value: i32) -> io::Result<()> {
    // SAFETY: the pointer and length are those of `value`.
    let status = unsafe {
        libc::setsockopt(
            socket.as_raw_fd(),
            level,
            name,
            (&raw const value).cast(),
            size_of::<i32>() as _,
        )
    };
    Ok(nix::errno::Errno::result(status).map(drop)?)
}

/// One router, as this node answers its clients.
pub(super) struct Front {
    /// The address that its clients use.
    pub(super) listen: SocketAddr,
    /// Whether this machine has that address, or is meant to.
    pub(super) is_listen_local: bool,
    /// Whether the router runs on this machine.
    is_beside: bool,
    /// Without one, replies go through the router.
    pub(super) voice: Option<Arc<Voice>>,
}

impl Front {
    /// How to answer the request with this header, unless through the router. What is sent to a
    /// router on this machine never meets XDP, so only what its process has steered goes back there.
    #[inline]
    pub(super) fn voice_for(&self, header: &Header) -> Option<&Voice> {
        let is_direct = |voice: &&Voice| {
            !voice.is_refused.load(Relaxed) && (!self.is_beside || header.mtu_units != 0)
        };
        self.voice.as_deref().filter(is_direct)
    }

    pub(super) fn refuse_direct(&self, is_refused: bool) {
        (self.voice.as_ref()).inspect(|voice| voice.is_refused.store(is_refused, Relaxed));
    }
}

/// The routers, by the addresses that members know them by.
pub(crate) struct DirectReplies {
    fronts: FxHashMap<SocketAddr, Front>,
}

impl DirectReplies {
    pub(crate) fn new(config: &Config, earlier: Option<&Self>) -> Self {
        let is_here = |router: &&Router| is_local(router.own_ip());
        let beside: Vec<_> = config.routers.iter().filter(is_here).collect();
        let front = |router: &Router| {
            let (listen, own) = (router.listen, router.member_address());
            let is_beside = beside.contains(&router);
            let is_listen_local =
                beside.iter().any(|other| other.listen == listen) || is_local(listen.ip());
            let is_alike =
                |old: &&Front| (old.listen, old.is_listen_local) == (listen, is_listen_local);
            let old = earlier.and_then(|earlier| earlier.get(own).filter(is_alike)?.voice.clone());
            let new = || {
                let voice = Voice::new(listen, is_listen_local).inspect_err(|error| {
                    if !is_beside {
                        tracing::warn!(router = %listen, %error, "direct replies need CAP_NET_RAW, so replies go through the router");
                    }
                });
                voice.ok().map(Arc::new)
            };
            let is_wanted =
                !listen.ip().is_loopback() && (is_beside || config.reply == ReplyMode::Direct);
            let voice = is_wanted.then(|| old.or_else(new)).flatten();
            (
                own,
                Front {
                    listen,
                    is_listen_local,
                    is_beside,
                    voice,
                },
            )
        };
        Self {
            fronts: config.routers.iter().map(front).collect(),
        }
    }

    /// `None` for a node, which is the front of its own clients.
    #[inline]
    pub(super) fn get(&self, router: SocketAddr) -> Option<&Front> {
        self.fronts.get(&router)
    }
}

/// The next IP fragment identifier of node `me` of `nodes`: they take turns through the range.
/// It is never 0, for which the kernel would choose its own.
pub(super) fn fragment_id(me: NodeId, nodes: usize, ipv4: bool) -> u32 {
    let range = if ipv4 {
        u16::MAX.into()
    } else {
        u64::from(u32::MAX)
    };
    let turn = SERIAL.fetch_add(1, Relaxed) % (range / nodes as u64);
    (turn * nodes as u64 + u64::from(me) + 1) as u32
}

/// The first of 64 link fragment sequence numbers that no other node uses.
pub(super) fn link_sequence(me: NodeId) -> u64 {
    (u64::from(me) + 1) << 52 | (SERIAL.fetch_add(1, Relaxed) * 64) & ((1 << 52) - 1)
}

/// The MTUs of the routes to recent destinations.
#[derive(Default)]
pub(super) struct PathMtus {
    known: FxHashMap<IpAddr, (usize, Instant)>,
}

impl PathMtus {
    #[inline]
    pub(super) fn to(&mut self, destination: SocketAddr, now: Instant) -> usize {
        match self.known.get(&destination.ip()) {
            Some(&(mtu, until)) if now < until => mtu,
            _ => self.learn(destination, now),
        }
    }

    #[cold]
    fn learn(&mut self, destination: SocketAddr, now: Instant) -> usize {
        if self.known.len() == MAX_KNOWN_PATHS {
            self.known.clear();
        }
        let mtu = route_mtu(destination).unwrap_or(if destination.is_ipv4() {
            IPV4_MTU
        } else {
            IPV6_MTU
        });
        self.known
            .insert(destination.ip(), (mtu, now + PATH_LIFETIME));
        mtu
    }
}

/// Connecting a UDP socket looks the route up and sends nothing.
fn route_mtu(destination: SocketAddr) -> Option<usize> {
    let socket = Socket::new(Domain::for_address(destination), Type::DGRAM, None).ok()?;
    socket.connect(&destination.into()).ok()?;
    let (level, name) = if destination.is_ipv4() {
        (libc::IPPROTO_IP, libc::IP_MTU)
    } else {
        (libc::IPPROTO_IPV6, libc::IPV6_MTU)
    };
    let (mut mtu, mut len) = (0_i32, size_of::<i32>() as libc::socklen_t);
    // SAFETY: the pointers are to live integers, and `len` is the size of `mtu`.
    let status = unsafe {
        libc::getsockopt(
            socket.as_raw_fd(),
            level,
            name,
            (&raw mut mtu).cast(),
            &raw mut len,
        )
    };
    (status == 0).then_some(mtu as usize)
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use super::{fragment_id, link_sequence};

    #[test]
    fn no_two_nodes_use_one_identifier() {
        let (mut ip_owners, mut link_owners) = (HashMap::new(), HashMap::new());
        for me in (0..7).cycle().take(100_000) {
            let id = fragment_id(me, 7, true);
            assert!((1..=0xFFFF).contains(&id));
            assert_eq!(*ip_owners.entry(id).or_insert(me), me);
            assert_eq!(
                *link_owners.entry(link_sequence(me) >> 52).or_insert(me),
                me
            );
        }
    }
}
