//! What the store keeps in memory: for each key's hash, its record's place and its standing with
//! the policy. Keys themselves are only on disk.

mod names;
pub(crate) mod place;
pub(crate) mod segments;
mod slab;
mod table;

use std::ops::Range;
use std::sync::Arc;

use cache_policy::{Policy, PolicyKind, Slots};

use self::names::Names;
use self::place::{Packed, Place};
use self::segments::Segments;
use self::table::Table;
use crate::format::Seed;
use crate::format::directory::Item;
use crate::format::geometry::Geometry;
use crate::format::record::Stamp;
use crate::io::view::View;

/// The name tree needs the top bits of a slot's number.
const MAX_ENTRIES: usize = 1 << 30;

/// The most items that [`Index::prepare`] takes.
pub(crate) const PREPARED: usize = 32;

/// A record, pinned where the index had it.
pub(crate) struct Located {
    pub(crate) hash: u64,
    pub(crate) place: Place,
    pub(crate) stamp: Stamp,
    pub(crate) view: Arc<View>,
}

struct Places {
    table: Table<Packed>,
    geometry: Geometry,
}

impl Places {
    fn charge(&self, place: Place) -> u64 {
        self.geometry.charge(place.key_len, place.value_len)
    }
}

impl Slots for Places {
    fn key(&self, slot: u32) -> u64 {
        self.table.hash(slot)
    }

    fn size(&self, slot: u32) -> u64 {
        self.charge(self.table.get(slot).unpack())
    }
}

pub(crate) struct Index {
    places: Places,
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
            places: Places {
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
        self.places.table.find(hash)
    }

    /// Hashes the keys of a few `items`, and readies the cache for looking them up.
    pub(crate) fn prepare(&self, seed: Seed, items: &[Item]) -> [u64; PREPARED] {
        let hashes = std::array::from_fn(|at| items.get(at).map_or(0, |item| seed.hash(item.key)));
        self.places.table.prefetch(&hashes);
        hashes
    }

    /// Starts to fetch the entries of `hashes`, and the start of their records.
    pub(crate) fn prefetch(&self, hashes: &[u64]) {
        self.places.table.prefetch(hashes);
        for slot in hashes.iter().filter_map(|&hash| self.find(hash)) {
            let place = self.place(slot);
            self.segments[place.segment].view.prefetch(place.range());
        }
    }

    /// The slot of `hash`, if its record is still at `place`.
    pub(crate) fn find_at(&self, hash: u64, place: Place, sequence: u64) -> Option<u32> {
        self.find(hash).filter(|&slot| {
            self.place(slot) == place && self.segments[place.segment].sequence == sequence
        })
    }

    pub(crate) fn place(&self, slot: u32) -> Place {
        self.places.table.get(slot).unpack()
    }

    pub(crate) fn locate(&self, slot: u32) -> Located {
        let place = self.place(slot);
        let segment = &self.segments[place.segment];
        Located {
            hash: self.places.key(slot),
            place,
            stamp: Stamp {
                sequence: segment.sequence,
                ordinal: place.ordinal,
            },
            view: Arc::clone(&segment.view),
        }
    }

    /// The hashes of entries whose names are longer than `prefix` and may start with it.
    pub(crate) fn hashes_under(&self, prefix: &[u8]) -> impl Iterator<Item = u64> {
        self.names.under(prefix).map(|slot| self.places.key(slot))
    }

    /// Points `key` at a new record, evicting as needed. Says whether it did, which it always
    /// does unless it is to `ask_policy`.
    pub(crate) fn insert(&mut self, hash: u64, key: &[u8], place: Place, ask_policy: bool) -> bool {
        let charge = self.places.charge(place);
        if let Some(slot) = self.find(hash) {
            self.policy.replace(slot, self.places.size(slot), charge);
            self.relocate(slot, place);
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
        let slot = self.places.table.insert(hash, place.pack());
        self.policy.insert(slot, hash, charge);
        self.names.insert(slot, key);
        self.segments.mark_live(place, charge);
        true
    }

    /// Points `slot` at another record, without telling the policy.
    pub(crate) fn relocate(&mut self, slot: u32, place: Place) {
        let old = std::mem::replace(self.places.table.get_mut(slot), place.pack()).unpack();
        self.segments.mark_live(place, self.places.charge(place));
        self.segments.mark_dead(old, self.places.charge(old));
    }

    pub(crate) fn remove(&mut self, slot: u32) {
        self.policy
            .remove(slot, self.places.key(slot), self.places.size(slot));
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
            && let Some(slot) = self.policy.evict(&self.places)
        {
            self.evictions += 1;
            self.forget(slot);
        }
    }

    /// One more than the highest slot ever used.
    pub(crate) fn slot_limit(&self) -> u32 {
        self.places.table.slot_limit()
    }

    /// Removes those of `slots` whose records are in `segment`, and counts them.
    pub(crate) fn remove_in_segment(&mut self, segment: u32, slots: Range<u32>) -> u64 {
        let mut removed = 0;
        for slot in slots {
            let place = self.place(slot);
            if place.segment == segment && place.offset != 0 {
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
        let place = self.places.table.remove(slot).unpack();
        self.segments.mark_dead(place, self.places.charge(place));
    }
}
