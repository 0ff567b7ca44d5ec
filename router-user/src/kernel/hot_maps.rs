//! The maps of the cache in the kernel. An entry is written only while nothing can reach it.

use anyhow::{Context, Result};
use aya::Ebpf;
use aya::maps::{MapData, RingBuf};
use router_common::checksum;
use router_common::maps::{HOT_SPREAD, HotEntry, MAX_HOT_DATA_BYTES, MAX_HOT_NAME_BYTES, Sample};
use router_common::table::{self, LINE_SLOTS, Line};

use super::mapped::{Mapped, publish, wait_for_readers};

/// The most samples taken at once, since XDP may refill the ring as fast as it is read.
const MAX_SAMPLES: usize = 8192;

pub(crate) struct HotMaps {
    index: Mapped<Line>,
    entries: Mapped<HotEntry>,
    samples: RingBuf<MapData>,
    free: Vec<u16>,
    /// Out of the index, but perhaps still being read.
    retired: Vec<u16>,
}

impl HotMaps {
    /// Two entries for each name, so that a new one is whole before the old one goes.
    pub(super) fn slots(lines: u32) -> u32 {
        4 * lines
    }

    pub(super) fn new(ebpf: &mut Ebpf) -> Result<Self> {
        let entries = Mapped::new(ebpf, "HOT_ENTRIES")?;
        Ok(Self {
            index: Mapped::new(ebpf, "HOT_INDEX")?,
            samples: ebpf.take_map("SAMPLES").context("no samples")?.try_into()?,
            free: (0..entries.len() as u16).collect(),
            retired: Vec::new(),
            entries,
        })
    }

    /// Gives the hash of each sampled request, and its name unless that is too long to hold.
    pub(crate) fn take_samples(&mut self, mut take: impl FnMut(u64, &[u8])) {
        for _ in 0..MAX_SAMPLES {
            let Some(item) = self.samples.next() else {
                return;
            };
            let sample: &Sample = bytemuck::from_bytes(&item);
            take(sample.hash, &sample.name[..sample.name_len as usize]);
        }
    }

    /// The entry that XDP answers `hash` from.
    pub(crate) fn entry(&self, hash: u64) -> Option<&HotEntry> {
        self.entries.get(usize::from(self.value(hash)?))
    }

    pub(crate) fn is_spread(&self, hash: u64) -> bool {
        self.value(hash) == Some(HOT_SPREAD)
    }

    /// Has XDP answer `name` with `data`. Says whether they fit.
    pub(crate) fn answer(
        &mut self,
        hash: u64,
        name: &[u8],
        data: &[u8],
        fresh_until_ns: u64,
    ) -> bool {
        if name.len() > MAX_HOT_NAME_BYTES || data.len() > MAX_HOT_DATA_BYTES {
            return false;
        }
        if self.free.is_empty() {
            wait_for_readers();
            self.free.append(&mut self.retired);
        }
        let Some(slot) = self.free.pop() else {
            return false;
        };
        let entry = &mut self.entries[usize::from(slot)];
        entry.fresh_until_ns = fresh_until_ns;
        (entry.name_len, entry.data_len) = (name.len() as u16, data.len() as u16);
        entry.data_sum = checksum::fold(checksum::bytes(data)).into();
        entry.name[..name.len()].copy_from_slice(name);
        entry.data[..data.len()].copy_from_slice(data);
        let has_room = self.set(hash, table::slot(hash, slot));
        if !has_room {
            self.free.push(slot);
        }
        has_room
    }

    /// Has XDP send requests for `hash` to any node.
    pub(crate) fn spread(&mut self, hash: u64) {
        self.set(hash, table::slot(hash, HOT_SPREAD));
    }

    /// Has XDP steer `hash` like any other.
    pub(crate) fn remove(&mut self, hash: u64) {
        self.set(hash, 0);
    }

    fn value(&self, hash: u64) -> Option<u16> {
        table::find(hash, self.index.len() as u32, |line| {
            self.index.get(line as usize)
        })
    }

    /// Replaces the slot of `hash`, or takes an empty one if there is one.
    fn set(&mut self, hash: u64, slot: u64) -> bool {
        let lines = table::lines_of(hash, self.index.len() as u32).map(|line| line as usize);
        let places = || (0..LINE_SLOTS).flat_map(move |at| lines.map(|line| (line, at)));
        let held = |(line, at): (usize, usize)| self.index[line][at];
        let own = places().find(|&place| table::slot_value(held(place), hash).is_some());
        let Some((line, at)) = own.or_else(|| places().find(|&place| held(place) == 0)) else {
            return false;
        };
        let old = table::slot_value(self.index[line][at], hash);
        publish(&mut self.index[line][at], slot);
        self.retired.extend(old.filter(|&old| old != HOT_SPREAD));
        true
    }
}
