//! One interface to every policy, over entries that the owner numbers.

use super::frequency::Frequency;
use super::kind::PolicyKind;
use super::list::{Links, List};
use super::random::Random;
use super::s3fifo::S3Fifo;
use super::slots::Slots;

#[derive(Clone, Debug)]
enum Order {
    Lru(Links, List),
    Fifo(Links, List),
    Climb(Links, List),
    Random(Random),
    Frequency(Frequency),
    S3Fifo(S3Fifo),
}

/// The eviction order of a cache whose owner numbers its entries with small, reused slots.
///
/// To add an entry, ask [`admits`](Self::admits), call [`evict_for`](Self::evict_for) until it
/// returns `None`, then [`insert`](Self::insert). A strategy with rules of its own skips the first
/// step, or calls [`remove`](Self::remove).
#[derive(Clone, Debug)]
pub struct Policy {
    order: Order,
    capacity: u64,
    used: u64,
    len: usize,
}

impl Policy {
    /// An empty policy. `capacity` is in the unit of the sizes; only `random` uses `seed`.
    pub fn new(kind: PolicyKind, capacity: u64, seed: u64) -> Self {
        let (links, list) = Default::default();
        let order = match kind {
            PolicyKind::Lru => Order::Lru(links, list),
            PolicyKind::Fifo => Order::Fifo(links, list),
            PolicyKind::Climb => Order::Climb(links, list),
            PolicyKind::Random => Order::Random(Random::new(seed)),
            PolicyKind::Lfu | PolicyKind::PerfectLfu | PolicyKind::KHit => {
                Order::Frequency(Frequency::new(kind))
            }
            PolicyKind::S3Fifo => Order::S3Fifo(S3Fifo::new(capacity)),
        };
        Self {
            order,
            capacity,
            used: 0,
            len: 0,
        }
    }

    /// Notes a request for the entry in `slot`.
    #[inline]
    pub fn hit(&mut self, slot: u32) {
        match &mut self.order {
            Order::Lru(links, list) => links.move_to_front(list, slot),
            Order::Climb(links, list) => links.advance(list, slot),
            Order::Frequency(counts) => counts.hit(slot, self.len),
            Order::S3Fifo(queues) => queues.hit(slot),
            Order::Fifo(..) | Order::Random(_) => {}
        }
    }

    /// Whether [`hit`](Self::hit) could change anything. If not, threads need not take turns for it.
    #[inline]
    pub fn heeds_hit(&self, slot: u32) -> bool {
        match &self.order {
            Order::Lru(..) | Order::Climb(..) | Order::Frequency(_) => true,
            Order::S3Fifo(queues) => queues.heeds_hit(slot),
            Order::Fifo(..) | Order::Random(_) => false,
        }
    }

    /// The same for [`miss`](Self::miss).
    #[inline]
    pub fn heeds_misses(&self) -> bool {
        matches!(self.order, Order::Frequency(_))
    }

    /// Notes a request for an absent key.
    #[inline]
    pub fn miss(&mut self, key: u64) {
        if let Order::Frequency(counts) = &mut self.order {
            counts.miss(key, self.len);
        }
    }

    /// Whether an absent key should be added. Every policy takes what fits without an eviction.
    #[inline]
    pub fn admits(&self, key: u64, size: u64) -> bool {
        match &self.order {
            _ if size > self.capacity => false,
            Order::Frequency(counts) => self.has_room(size) || counts.admits(key),
            _ => true,
        }
    }

    /// Removes and returns the next victim, unless `size` more already fits or nothing is left.
    #[inline]
    pub fn evict_for(&mut self, size: u64, slots: &impl Slots) -> Option<u32> {
        if self.has_room(size) {
            None
        } else {
            self.evict(slots)
        }
    }

    /// Removes and returns the next victim.
    pub fn evict(&mut self, slots: &impl Slots) -> Option<u32> {
        let slot = match &mut self.order {
            Order::Lru(_, list) | Order::Fifo(_, list) | Order::Climb(_, list) => list.back(),
            Order::Random(random) => random.victim(),
            Order::Frequency(counts) => counts.victim(),
            Order::S3Fifo(queues) => queues.victim(slots, self.len),
        }?;
        self.remove(slot, slots.key(slot), slots.size(slot));
        Some(slot)
    }

    /// Adds an entry in a vacant slot.
    pub fn insert(&mut self, slot: u32, key: u64, size: u64) {
        self.used += size;
        self.len += 1;
        match &mut self.order {
            Order::Lru(links, list) | Order::Fifo(links, list) => links.push_front(list, slot),
            Order::Climb(links, list) => links.push_back(list, slot),
            Order::Random(random) => random.insert(slot),
            Order::Frequency(counts) => counts.insert(slot, key),
            Order::S3Fifo(queues) => queues.insert(slot, key, size),
        }
    }

    /// Notes new content for the entry in `slot`. It keeps its standing, except that LRU makes it
    /// the most recent. If it grew, follow with `evict_for(0, ..)`.
    pub fn replace(&mut self, slot: u32, old_size: u64, new_size: u64) {
        self.used = self.used - old_size + new_size;
        match &mut self.order {
            Order::Lru(links, list) => links.move_to_front(list, slot),
            Order::S3Fifo(queues) => queues.resize(slot, old_size, new_size),
            _ => {}
        }
    }

    /// Takes out the entry in `slot`.
    pub fn remove(&mut self, slot: u32, key: u64, size: u64) {
        self.used -= size;
        self.len -= 1;
        match &mut self.order {
            Order::Lru(links, list) | Order::Fifo(links, list) | Order::Climb(links, list) => {
                links.unlink(list, slot);
            }
            Order::Random(random) => random.remove(slot),
            Order::Frequency(counts) => counts.remove(slot, key),
            Order::S3Fifo(queues) => queues.remove(slot, size),
        }
    }

    /// The sum of the entries' sizes.
    pub fn used(&self) -> u64 {
        self.used
    }

    /// The most that the sizes may add up to.
    pub fn capacity(&self) -> u64 {
        self.capacity
    }

    /// The number of entries.
    pub fn len(&self) -> usize {
        self.len
    }

    /// Whether there is no entry.
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    fn has_room(&self, size: u64) -> bool {
        self.used
            .checked_add(size)
            .is_some_and(|total| total <= self.capacity)
    }
}
