//! Where a record is, in twelve bytes.

use std::ops::Range;

use crate::format::directory;
use crate::format::geometry::MAX_SEGMENT_LEN;
use crate::format::record::{self, MAX_KEY_LEN};

const SEGMENT_BITS: u32 = 25;
const OFFSET_BITS: u32 = 21;
const ORDINAL_BITS: u32 = 15;
const KEY_BITS: u32 = 14;

const _: () = {
    assert!(SEGMENT_BITS + 2 * OFFSET_BITS + ORDINAL_BITS + KEY_BITS <= 96);
    assert!(MAX_SEGMENT_LEN <= 1 << OFFSET_BITS && MAX_KEY_LEN < 1 << KEY_BITS);
    assert!(MAX_SEGMENT_LEN / record::HEADER_LEN <= 1 << ORDINAL_BITS);
};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct RecordLocation {
    pub(crate) segment: u32,
    pub(crate) offset: usize,
    pub(crate) ordinal: usize,
    pub(crate) key_len: usize,
    pub(crate) value_len: usize,
}

impl RecordLocation {
    pub(crate) fn of(segment: u32, item: &directory::Item) -> Self {
        Self {
            segment,
            offset: item.offset,
            ordinal: item.ordinal,
            key_len: item.key.len(),
            value_len: item.value_len,
        }
    }

    pub(crate) fn range(&self) -> Range<usize> {
        self.offset..self.offset + record::len(self.key_len, self.value_len)
    }

    pub(super) fn pack(self) -> Packed {
        let mut bits = u128::from(self.segment);
        bits = bits << OFFSET_BITS | self.offset as u128;
        bits = bits << ORDINAL_BITS | self.ordinal as u128;
        bits = bits << KEY_BITS | self.key_len as u128;
        bits = bits << OFFSET_BITS | self.value_len as u128;
        Packed([bits as u32, (bits >> 32) as u32, (bits >> 64) as u32])
    }
}

/// The default, which a vacant slot has, is offset 0, where no record can be.
#[derive(Clone, Copy, Default)]
pub(super) struct Packed([u32; 3]);

impl Packed {
    pub(super) fn unpack(self) -> RecordLocation {
        let mut bits = self
            .0
            .iter()
            .rev()
            .fold(0, |bits, &word| bits << 32 | u128::from(word));
        let mut take = |width: u32| {
            let field = bits as usize & ((1 << width) - 1);
            bits >>= width;
            field
        };
        RecordLocation {
            value_len: take(OFFSET_BITS),
            key_len: take(KEY_BITS),
            ordinal: take(ORDINAL_BITS),
            offset: take(OFFSET_BITS),
            segment: take(SEGMENT_BITS) as u32,
        }
    }
}
