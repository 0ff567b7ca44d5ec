//! A cache of keys and sizes, without content.

use rustc_hash::FxHashMap;

use super::kind::PolicyKind;
use super::policy::Policy;
use super::slots::Slots;

/// The key and size in each slot.
#[derive(Clone, Debug, Default)]
struct Residents(Vec<(u64, u64)>);

impl Slots for Residents {
    fn key(&self, slot: u32) -> u64 {
        self.0[slot as usize].0
    }

    fn size(&self, slot: u32) -> u64 {
        self.0[slot as usize].1
    }
}

/// The set of keys that a [`Policy`] keeps within a capacity.
///
/// ```
/// use cache_policy::{Cache, PolicyKind};
///
/// let mut cache = Cache::new(PolicyKind::Lru, 2, 0);
/// cache.insert(1, 1, |_, _| {});
/// cache.insert(2, 1, |_, _| {});
/// assert!(cache.lookup(1));
/// cache.insert(3, 1, |evicted, _| assert_eq!(evicted, 2));
/// ```
#[derive(Clone, Debug)]
pub struct Cache {
    policy: Policy,
    slots: FxHashMap<u64, u32>,
    residents: Residents,
    vacant: Vec<u32>,
}

impl Cache {
    /// An empty cache. `capacity` is in the unit of the sizes; only `random` uses `seed`.
    pub fn new(kind: PolicyKind, capacity: u64, seed: u64) -> Self {
        // A small table that is nearly empty finds a key in one probe and seldom rehashes.
        let roomy = capacity.min(64) as usize * 4;
        Self {
            policy: Policy::new(kind, capacity, seed),
            slots: FxHashMap::with_capacity_and_hasher(roomy, rustc_hash::FxBuildHasher),
            residents: Residents::default(),
            vacant: Vec::new(),
        }
    }

    /// A request: says whether `key` is held, and tells the policy either way.
    #[inline]
    pub fn lookup(&mut self, key: u64) -> bool {
        let slot = self.slots.get(&key);
        match slot {
            Some(&slot) => self.policy.hit(slot),
            None => self.policy.miss(key),
        }
        slot.is_some()
    }

    /// Whether `key` is held. The policy is not told.
    #[inline]
    pub fn contains(&self, key: u64) -> bool {
        self.slots.contains_key(&key)
    }

    /// Offers an entry, or a new size for one that is held, and says whether it is held afterwards.
    /// `on_evict` gets the key and size of each entry that makes way.
    pub fn insert(&mut self, key: u64, size: u64, mut on_evict: impl FnMut(u64, u64)) -> bool {
        if let Some(&slot) = self.slots.get(&key) {
            if size > self.capacity() {
                on_evict(key, self.residents.size(slot));
                self.remove(key);
                return false;
            }
            self.policy.replace(slot, self.residents.size(slot), size);
            self.residents.0[slot as usize].1 = size;
            self.make_room(0, &mut on_evict);
            return self.contains(key);
        }
        if !self.policy.admits(key, size) {
            return false;
        }
        self.make_room(size, &mut on_evict);
        let slot = self.vacant.pop().unwrap_or_else(|| {
            self.residents.0.push((0, 0));
            self.residents.0.len() as u32 - 1
        });
        self.residents.0[slot as usize] = (key, size);
        self.slots.insert(key, slot);
        self.policy.insert(slot, key, size);
        true
    }

    /// Takes `key` out, and says whether it was held.
    pub fn remove(&mut self, key: u64) -> bool {
        let Some(slot) = self.slots.remove(&key) else {
            return false;
        };
        self.policy.remove(slot, key, self.residents.size(slot));
        self.vacant.push(slot);
        true
    }

    /// The key and size of every entry, in no particular order.
    pub fn entries(&self) -> impl Iterator<Item = (u64, u64)> {
        self.slots
            .values()
            .map(|&slot| self.residents.0[slot as usize])
    }

    /// The sum of the entries' sizes.
    pub fn used(&self) -> u64 {
        self.policy.used()
    }

    /// The most that the sizes may add up to.
    pub fn capacity(&self) -> u64 {
        self.policy.capacity()
    }

    /// The number of entries.
    pub fn len(&self) -> usize {
        self.policy.len()
    }

    /// Whether there is no entry.
    pub fn is_empty(&self) -> bool {
        self.policy.is_empty()
    }

    fn make_room(&mut self, size: u64, on_evict: &mut impl FnMut(u64, u64)) {
        while let Some(slot) = self.policy.evict_for(size, &self.residents) {
            let (key, size) = self.residents.0[slot as usize];
            self.slots.remove(&key);
            self.vacant.push(slot);
            on_evict(key, size);
        }
    }
}
