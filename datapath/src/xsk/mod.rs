//! A node's way past the network stack: datagrams in and out through `AF_XDP`.
//!
//! "XSK" is the kernel's short name for such a socket. Whatever these cannot take or send goes
//! through the node's UDP sockets as usual.

mod frames;
mod map_sharing;
mod next_hops;
mod redirect;
mod socket;

use std::net::{IpAddr, SocketAddr};
use std::os::fd::{AsFd, AsRawFd, OwnedFd, RawFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Instant;

use anyhow::{Result, ensure};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use parking_lot::Mutex;
use router_common::maps::MAX_QUEUES;

use self::map_sharing::MapBorrower;
pub use self::map_sharing::MapLender;
use self::next_hops::NextHops;
use self::redirect::{Maps, Redirect};
use self::socket::Xsk;
use crate::network::{Interface, Network};

/// A node's `AF_XDP` sockets on one interface, and the program that fills them.
pub struct XskGroup {
    interface: Interface,
    listen: SocketAddr,
    is_open: Arc<AtomicBool>,
    mapping: Mutex<XskMapping>,
}

struct XskMapping {
    program: Redirect,
    /// Absent until a router has lent its own.
    maps: Option<Maps>,
    /// What the programs before the present one redirected.
    redirected_before: [u64; 2],
    /// Each with the number of its queue.
    sockets: Vec<(u32, OwnedFd)>,
}

impl XskMapping {
    fn redirected(&self) -> [u64; 2] {
        let before = self.redirected_before;
        self.maps
            .as_ref()
            .map_or(before, |maps| maps.redirected(before))
    }

    /// Has the program redirect packets to the sockets, or pass them to the network stack.
    fn connect(&mut self, is_open: bool) -> Result<()> {
        let Some(maps) = &mut self.maps else {
            return Ok(());
        };
        for (queue, socket) in &self.sockets {
            if is_open {
                maps.sockets.set(*queue, socket.as_raw_fd(), 0)?;
            } else {
                maps.sockets.unset(*queue)?;
            }
        }
        Ok(())
    }
}

/// One thread's share of an interface's queues.
pub struct XskQueues {
    xsks: Vec<Xsk>,
    next_hops: NextHops,
    is_open: Arc<AtomicBool>,
}

impl XskGroup {
    /// Attaches to the interface that has the address `listen`, unless it has a program already.
    pub fn attach(interface: &str, listen: SocketAddr) -> Result<Self> {
        Self::new(interface, listen, |interface| {
            ensure!(
                interface.xdp_program.is_none(),
                "it already has an XDP program, which is left alone"
            );
            Redirect::attach(interface, listen).map(|(program, maps)| (program, Some(maps)))
        })
    }

    /// Leaves the interface to a router on this machine, whose program fills the sockets.
    pub fn beside_router(interface: &str, listen: SocketAddr) -> Result<Self> {
        Self::new(interface, listen, |_| {
            Ok((Redirect::Router(MapBorrower::new(listen)), None))
        })
    }

    fn new(
        interface: &str,
        listen: SocketAddr,
        program: impl FnOnce(&Interface) -> Result<(Redirect, Option<Maps>)>,
    ) -> Result<Self> {
        let interface = Network::open()?.interface(interface)?;
        ensure!(interface.is_ethernet, "it is not an Ethernet interface");
        let (program, maps) = program(&interface)?;
        Ok(Self {
            interface,
            listen,
            is_open: Arc::new(true.into()),
            mapping: Mutex::new(XskMapping {
                program,
                maps,
                redirected_before: [0; 2],
                sockets: Vec::new(),
            }),
        })
    }

    /// The share of thread `index` of `count`, unless the interface has too few queues for it.
    pub fn open(&self, index: usize, count: usize) -> Result<Option<XskQueues>> {
        let (mut xsks, mut sockets) = (Vec::new(), Vec::new());
        let ring = socket::ring_for(self.interface.queues.clamp(1, MAX_QUEUES));
        for number in (index as u32..MAX_QUEUES).step_by(count) {
            if self.interface.queues != 0 && number >= self.interface.queues {
                break;
            }
            let Some(xsk) = Xsk::bind(self.interface.index, number, ring)? else {
                break;
            };
            sockets.push((number, xsk.share()?));
            xsks.push(xsk);
        }
        let next_hops = NextHops::new(self.interface.name.clone(), self.listen.ip())?;
        let mut mapping = self.mapping.lock();
        mapping.sockets.extend(sockets);
        mapping.connect(self.is_open.load(Relaxed))?;
        let is_open = self.is_open.clone();
        Ok((!xsks.is_empty()).then_some(XskQueues {
            xsks,
            next_hops,
            is_open,
        }))
    }

    /// Sends all packets by the node's ordinary sockets, or by these again.
    pub fn set_open(&self, is_open: bool) -> Result<()> {
        self.is_open.store(is_open, Relaxed);
        self.mapping.lock().connect(is_open)
    }

    /// Follows a router to its newest program.
    pub fn follow_router(&self) -> Result<()> {
        let mut mapping = self.mapping.lock();
        let Some(maps) = mapping.program.new_maps() else {
            return Ok(());
        };
        mapping.redirected_before = mapping.redirected();
        mapping.maps = Some(maps);
        tracing::info!("af_xdp is fed by the router's XDP program");
        mapping.connect(self.is_open.load(Relaxed))
    }

    /// Mends a detached program. Says whether some program fills the sockets.
    pub fn keep_attached(&self) -> bool {
        let mut mapping = self.mapping.lock();
        mapping.program.keep_attached(&self.interface)
            && mapping.maps.is_some()
            && !mapping.sockets.is_empty()
    }

    /// The requests, and the probes, that XDP has redirected to the sockets.
    pub fn redirected(&self) -> [u64; 2] {
        self.mapping.lock().redirected()
    }

    /// Whether some of them wait in a socket for its thread.
    pub fn has_waiting(&self) -> bool {
        let mapping = self.mapping.lock();
        let mut sockets: Vec<_> = (mapping.sockets.iter())
            .map(|(_, socket)| PollFd::new(socket.as_fd(), PollFlags::POLLIN))
            .collect();
        poll(&mut sockets, PollTimeout::ZERO).is_ok_and(|ready| ready > 0)
    }
}

impl XskQueues {
    /// These become readable when datagrams have come.
    pub fn descriptors(&self) -> impl Iterator<Item = RawFd> {
        self.xsks.iter().map(Xsk::descriptor)
    }

    /// Gives `take` one batch: each datagram with its sender, or who a damaged one claims to be
    /// from. Says whether more may be waiting.
    pub fn receive(
        &mut self,
        mut take: impl FnMut(Result<(SocketAddr, &[u8]), Option<IpAddr>>),
    ) -> bool {
        let mut has_more = false;
        for xsk in &mut self.xsks {
            has_more |=
                xsk.receive(|frame| take(frames::read(frame).ok_or_else(|| frames::sender(frame))));
        }
        has_more
    }

    /// Queues a datagram of these two parts. Says whether it could; if not, use a socket.
    #[inline]
    pub fn send(
        &mut self,
        from: SocketAddr,
        to: SocketAddr,
        parts: [&[u8]; 2],
        now: Instant,
    ) -> bool {
        if !self.is_open.load(Relaxed) {
            return false;
        }
        self.next_hops.to(to.ip(), now).is_some_and(|next_hop| {
            let frame = next_hop.frame(from, to, parts);
            frame.packet_bytes() <= next_hop.mtu as usize
                && self.xsks[0].send(frame.frame_bytes(), |buffer| frame.write(buffer))
        })
    }

    /// Sends what is queued. Says whether some of it is still waiting.
    pub fn flush(&mut self) -> bool {
        self.xsks[0].flush()
    }
}
