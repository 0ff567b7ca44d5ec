//! A hash table of numbered slots that grows one bucket at a time (linear hashing), so that no
//! insertion ever rehashes the rest while look-ups wait.

use super::slab::Slab;
use crate::io::prefetch;

const NONE: u32 = u32::MAX;

#[derive(Clone, Copy, Default)]
struct Slot<T> {
    hash: u64,
    /// The next slot in the bucket, or the next vacant one.
    next: u32,
    value: T,
}

pub(super) struct Table<T> {
    buckets: Slab<u32>,
    slots: Slab<Slot<T>>,
    vacant: u32,
    len: usize,
}

impl<T: Copy + Default> Table<T> {
    pub(super) fn with_buckets(buckets: usize) -> Self {
        Self {
            buckets: Slab::filled(buckets.max(1), NONE),
            slots: Slab::filled(0, Slot::default()),
            vacant: NONE,
            len: 0,
        }
    }

    pub(super) fn find(&self, hash: u64) -> Option<u32> {
        let mut slot = self.buckets[self.bucket_of(hash)];
        while let Some(held) = self.slots.get(slot as usize) {
            if held.hash == hash {
                return Some(slot);
            }
            slot = held.next;
        }
        None
    }

    /// Starts to fetch what looking up `hashes` will read, so that their cache misses overlap.
    pub(super) fn prefetch(&self, hashes: &[u64]) {
        let heads = hashes
            .iter()
            .map(|&hash| &self.buckets[self.bucket_of(hash)]);
        heads.clone().for_each(prefetch);
        let firsts = heads.filter_map(|&head| self.slots.get(head as usize));
        firsts.clone().for_each(prefetch);
        firsts
            .filter_map(|held| self.slots.get(held.next as usize))
            .for_each(prefetch);
    }

    /// Adds a hash that is not in the table.
    pub(super) fn insert(&mut self, hash: u64, value: T) -> u32 {
        if self.len >= self.buckets.len() {
            self.split();
        }
        let slot = match self.vacant {
            NONE => {
                self.slots.push(Slot::default());
                self.slots.len() as u32 - 1
            }
            slot => {
                self.vacant = self.slots[slot as usize].next;
                slot
            }
        };
        self.slots[slot as usize] = Slot {
            hash,
            next: NONE,
            value,
        };
        self.link(slot);
        self.len += 1;
        slot
    }

    /// Vacates `slot`, and resets its value to the default.
    pub(super) fn remove(&mut self, slot: u32) -> T {
        let Slot { hash, next, value } = std::mem::take(&mut self.slots[slot as usize]);
        let bucket = self.bucket_of(hash);
        let mut before = self.buckets[bucket];
        if before == slot {
            self.buckets[bucket] = next;
        } else {
            while self.slots[before as usize].next != slot {
                before = self.slots[before as usize].next;
            }
            self.slots[before as usize].next = next;
        }
        self.slots[slot as usize].next = std::mem::replace(&mut self.vacant, slot);
        self.len -= 1;
        value
    }

    pub(super) fn hash(&self, slot: u32) -> u64 {
        self.slots[slot as usize].hash
    }

    pub(super) fn get(&self, slot: u32) -> &T {
        &self.slots[slot as usize].value
    }

    pub(super) fn get_mut(&mut self, slot: u32) -> &mut T {
        &mut self.slots[slot as usize].value
    }

    /// One more than the highest slot ever used.
    pub(super) fn slot_limit(&self) -> u32 {
        self.slots.len() as u32
    }

    fn bucket_of(&self, hash: u64) -> usize {
        let mask = self.buckets.len().next_power_of_two() - 1;
        let bucket = hash as usize & mask;
        if bucket < self.buckets.len() {
            bucket
        } else {
            bucket & mask >> 1
        }
    }

    fn link(&mut self, slot: u32) {
        let bucket = self.bucket_of(self.hash(slot));
        self.slots[slot as usize].next = std::mem::replace(&mut self.buckets[bucket], slot);
    }

    /// Adds a bucket, and deals out again the slots of the one that stood in for it.
    fn split(&mut self) {
        let added = self.buckets.len();
        let source = added - (1 << added.ilog2());
        self.buckets.push(NONE);
        let mut slot = std::mem::replace(&mut self.buckets[source], NONE);
        while slot != NONE {
            let next = self.slots[slot as usize].next;
            self.link(slot);
            slot = next;
        }
    }
}
