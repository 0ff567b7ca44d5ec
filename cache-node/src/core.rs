//! What all of a node's threads share, whichever protocol they speak.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Release};

use cache_store::Store;
use parking_lot::Mutex;

use crate::Snapshot;
use crate::cooperation::Ledger;

/// A node's store, its view of the cluster, and its strategy's memory.
pub struct Core {
    store: Option<Store>,
    snapshot: Mutex<Arc<Snapshot>>,
    pub(crate) generation: AtomicU64,
    /// Present for strategies that choose what is evicted.
    pub(crate) ledger: Option<Mutex<Ledger>>,
}

impl Core {
    pub(crate) fn new(store: Option<Store>, snapshot: Snapshot) -> Self {
        let ledger = store
            .as_ref()
            .and_then(|store| Ledger::new(&snapshot, store))
            .map(Mutex::new);
        Self {
            store,
            snapshot: Mutex::new(Arc::new(snapshot)),
            generation: AtomicU64::new(0),
            ledger,
        }
    }

    /// The store. Only a router's last-resort forwarder has none.
    #[inline]
    pub fn store(&self) -> Option<&Store> {
        self.store.as_ref()
    }

    /// How many objects the strategy takes the store to hold, if it keeps count. For tests.
    #[doc(hidden)]
    pub fn booked_objects(&self) -> Option<usize> {
        Some(self.ledger.as_ref()?.lock().known_keys())
    }

    /// The newest snapshot. A hot path keeps a [`SnapshotCache`](crate::SnapshotCache).
    pub fn snapshot(&self) -> Arc<Snapshot> {
        self.snapshot.lock().clone()
    }

    pub(crate) fn publish(&self, snapshot: Snapshot) {
        *self.snapshot.lock() = Arc::new(snapshot);
        self.generation.fetch_add(1, Release);
    }

    /// Durably removes the entry with this store key, or all whose keys start with it, and tells the
    /// strategy. Blocks, and gives the number removed.
    pub fn purge(&self, key: &[u8], as_prefix: bool) -> io::Result<u64> {
        let Some(store) = &self.store else {
            return Ok(0);
        };
        let purged = if as_prefix {
            store.purge_prefix(key)
        } else {
            store.purge(key)
        };
        if let Some(ledger) = &self.ledger {
            ledger
                .lock()
                .forget_missing(store, |held| held.starts_with(key));
        }
        purged
    }
}
