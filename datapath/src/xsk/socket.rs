//! The `AF_XDP` socket of one of an interface's queues.

use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd, RawFd};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use nix::errno::Errno;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::socket::{MsgFlags, send, setsockopt, sockopt};
use router_common::maps::MAX_XSK_FRAME_BYTES;
use rustix::thread::{CapabilitySet, capabilities};
use xdp::nic::NicIndex;
use xdp::slab::{HeapSlab, Slab};
use xdp::socket::{SocketError, XdpSocket, XdpSocketBuilder};
use xdp::umem::{FrameSize, UmemCfgBuilder};
use xdp::{CompletionRing, FillRing, RingConfigBuilder, RxRing, TxRing, Umem};

/// The least and the most frames for arrivals. There are as many again for departures.
const RINGS: (u32, u32) = (64, 1024);
const FRAME_BYTES: u64 = 2048;
const BATCH: usize = 64;
const SEND_BATCH: usize = 256;
/// The kernel frees the socket and the locked memory of an earlier process a moment after it has ended.
const BIND_PATIENCE: Duration = Duration::from_secs(2);

/// The largest ring with which this many queues fit half of the memory that the user may lock.
pub(super) fn ring_for(queues: u32) -> u32 {
    let is_exempt =
        capabilities(None).is_ok_and(|own| own.effective.contains(CapabilitySet::IPC_LOCK));
    match getrlimit(Resource::RLIMIT_MEMLOCK) {
        Ok((_, hard)) if !is_exempt => {
            // Should this fail, binding says so.
            let _ = setrlimit(Resource::RLIMIT_MEMLOCK, hard, hard);
            ring_within(hard / 2 / u64::from(queues))
        }
        _ => RINGS.1,
    }
}

fn ring_within(bytes: u64) -> u32 {
    1 << (bytes / (2 * FRAME_BYTES))
        .clamp(RINGS.0.into(), RINGS.1.into())
        .ilog2()
}

/// Every ring and packet here belongs to `memory`, which is dropped last.
pub(super) struct Xsk {
    arrived: HeapSlab,
    leaving: HeapSlab,
    /// Whether the transmit ring may still hold frames.
    is_behind: bool,
    ring: usize,
    fill: FillRing,
    receive: RxRing,
    transmit: TxRing,
    completion: CompletionRing,
    socket: XdpSocket,
    memory: Umem,
}

impl Xsk {
    /// `None` if the interface has no such queue.
    pub(super) fn bind(ifindex: u32, number: u32, ring: u32) -> Result<Option<Self>> {
        let started = Instant::now();
        loop {
            let error = match Self::try_bind(ifindex, number, ring) {
                Ok(queue) => return Ok(Some(queue)),
                Err(error) => error,
            };
            let (errno, is_of_binding) = match error.downcast_ref() {
                Some(SocketError::Bind(cause)) => (cause.raw_os_error(), true),
                Some(
                    SocketError::SetSockOpt { inner, .. } | SocketError::SocketCreation(inner),
                ) => (inner.raw_os_error(), false),
                _ => (None, false),
            };
            let cause = match errno.map(Errno::from_raw) {
                Some(Errno::EINVAL) if is_of_binding => return Ok(None),
                Some(Errno::EBUSY | Errno::ENOBUFS) if started.elapsed() < BIND_PATIENCE => {
                    std::thread::sleep(Duration::from_millis(20));
                    continue;
                }
                Some(Errno::EBUSY) => format!("queue {number} has another AF_XDP socket"),
                Some(Errno::ENOBUFS) => format!(
                    "a queue needs {} KiB more locked memory than the limit leaves; raise LimitMEMLOCK= or `ulimit -l`",
                    (2 * FRAME_BYTES * u64::from(ring)) >> 10
                ),
                _ => {
                    "this needs CAP_NET_RAW, CAP_NET_ADMIN and the address family AF_XDP".to_owned()
                }
            };
            return Err(error.context(cause));
        }
    }

