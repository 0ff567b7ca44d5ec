//! How a capacity is cut into segments, and what an entry costs.

use super::directory;
use super::record::{self, MAX_KEY_LEN};

/// The smallest capacity of a store.
pub const MIN_CAPACITY: u64 = 256 << 10;
/// The largest capacity of a store.
pub const MAX_CAPACITY: u64 = 16 << 40;

pub(crate) const MIN_SEGMENT_LEN: usize = 32 << 10;
pub(crate) const MAX_SEGMENT_LEN: usize = 2 << 20;
pub(crate) const MIN_SEGMENTS: u32 = 7;
/// Left for the file system's own records of the folder.
const FOLDER_BYTES: u64 = 16 << 10;
/// One being filled by `put`, one by compaction, and one free for compaction's next.
const WORKING_SEGMENTS: u32 = 3;

/// How much of `capacity` an entry takes: a store holds `capacity / charge` entries of one size.
///
/// The charge covers the entry's headers and its share of the room kept for compaction. It is
/// more than `capacity` if the entry is too large for one `put`.
pub fn charge(capacity: u64, key_len: usize, value_len: usize) -> u64 {
    Geometry::of(capacity).charge(key_len, value_len)
}

/// The bytes of a segment that an entry fills.
pub(crate) fn footprint(key_len: usize, value_len: usize) -> usize {
    record::len(key_len, value_len) + directory::listing_len(key_len)
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Geometry {
    pub(crate) capacity: u64,
    pub(crate) segment_len: usize,
    pub(crate) segments: u32,
    /// The charge for a segment full of live entries.
    pub(crate) segment_charge: u64,
}

impl Geometry {
    pub(crate) fn of(capacity: u64) -> Self {
        let segment_len = (capacity / 64).clamp(MIN_SEGMENT_LEN as u64, MAX_SEGMENT_LEN as u64);
        Self::new(capacity, 1 << segment_len.ilog2())
    }

    /// The geometry of as many whole segments as `file_len` holds.
    pub(crate) fn of_file(file_len: u64, segment_len: usize) -> Self {
        Self::new(file_len.min(MAX_CAPACITY) + FOLDER_BYTES, segment_len)
    }

    fn new(capacity: u64, segment_len: usize) -> Self {
        let segments = (capacity.saturating_sub(FOLDER_BYTES) / segment_len as u64) as u32;
        // With a fifth free, compaction copies under two bytes for each one put, even when
        // evictions fall at random.
        let usable = u64::from(segments.saturating_sub(WORKING_SEGMENTS)) * 4 / 5;
        Self {
            capacity,
            segment_len,
            segments,
            segment_charge: capacity.div_ceil(usable.max(1)),
        }
    }

    pub(crate) fn offset_of(&self, position: u32) -> u64 {
        u64::from(position) * self.segment_len as u64
    }

    pub(crate) fn file_len(&self) -> u64 {
        self.offset_of(self.segments)
    }

    pub(crate) fn payload_len(&self) -> usize {
        self.segment_len - directory::HEADER_LEN
    }

    pub(crate) fn max_value_len(&self, key_len: usize) -> usize {
        self.payload_len()
            .saturating_sub(footprint(key_len.min(MAX_KEY_LEN), record::ALIGN))
    }

    pub(crate) fn fits(&self, key_len: usize, value_len: usize) -> bool {
        key_len <= MAX_KEY_LEN
            && value_len <= self.max_value_len(key_len)
            && footprint(key_len, value_len) <= self.payload_len()
    }

    pub(crate) fn charge(&self, key_len: usize, value_len: usize) -> u64 {
        if key_len > MAX_KEY_LEN || value_len > self.segment_len {
            return u64::MAX;
        }
        match self.payload_len() as u32 / footprint(key_len, value_len) as u32 {
            0 => u64::MAX,
            per_segment => self.segment_charge.div_ceil(per_segment.into()),
        }
    }
}
