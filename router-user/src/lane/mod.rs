//! A node's way past its sockets: datagrams in and out through `AF_XDP`.
//!
//! It is here since it shares the XDP object and the next hops with the router. Whatever it cannot
//! take or send goes through the node's sockets as usual.

mod frames;
mod queue;
mod ways;

use std::net::SocketAddr;
use std::os::fd::RawFd;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use aya::Ebpf;
use aya::maps::XskMap;
use aya::programs::{Xdp, XdpMode};
use parking_lot::Mutex;

use self::queue::Queue;
use self::ways::Ways;
use crate::kernel::{load_lane, program};
use crate::{Interface, Network};

const MAX_QUEUES: u32 = 256;

/// The program that hands a node's datagrams to its lanes. Dropping it detaches it.
pub struct Lanes {
    ebpf: Mutex<Ebpf>,
    interface: Interface,
    listen: SocketAddr,
}

/// One thread's share of an interface's queues.
pub struct Lane {
    queues: Vec<Queue>,
    ways: Ways,
}

impl Lanes {
    /// Attaches to the interface that has the address `listen`, unless it has a program already.
    pub fn attach(interface: &str, listen: SocketAddr) -> Result<Self> {
        let interface = Network::open()?.interface(interface)?;
        ensure!(interface.is_ethernet, "it is not an Ethernet interface");
        ensure!(
            interface.xdp_program.is_none(),
            "it already has an XDP program, which is left alone"
        );
        let mut ebpf = load_lane(listen, MAX_QUEUES)?;
        let xdp = program::<Xdp>(&mut ebpf, "hashroute_lane")?;
        xdp.load()
            .context("this needs CAP_BPF, CAP_PERFMON and CAP_NET_ADMIN")?;
        let native = xdp.attach_to_if_index(interface.index, XdpMode::Driver);
        native.or_else(|_| xdp.attach_to_if_index(interface.index, XdpMode::Skb))?;
        Ok(Self {
            ebpf: Mutex::new(ebpf),
            interface,
            listen,
        })
    }

    /// The lane of thread `index` of `count`, unless the interface has too few queues for it.
    pub fn open(&self, index: usize, count: usize) -> Result<Option<Lane>> {
        let mut queues = Vec::new();
        for number in (index as u32..MAX_QUEUES).step_by(count) {
            let Some(queue) = Queue::bind(self.interface.index, number)? else {
                break;
            };
            let mut ebpf = self.ebpf.lock();
            let mut sockets = XskMap::try_from(ebpf.map_mut("LANES").context("no lanes")?)?;
            sockets.set(number, queue.descriptor(), 0)?;
            queues.push(queue);
        }
        let ways = Ways::new(self.interface.name.clone(), self.listen.ip())?;
        Ok((!queues.is_empty()).then_some(Lane { queues, ways }))
    }
}

impl Lane {
    /// These become readable when datagrams have come.
    pub fn descriptors(&self) -> impl Iterator<Item = RawFd> {
        self.queues.iter().map(Queue::descriptor)
    }

    /// Gives `take` one batch: each datagram with its sender, or `None` for a damaged one. Says
    /// whether more may be waiting.
    pub fn receive(&mut self, mut take: impl FnMut(Option<(SocketAddr, &[u8])>)) -> bool {
        let mut has_more = false;
        for queue in &mut self.queues {
            has_more |= queue.receive(|frame| take(frames::read(frame)));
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
        let len = frames::len(to, parts);
        let way = self
            .ways
            .to(to.ip(), now)
            .filter(|way| len <= way.mtu as usize + frames::LINK_BYTES);
        way.is_some_and(|way| {
            self.queues[0].send(len, |frame| frames::write(frame, &way, from, to, parts))
        })
    }

    /// Sends what is queued. Says whether some of it is still waiting.
    pub fn flush(&mut self) -> bool {
        self.queues[0].flush()
    }
}
