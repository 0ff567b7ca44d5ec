//! The URLs that this node serves from copies. Hits read it without a lock.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;

use super::COPIED_MS;
use super::heat::Demand;

const SETS: usize = 64;
const WAYS: usize = 4;

/// A hash only chooses a way here. What is served is still found by its whole key.
pub(crate) struct Copies {
    sets: Box<[[Copied; WAYS]]>,
    /// Held while a slot changes hands.
    adopting: Mutex<()>,
}

#[derive(Default)]
pub(crate) struct Copied {
    hash: AtomicU64,
    confirmed_at: AtomicU64,
    len: AtomicU64,
    /// The demand that the home has not been told of.
    requests: AtomicU64,
    bytes: AtomicU64,
}

impl Copied {
    #[inline]
    fn is_live(&self, now: u64) -> bool {
        now.abs_diff(self.confirmed_at.load(Relaxed)) < COPIED_MS
    }

    #[inline]
    pub(crate) fn count(&self, bytes: u64) {
        self.requests.fetch_add(1, Relaxed);
        self.bytes.fetch_add(bytes, Relaxed);
    }

    pub(crate) fn take_demand(&self) -> Demand {
        Demand {
            requests: self.requests.swap(0, Relaxed),
            bytes: self.bytes.swap(0, Relaxed),
        }
    }

    /// From now on the URL is relayed.
    pub(crate) fn end(&self) {
        self.confirmed_at.store(0, Relaxed);
    }
}

impl Default for Copies {
    fn default() -> Self {
        Self {
            sets: (0..SETS).map(|_| Default::default()).collect(),
            adopting: Mutex::default(),
        }
    }
}

impl Copies {
    #[inline]
    fn set_of(&self, hash: u64) -> &[Copied; WAYS] {
        &self.sets[(hash >> 32) as usize % SETS]
    }

    #[inline]
    pub(crate) fn get(&self, hash: u64, now: u64) -> Option<&Copied> {
        let is_own = |slot: &&Copied| slot.hash.load(Relaxed) == hash && slot.is_live(now);
        self.set_of(hash).iter().find(is_own)
    }

    /// Starts or goes on copying a body of `len` bytes, if all that are copied then fit in `room`.
    pub(crate) fn adopt(&self, hash: u64, len: u64, room: u64, now: u64) -> bool {
        let _one_at_a_time = self.adopting.lock();
        let is_other = |slot: &&Copied| slot.is_live(now) && slot.hash.load(Relaxed) != hash;
        let others = self.sets.iter().flatten().filter(is_other);
        let taken: u64 = others.map(|slot| slot.len.load(Relaxed)).sum();
        let own = self.get(hash, now);
        if len > room.saturating_sub(taken) {
            own.inspect(|slot| slot.end());
            return false;
        }
        let free = || {
            let slot = self.set_of(hash).iter().find(|slot| !slot.is_live(now))?;
            slot.take_demand();
            Some(slot)
        };
        let Some(slot) = own.or_else(free) else {
            return false;
        };
        slot.hash.store(hash, Relaxed);
        slot.len.store(len, Relaxed);
        slot.confirmed_at.store(now, Relaxed);
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_is_copied_fits_its_room_and_lapses_unless_confirmed() {
        let (copies, mut random) = (Copies::default(), fastrand::Rng::with_seed(1));
        let mut urls = [(); 600].map(|()| (random.u64(..), 0, 0));
        let (mut now, mut outcomes) = (1 << 40, [0; 2]);
        for _ in 0..3000 {
            now += random.u64(..50);
            let (url, len) = (&mut urls[random.usize(..600)], random.u64(..100));
            let is_adopted = copies.adopt(url.0, len, 8000, now);
            *url = (url.0, len, u64::from(is_adopted) * now);
            outcomes[usize::from(is_adopted)] += 1;
            let mut taken = 0;
            for &(hash, len, since) in &urls {
                let is_copied = copies.get(hash, now).is_some();
                assert_eq!(is_copied, now - since < COPIED_MS);
                taken += u64::from(is_copied) * len;
            }
            assert!(taken <= 8000);
        }
        assert!(outcomes.iter().all(|&count| count > 300), "{outcomes:?}");
    }
}
