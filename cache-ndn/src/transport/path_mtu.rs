//! The MTUs of the routes to recent destinations.

use std::net::{IpAddr, SocketAddr};
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant};

use router_common::ip::IPV6_MTU;
use rustc_hash::FxHashMap;
use socket2::{Domain, Socket, Type};

/// The MTU that every IPv4 host must take.
const IPV4_MTU: usize = 576;
/// Learning a path takes four system calls, so a busy shard's clients must fit.
const MAX_KNOWN_PATHS: usize = 100_000;
const PATH_LIFETIME: Duration = Duration::from_secs(10);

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
