//! Remembers something of the URLs that were fetched last. A mark may be lost to another URL's.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

const SLOTS: usize = 1 << 14;

/// Each slot has a URL's hash, and the time until which its mark holds.
pub(crate) struct Marks(Box<[[AtomicU64; 2]]>);

impl Default for Marks {
    fn default() -> Self {
        Self((0..SLOTS).map(|_| Default::default()).collect())
    }
}

impl Marks {
    pub(crate) fn has(&self, hash: u64, now: u64) -> bool {
        let [own, until] = &self.0[hash as usize % SLOTS];
        own.load(Relaxed) == hash && now < until.load(Relaxed)
    }

    /// Marks a URL until a time, or else clears its mark.
    pub(crate) fn set(&self, hash: u64, until: Option<u64>) {
        let [own, own_until] = &self.0[hash as usize % SLOTS];
        if until.is_some() || own.load(Relaxed) == hash {
            own.store(hash, Relaxed);
            own_until.store(until.unwrap_or(0), Relaxed);
        }
    }
}
