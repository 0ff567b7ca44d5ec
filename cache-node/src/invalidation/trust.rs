//! Whether an entry of the store may be used, as every hit asks.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};

use cache_store::Entry;
use parking_lot::Mutex;

use super::log::Gap;
use super::record::Record;

/// What an entry is good for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    /// No invalidation of it has been missed.
    Trusted,
    /// Its origin may have changed it, though nobody has purged it.
    NeedsValidation,
    /// It is as if it were not there.
    Void,
}

/// The entries that may have missed an invalidation: those stored up to these times.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Doubts {
    pub(super) changed_until: u64,
    pub(super) purged_until: u64,
}

impl Doubts {
    pub(super) fn with(mut self, gap: Option<Gap>, time: u64) -> Self {
        match gap {
            Some(Gap::Changes) => self.changed_until = self.changed_until.max(time),
            Some(Gap::Purges) => self.purged_until = self.purged_until.max(time),
            None => {}
        }
        self
    }

    pub(super) fn and(self, other: Self) -> Self {
        self.with(Some(Gap::Changes), other.changed_until)
            .with(Some(Gap::Purges), other.purged_until)
    }
}

/// Changes when the node has caught up or swept its store. An entry that was found before that may
/// be one that it took out.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct TrustEpoch(u64);

/// What hits read. Times are those of [`cache_store::now_ms`].
#[derive(Default)]
pub struct Trust {
    epoch: AtomicU64,
    lease_end: AtomicU64,
    changed_until: AtomicU64,
    purged_until: AtomicU64,
    /// The time of the newest of `unswept`, or 0.
    unswept_until: AtomicU64,
    /// The purges that the store has not yet been through, each with its time.
    unswept: Mutex<Vec<(Record, u64)>>,
}

impl Trust {
    /// Whether the node is up to date. If not, it is catching up, and every entry is void.
    #[inline]
    pub fn is_current(&self, now_ms: u64) -> bool {
        now_ms < self.lease_end.load(Acquire)
    }

    /// Call this before a look-up, and give what it returns to [`Self::standing`].
    #[inline]
    pub fn before_look_up(&self) -> TrustEpoch {
        TrustEpoch(self.epoch.load(Acquire))
    }

    /// Judges what a look-up has found.
    #[inline]
    pub fn standing(&self, entry: &Entry, before: TrustEpoch, now_ms: u64) -> Standing {
        let stored_at = entry.meta().stored_at;
        if !self.is_current(now_ms)
            || stored_at <= self.purged_until.load(Acquire)
            || (stored_at <= self.unswept_until.load(Acquire) && self.is_unswept(entry))
            || self.before_look_up() != before
        {
            Standing::Void
        } else if stored_at <= self.changed_until.load(Acquire) {
            Standing::NeedsValidation
        } else {
            Standing::Trusted
        }
    }

    #[cold]
    fn is_unswept(&self, entry: &Entry) -> bool {
        let is_covered = |(purge, time): &(Record, u64)| {
            entry.meta().stored_at <= *time && purge.covers(entry.key())
        };
        self.unswept.lock().iter().any(is_covered)
    }

    pub(super) fn set(&self, lease_end: u64, doubts: Doubts, now_ms: u64) {
        let doubts_less = doubts.changed_until < self.changed_until.load(Acquire)
            || doubts.purged_until < self.purged_until.load(Acquire);
        if doubts_less || (!self.is_current(now_ms) && now_ms < lease_end) {
            self.epoch.fetch_add(1, Release);
        }
        // Written only if they change, since all threads keep these in their caches.
        for (place, value) in [
            (&self.changed_until, doubts.changed_until),
            (&self.purged_until, doubts.purged_until),
            (&self.lease_end, lease_end),
        ] {
            if place.load(Acquire) != value {
                place.store(value, Release);
            }
        }
    }

    /// Voids what a purge covers, until the store has been swept.
    pub(super) fn hide(&self, purge: Record, now_ms: u64) {
        let mut unswept = self.unswept.lock();
        unswept.push((purge, now_ms));
        self.unswept_until.fetch_max(now_ms, Release);
    }

    pub(super) fn unswept(&self) -> Vec<Record> {
        let unswept = self.unswept.lock();
        unswept.iter().map(|(purge, _)| purge.clone()).collect()
    }

    /// The store has been through the oldest `count` purges.
    pub(super) fn note_swept(&self, count: usize) {
        let mut unswept = self.unswept.lock();
        self.epoch.fetch_add(count.min(1) as u64, Release);
        unswept.drain(..count);
        if unswept.is_empty() {
            self.unswept_until.store(0, Release);
        }
    }
}
