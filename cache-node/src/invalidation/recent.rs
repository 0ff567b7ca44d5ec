//! The last purges of NDN names. Data may have a longer name than was asked for, and Interests are
//! many, so they note a count in place of taking a permit.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::RwLock;

use super::record::Record;

const MAX_KEPT: usize = 256;

/// How many purges there had been at some moment.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct PurgeCount(u64);

/// The purges.
#[derive(Default)]
pub struct RecentPurges {
    count: AtomicU64,
    /// Newest first, each with its time.
    kept: RwLock<VecDeque<(Record, u64)>>,
}

impl RecentPurges {
    pub(super) fn add(&self, record: Record, now_ms: u64) {
        let mut kept = self.kept.write();
        kept.push_front((record, now_ms));
        kept.truncate(MAX_KEPT);
        self.count.fetch_add(1, Relaxed);
    }

    /// The count now.
    #[inline]
    pub fn count(&self) -> PurgeCount {
        PurgeCount(self.count.load(Relaxed))
    }

    /// The count as it was at this time.
    pub fn count_at(&self, time_ms: u64) -> PurgeCount {
        let kept = self.kept.read();
        let later = kept.iter().take_while(|(_, at)| *at >= time_ms).count();
        PurgeCount(self.count().0 - later as u64)
    }

    /// Runs `put`, unless `key` may have been purged after `since`. A purge waits for it.
    pub fn unless_purged<R>(
        &self,
        since: PurgeCount,
        key: &[u8],
        put: impl FnOnce() -> R,
    ) -> Option<R> {
        let kept = self.kept.read();
        let later = (self.count().0 - since.0) as usize;
        let is_purged = later > kept.len() || kept.range(..later).any(|one| one.0.covers(key));
        (!is_purged).then(put)
    }
}
