//! What the store keeps in memory: for each key's hash, its record's location and its standing with
//! the policy. Keys themselves are only on disk.

pub(crate) mod location;
mod names;
pub(crate) mod segments;
mod slab;
mod table;

use std::ops::Range;
use std::sync::Arc;

use cache_policy::{Policy, PolicyKind, Slots};

use self::location::{Packed, RecordLocation};
use self::names::Names;
use self::segments::Segments;
use self::table::Table;
use crate::format::Seed;
use crate::format::directory::Item;
use crate::format::geometry::Geometry;
use crate::format::record::RecordId;
use crate::io::backing::Backing;

/// The name tree needs the top bits of a slot's number.
const MAX_ENTRIES: usize = 1 << 30;

/// The most items that [`Index::prepare`] takes.
pub(crate) const PREPARED: usize = 32;

/// A record, pinned where the index had it.
pub(crate) struct Located {
    pub(crate) hash: u64,
    pub(crate) location: RecordLocation,
    pub(crate) record_id: RecordId,
    pub(crate) backing: Arc<Backing>,
}

struct Locations {
    table: Table<Packed>,
    geometry: Geometry,
}

impl Locations {
    fn charge(&self, location: RecordLocation) -> u64 {
        self.geometry.charge(location.key_len, location.value_len)
    }
}

impl Slots for Locations {
    fn key(&self, slot: u32) -> u64 {
        self.table.hash(slot)
    }

    fn size(&self, slot: u32) -> u64 {
        self.charge(self.table.get(slot).unpack())
    }
}

pub(crate) struct Index {
    locations: Locations,
    names: Names,
    pub(crate) policy: Policy,
    pub(crate) segments: Segments,
    pub(crate) evictions: u64,
}

impl Index {
    pub(crate) fn new(
        geometry: Geometry,
        policy: PolicyKind,
        seed: Seed,
        expected_entries: usize,
    ) -> Self {
        Self {
            locations: Locations {
                table: Table::with_buckets(expected_entries),
                geometry,
            },
            names: Names::new(seed),
            policy: Policy::new(policy, geometry.capacity, seed.0),
            segments: Segments::default(),
            evictions: 0,
        }
    }

    pub(crate) fn find(&self, hash: u64) -> Option<u32> {
        self.locations.table.find(hash)
    }

    /// Hashes the keys of a few `items`, and readies the cache for looking them up.
    pub(crate) fn prepare(&self, seed: Seed, items: &[Item]) -> [u64; PREPARED] {
        let hashes = std::array::from_fn(|at| items.get(at).map_or(0, |item| seed.hash(item.key)));
        self.locations.table.prefetch(&hashes);
        hashes
    }

    /// Starts to fetch the entries of `hashes`, and the start of their records.
    pub(crate) fn prefetch(&self, hashes: &[u64]) {
        self.locations.table.prefetch(hashes);
        for slot in hashes.iter().filter_map(|&hash| self.find(hash)) {
            let location = self.location(slot);
            self.segments[location.segment]
                .backing
                .prefetch(location.range());
        }
    }

    /// The slot of `hash`, if its record is still at `location`.
    pub(crate) fn find_at(
        &self,
        hash: u64,
        location: RecordLocation,
        sequence: u64,
    ) -> Option<u32> {
        self.find(hash).filter(|&slot| {
            self.location(slot) == location && self.segments[location.segment].sequence == sequence
        })
    }

    pub(crate) fn location(&self, slot: u32) -> RecordLocation {
        self.locations.table.get(slot).unpack()
    }

    pub(crate) fn locate(&self, slot: u32) -> Located {
        let location = self.location(slot);
        let segment = &self.segments[location.segment];
        Located {
            hash: self.locations.key(slot),
            location,
            record_id: RecordId {
                sequence: segment.sequence,
                ordinal: location.ordinal,
            },
            backing: Arc::clone(&segment.backing),
        }
    }

    /// The hashes of entries whose names are longer than `prefix` and may start with it.
    pub(crate) fn hashes_under(&self, prefix: &[u8]) -> impl Iterator<Item = u64> {
        self.names
            .under(prefix)
            .map(|slot| self.locations.key(slot))
    }

    /// Points `key` at a new record, evicting as needed. Says whether it did, which it always
    /// does unless it is to `ask_policy`.
    pub(crate) fn insert(
        &mut self,
        hash: u64,
        key: &[u8],
        location: RecordLocation,
        ask_policy: bool,
    ) -> bool {
        let charge = self.locations.charge(location);
        if let Some(slot) = self.find(hash) {
            self.policy.replace(slot, self.locations.size(slot), charge);
            self.relocate(slot, location);
            self.make_room(0);
            return true;
        }
        if ask_policy && !self.policy.admits(hash, charge) {
            return false;
        }
        self.make_room(charge);
        if self.policy.len() >= MAX_ENTRIES {
            self.evict(1);
        }
        let slot = self.locations.table.insert(hash, location.pack());
        self.policy.insert(slot, hash, charge);
        self.names.insert(slot, key);
        self.segments.mark_live(location, charge);
        true
    }

    /// Points `slot` at another record, without telling the policy.
    pub(crate) fn relocate(&mut self, slot: u32, location: RecordLocation) {
        let old = std::mem::replace(self.locations.table.get_mut(slot), location.pack()).unpack();
        self.segments
            .mark_live(location, self.locations.charge(location));
        self.segments.mark_dead(old, self.locations.charge(old));
    }

    pub(crate) fn remove(&mut self, slot: u32) {
        self.policy
            .remove(slot, self.locations.key(slot), self.locations.size(slot));
        self.forget(slot);
    }

    /// Says whether there was an entry.
    pub(crate) fn remove_hash(&mut self, hash: u64) -> bool {
        self.find(hash).map(|slot| self.remove(slot)).is_some()
    }

    /// Evicts by the policy until `charge` is freed or nothing is left.
    pub(crate) fn evict(&mut self, charge: u64) {
        let target = self.policy.used().saturating_sub(charge);
        while self.policy.used() > target
            && let Some(slot) = self.policy.evict(&self.locations)
        {
            self.evictions += 1;
            self.forget(slot);
        }
    }

    /// One more than the highest slot ever used.
    pub(crate) fn slot_limit(&self) -> u32 {
        self.locations.table.slot_limit()
    }

    /// Removes those of `slots` whose records are in `segment`, and counts them.
    pub(crate) fn remove_in_segment(&mut self, segment: u32, slots: Range<u32>) -> u64 {
        let mut removed = 0;
        for slot in slots {
            let location = self.location(slot);
            if location.segment == segment && location.offset != 0 {
                self.remove(slot);
                removed += 1;
            }
        }
        removed
    }

    fn make_room(&mut self, charge: u64) {
        self.evict((self.policy.used() + charge).saturating_sub(self.policy.capacity()));
    }

    fn forget(&mut self, slot: u32) {
        self.names.remove(slot);
        let location = self.locations.table.remove(slot).unpack();
        self.segments
            .mark_dead(location, self.locations.charge(location));
    }
}
