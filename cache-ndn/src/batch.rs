//! What stays the same through one batch of a shard's work.

use std::net::SocketAddr;
use std::time::Instant;

use cache_node::{ClusterView, Snapshot, namespace};
use cluster::{NodeId, Sender};

use crate::applications::Applications;
use crate::counters::{Counter, Counters, Outcome};
use crate::table::fib::Fib;

pub(crate) struct Batch<'a> {
    pub(crate) snapshot: &'a Snapshot,
    pub(crate) fib: &'a Fib,
    pub(crate) applications: &'a Applications,
    pub(crate) counters: &'a Counters,
    pub(crate) now: Instant,
    /// On the wall clock, which freshness is stored by.
    pub(crate) now_ms: u64,
}

impl<'a> Batch<'a> {
    pub(crate) fn new(
        snapshot: &'a Snapshot,
        fib: &'a Fib,
        applications: &'a Applications,
        counters: &'a Counters,
    ) -> Self {
        Self {
            snapshot,
            fib,
            applications,
            counters,
            now: Instant::now(),
            now_ms: cache_store::now_ms(),
        }
    }

    #[inline]
    pub(crate) fn count(&self, counter: Counter) {
        self.counters.count(counter);
    }

    /// The member that has this address. Any other is a reason to drop the packet that names it.
    #[inline]
    pub(crate) fn member(&self, address: SocketAddr) -> Outcome<Sender> {
        self.snapshot
            .members
            .sender(address)
            .ok_or(Counter::NotAMember)
    }

    pub(crate) fn is_up(&self, node: SocketAddr) -> bool {
        is_up(self.snapshot, node)
    }
}

/// Whether a node has this address, and answers probes.
pub(crate) fn is_up(snapshot: &Snapshot, node: SocketAddr) -> bool {
    matches!(snapshot.members.sender(node), Some(Sender::Node(id)) if snapshot.routes().is_up(id))
}

impl ClusterView for Batch<'_> {
    #[inline]
    fn snapshot(&self) -> &Snapshot {
        self.snapshot
    }

    fn egress(&self, store_key: &[u8]) -> Option<NodeId> {
        let name = store_key.strip_prefix(&[namespace::NDN])?;
        self.fib.longest_match(name)?.egress
    }
}
