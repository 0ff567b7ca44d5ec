//! The part of each shard that other threads see.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};

use cache_node::Demand;
use parking_lot::Mutex;

use crate::counters::{Counter, Counters, Outcome};
use crate::mailbox::{Mailbox, Message};

pub(crate) struct ShardHandle {
    pub(crate) mailbox: Mailbox,
    pub(crate) counters: Counters,
    pub(crate) demand: Arc<Mutex<Demand>>,
    /// The entries of its PIT that have `CanBePrefix`.
    pub(crate) prefix_entries: Arc<AtomicUsize>,
    pub(crate) io_uring: AtomicBool,
    pub(crate) xsk: XskCounts,
}

/// What one shard tells the guard of `af_xdp`.
#[derive(Default)]
pub(crate) struct XskCounts {
    /// The requests, and the probes, that have come through its `AF_XDP` sockets.
    pub(crate) arrived: [AtomicU64; 2],
    /// The node's own echoes that have come back: by the socket, and by `AF_XDP`.
    pub(crate) echoes: [AtomicU64; 2],
    /// In the first shard: a member on another machine that has lately probed, and returns echoes.
    pub(crate) witness: Mutex<Option<SocketAddr>>,
}

impl ShardHandle {
    pub(crate) fn new() -> nix::Result<Self> {
        let (counters, demand, prefix_entries, io_uring, xsk) = Default::default();
        Ok(Self {
            mailbox: Mailbox::new()?,
            counters,
            demand,
            prefix_entries,
            io_uring,
            xsk,
        })
    }
}

/// All the shards, as one of them sees them.
pub(crate) struct Shards {
    pub(crate) all: Arc<[ShardHandle]>,
    pub(crate) own_index: usize,
}

impl Shards {
    #[inline]
    pub(crate) fn own(&self) -> &ShardHandle {
        &self.all[self.own_index]
    }

    pub(crate) fn post(&self, shard: usize, message: Message) -> Outcome {
        let has_room = self.all[shard].mailbox.post(message);
        has_room.then_some(()).ok_or(Counter::QueueFull)
    }
}