    fn try_bind(ifindex: u32, number: u32, ring: u32) -> Result<Self> {
        let frames = UmemCfgBuilder {
            frame_size: FrameSize::TwoK,
            frame_count: 2 * ring,
            ..UmemCfgBuilder::default()
        };
        let sizes = RingConfigBuilder {
            rx_count: ring,
            tx_count: ring,
            fill_count: ring,
            completion_count: ring,
        };
        let (mut memory, mut builder) = (Umem::map(frames.build()?)?, XdpSocketBuilder::new()?);
        let (mut rings, mut flags) = builder.build_rings(&memory, sizes.build()?)?;
        // SAFETY: the builder keeps its descriptor open.
        let descriptor = unsafe { BorrowedFd::borrow_raw(builder.as_raw_fd()) };
        // Frames count against this until the device has sent them.
        setsockopt(
            &descriptor,
            sockopt::SndBufForce,
            &(ring as usize * FRAME_BYTES as usize),
        )?;
        // The one mode that every driver has.
        flags.force_copy();
        // SAFETY: the ring is of this memory, which outlives it.
        unsafe { rings.fill_ring.enqueue(&mut memory, ring as usize) };
        Ok(Self {
            arrived: HeapSlab::with_capacity(BATCH),
            leaving: HeapSlab::with_capacity(SEND_BATCH),
            is_behind: false,
            ring: ring as usize,
            fill: rings.fill_ring,
            receive: rings.rx_ring.context("no receive ring")?,
            transmit: rings.tx_ring.context("no transmit ring")?,
            completion: rings.completion_ring,
            socket: builder.bind(NicIndex(ifindex), number, flags)?,
            memory,
        })
    }

    pub(super) fn descriptor(&self) -> RawFd {
        self.socket.raw_fd()
    }

    /// Another descriptor of its socket.
    pub(super) fn share(&self) -> std::io::Result<OwnedFd> {
        // SAFETY: the socket keeps its descriptor open.
        unsafe { BorrowedFd::borrow_raw(self.descriptor()) }.try_clone_to_owned()
    }

    /// Gives `take` a batch of frames. Says whether the batch was full.
    pub(super) fn receive(&mut self, mut take: impl FnMut(&[u8])) -> bool {
        // SAFETY: the ring is of this memory, and each packet is freed below.
        let mut look = || unsafe { self.receive.recv(&self.memory, &mut self.arrived) };
        // The first look may give only what is left of an earlier one, and the rest wakes nobody.
        let count = look() + look();
        while let Some(packet) = self.arrived.pop_back() {
            take(&packet);
            self.memory.free_packet(packet);
        }
        // SAFETY: the ring is of this memory, which outlives it.
        unsafe { self.fill.enqueue(&mut self.memory, count) };
        count == BATCH
    }

    /// Queues a frame of `len` bytes, which `write` fills, if there is room.
    #[inline]
    pub(super) fn send(&mut self, len: usize, write: impl FnOnce(&mut [u8])) -> bool {
        if len > MAX_XSK_FRAME_BYTES || self.leaving.available() == 0 {
            return false;
        }
        // SAFETY: the packet stays in this queue, and so within the memory's life.
        let Some(mut packet) = (unsafe { self.memory.alloc() }) else {
            return false;
        };
        packet.adjust_tail(len as i32).expect("it fits a frame");
        write(&mut packet);
        self.leaving.push_front(packet).is_none()
    }

    /// Says whether frames are still waiting.
    pub(super) fn flush(&mut self) -> bool {
        // SAFETY: the packets are of this ring's memory.
        self.is_behind |= unsafe { self.transmit.send(&mut self.leaving) } > 0;
        // Each call sends at most 32, and asks to be called again if that is not all.
        for _ in 0..=SEND_BATCH / 32 {
            if self.is_behind {
                let sent = send(self.descriptor(), &[], MsgFlags::MSG_DONTWAIT);
                self.is_behind = matches!(sent, Err(Errno::EAGAIN | Errno::EBUSY));
            }
        }
        self.completion.dequeue(&mut self.memory, self.ring);
        self.is_behind
    }
}
