//! A node's store together with its strategy's books, which must hear of what is taken out.

use std::io;
use std::sync::Arc;

use cache_store::Store;
use parking_lot::Mutex;

use crate::strategy::shared::SharedStrategy;

/// What a node holds.
pub struct Contents {
    pub(crate) store: Store,
    pub(crate) strategy: Option<Arc<Mutex<SharedStrategy>>>,
    pub(crate) seed: u64,
}

impl Contents {
    /// Takes out one object, and says whether it was there. A crash may bring it back.
    pub(crate) fn remove(&self, key: &[u8]) -> bool {
        let is_removed = self.store.contains(key) && self.store.remove(key);
        if let Some(strategy) = self.strategy.as_ref().filter(|_| is_removed) {
            let hash = router_common::hash::of_bytes(&key[1..], self.seed);
            strategy.lock().forget(hash);
        }
        is_removed
    }

    /// Durably removes the entry with this key, or all whose keys start with it. Blocks, and gives
    /// the number removed.
    pub fn purge(&self, key: &[u8], as_prefix: bool) -> io::Result<u64> {
        let purged = if as_prefix {
            self.store.purge_prefix(key)
        } else {
            self.store.purge(key)
        };
        if let Some(strategy) = &self.strategy {
            let is_covered = |held: &[u8]| held.starts_with(key);
            strategy.lock().forget_missing(&self.store, is_covered);
        }
        purged
    }
}
