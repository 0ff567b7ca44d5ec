//! From the simulator's capacities to those of real stores, which keep headers and spare room too.

use crate::workload::Workload;

/// The least `capacity` in a cluster file.
pub(crate) const SMALLEST_STORE: u64 = 1 << 20;
/// Larger objects are stored in pieces of about this size or more.
const PIECE_BYTES: u64 = 8000;
const NAME_BYTES: usize = 24;
/// The name and signature in a Data packet.
const PACKET_BYTES: usize = 72;

/// How much real stores hold of one workload.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Stores {
    unit_bytes: u64,
    piece_bytes: u64,
}

impl Stores {
    /// `object_bytes` is the size of every object, or the mean if they have sizes of their own.
    pub(crate) fn new(workload: &Workload, object_bytes: u64) -> Self {
        let object_bytes = object_bytes.max(1);
        Self {
            unit_bytes: if workload.is_sized() { 1 } else { object_bytes },
            piece_bytes: object_bytes.min(PIECE_BYTES),
        }
    }

    /// The workload's units that a store of `bytes` holds.
    pub(crate) fn units_in(self, bytes: u64) -> u64 {
        let value = self.piece_bytes as usize + PACKET_BYTES;
        bytes / cache_store::charge(bytes, NAME_BYTES, value).max(1) * self.piece_bytes
            / self.unit_bytes
    }

    /// Within 0.1%, the smallest store that holds `units`, if any does.
    pub(crate) fn bytes_for(self, units: u64) -> Option<u64> {
        let least = units.saturating_mul(self.unit_bytes).max(SMALLEST_STORE);
        // What a store holds dips where its segments double, so this cannot bisect.
        let larger = |&bytes: &u64| bytes.checked_add(1 << (bytes.ilog2() - 10));
        std::iter::successors(
            Some(least >> (least.ilog2() - 10) << (least.ilog2() - 10)),
            larger,
        )
        .take_while(|&bytes| bytes <= cache_store::MAX_CAPACITY)
        .find(|&bytes| self.units_in(bytes) >= units)
    }
}
