//! How the clients of each router are answered: directly from the router's address, or through it.

use std::io;
use std::net::SocketAddr;
use std::os::fd::{AsRawFd, RawFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use cluster::{Config, ReplyMode, Router};
use datapath::is_local;
use router_common::header::Header;
use rustc_hash::FxHashMap;
use socket2::{Domain, Protocol, Socket, Type};

use super::sockets;

/// Sockets that send from one router's address.
struct DirectSockets {
    /// Absent on a machine that has the address, where it would take the router's packets.
    udp: Option<Socket>,
    raw: Socket,
    /// The router has found that what is sent this way does not arrive.
    is_refused: AtomicBool,
}

impl DirectSockets {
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

    #[inline]
    fn descriptors(&self) -> Direct {
        Direct {
            udp: self.udp.as_ref().map(AsRawFd::as_raw_fd),
            raw: self.raw.as_raw_fd(),
        }
    }
}

/// The descriptors of a router's [`DirectSockets`], which stay open until the batch has been sent.
#[derive(Clone, Copy)]
pub(crate) struct Direct {
    pub(crate) udp: Option<RawFd>,
    /// Takes whole IP packets.
    pub(crate) raw: RawFd,
}

fn bind_as(router: SocketAddr) -> io::Result<Socket> {
    let udp = sockets::udp_socket(Domain::for_address(router))?;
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
pub(crate) struct ReplyPath {
    /// The address that its clients use.
    pub(crate) listen: SocketAddr,
    /// Whether this machine has that address, or is meant to.
    pub(crate) is_listen_local: bool,
    /// Whether the router runs on this machine.
    is_beside: bool,
    /// Without them, replies go through the router.
    sockets: Option<Arc<DirectSockets>>,
}

impl ReplyPath {
    /// How to answer the request with this header, unless through the router. What is sent to a
    /// router on this machine never meets XDP, so only what its process has steered goes back there.
    #[inline]
    pub(crate) fn direct_for(&self, header: &Header) -> Option<Direct> {
        let sockets = self.sockets.as_deref()?;
        let is_direct =
            !sockets.is_refused.load(Relaxed) && (!self.is_beside || header.mtu_units != 0);
        is_direct.then(|| sockets.descriptors())
    }

    /// The sockets even if the router has refused them, so that it can find out when they work again.
    pub(crate) fn direct_for_echoes(&self) -> Option<Direct> {
        self.sockets.as_deref().map(DirectSockets::descriptors)
    }

    pub(crate) fn refuse_direct(&self, is_refused: bool) {
        (self.sockets.as_ref()).inspect(|sockets| sockets.is_refused.store(is_refused, Relaxed));
    }
}

/// The routers, by the addresses that members know them by.
pub(crate) struct ReplyPaths {
    by_router: FxHashMap<SocketAddr, ReplyPath>,
}

impl ReplyPaths {
    pub(crate) fn new(config: &Config, earlier: Option<&Self>) -> Self {
        let is_here = |router: &&Router| is_local(router.own_ip());
        let beside: Vec<_> = config.routers.iter().filter(is_here).collect();
        let path = |router: &Router| {
            let (listen, own) = (router.listen, router.member_address());
            let is_beside = beside.contains(&router);
            let is_listen_local =
                beside.iter().any(|other| other.listen == listen) || is_local(listen.ip());
            let is_alike =
                |old: &&ReplyPath| (old.listen, old.is_listen_local) == (listen, is_listen_local);
            let old =
                earlier.and_then(|earlier| earlier.get(own).filter(is_alike)?.sockets.clone());
            let new = || {
                let sockets = DirectSockets::new(listen, is_listen_local).inspect_err(|error| {
                    if !is_beside {
                        tracing::warn!(target: "cache_node::forwarder::direct", router = %listen, %error, "direct replies need CAP_NET_RAW, so replies go through the router");
                    }
                });
                sockets.ok().map(Arc::new)
            };
            let is_wanted =
                !listen.ip().is_loopback() && (is_beside || config.reply == ReplyMode::Direct);
            let sockets = is_wanted.then(|| old.or_else(new)).flatten();
            (
                own,
                ReplyPath {
                    listen,
                    is_listen_local,
                    is_beside,
                    sockets,
                },
            )
        };
        Self {
            by_router: config.routers.iter().map(path).collect(),
        }
    }

    /// `None` for a node, whose own clients are answered through it.
    #[inline]
    pub(crate) fn get(&self, router: SocketAddr) -> Option<&ReplyPath> {
        self.by_router.get(&router)
    }
}
