//! One entry on disk: a header, the key, the value.
//!
//! The id, in the first 16 bytes, ties a record to one use of a segment. The checksum covers
//! all that follows it, and so stays valid when compaction moves the record.

use std::ops::Range;

use super::{Seed, set, u16_at, u32_at, u64_at};
use crate::meta::Meta;

/// The longest key.
pub const MAX_KEY_LEN: usize = (1 << 14) - 1;
pub(crate) const HEADER_LEN: usize = 64;
pub(crate) const ALIGN: usize = 8;

const MAGIC: [u8; 2] = [0xe5, 0x9d];
const ORDINAL: usize = 2;
const ID_CHECK: usize = 4;
const SEQUENCE: usize = 8;
const CHECKSUM: usize = 16;
const KEY_LEN: usize = 24;
const VALUE_LEN: usize = 28;
const VERSION: usize = 32;
const STORED_AT: usize = 40;
const FRESH_UNTIL: usize = 48;
const EXPIRES_AT: usize = 56;

/// The length of a record, with its padding.
pub(crate) fn len(key_len: usize, value_len: usize) -> usize {
    (HEADER_LEN + key_len + value_len).next_multiple_of(ALIGN)
}

/// Which use of a segment a record belongs to, and its number there.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct RecordId {
    pub(crate) sequence: u64,
    pub(crate) ordinal: usize,
}

impl RecordId {
    /// The id of a record that starts at `bytes`, if one does.
    pub(crate) fn read(bytes: &[u8], seed: Seed) -> Option<Self> {
        if bytes.len() < HEADER_LEN || bytes[..2] != MAGIC {
            return None;
        }
        let record_id = Self {
            sequence: u64_at(bytes, SEQUENCE),
            ordinal: u16_at(bytes, ORDINAL),
        };
        (u32_at(bytes, ID_CHECK) == record_id.check(seed) as usize).then_some(record_id)
    }

    pub(crate) fn write(self, bytes: &mut [u8], seed: Seed) {
        set(bytes, 0, MAGIC);
        set(bytes, ORDINAL, (self.ordinal as u16).to_le_bytes());
        set(bytes, ID_CHECK, self.check(seed).to_le_bytes());
        set(bytes, SEQUENCE, self.sequence.to_le_bytes());
    }

    fn check(self, seed: Seed) -> u32 {
        seed.hash(&(u128::from(self.sequence) | (self.ordinal as u128) << 64).to_le_bytes()) as u32
    }
}

/// A record's header, less its id.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Record {
    pub(crate) key_len: usize,
    pub(crate) value_len: usize,
    /// Orders the puts of one key.
    pub(crate) version: u64,
    pub(crate) meta: Meta,
}

impl Record {
    /// Fills `bytes`, which has the record's length, with all but the id.
    pub(crate) fn write(
        bytes: &mut [u8],
        seed: Seed,
        version: u64,
        key: &[u8],
        meta: Meta,
        value: &[u8],
    ) {
        let record = Self {
            key_len: key.len(),
            value_len: value.len(),
            version,
            meta,
        };
        set(bytes, KEY_LEN, (key.len() as u32).to_le_bytes());
        set(bytes, VALUE_LEN, (value.len() as u32).to_le_bytes());
        set(bytes, VERSION, version.to_le_bytes());
        set(bytes, STORED_AT, meta.stored_at.to_le_bytes());
        set(bytes, FRESH_UNTIL, meta.fresh_until.to_le_bytes());
        set(bytes, EXPIRES_AT, meta.expires_at.to_le_bytes());
        bytes[record.key()].copy_from_slice(key);
        bytes[record.value()].copy_from_slice(value);
        let checksum = record.checksum(bytes, seed);
        set(bytes, CHECKSUM, checksum.to_le_bytes());
    }

    /// The header at the start of `bytes`, if the record would fit in them. Not verified.
    pub(crate) fn read(bytes: &[u8]) -> Option<Self> {
        let header = bytes.get(..HEADER_LEN)?;
        let record = Self {
            key_len: u32_at(header, KEY_LEN),
            value_len: u32_at(header, VALUE_LEN),
            version: u64_at(header, VERSION),
            meta: Meta {
                stored_at: u64_at(header, STORED_AT),
                fresh_until: u64_at(header, FRESH_UNTIL),
                expires_at: u64_at(header, EXPIRES_AT),
            },
        };
        (record.len() <= bytes.len()).then_some(record)
    }

    /// The header at the start of `bytes`, if the record is whole and has this id.
    pub(crate) fn verify(bytes: &[u8], seed: Seed, record_id: RecordId) -> Option<Self> {
        let record = Self::read(bytes)?;
        let whole = RecordId::read(bytes, seed) == Some(record_id)
            && record.checksum(bytes, seed) == u64_at(bytes, CHECKSUM);
        whole.then_some(record)
    }

    pub(crate) fn key(&self) -> Range<usize> {
        HEADER_LEN..HEADER_LEN + self.key_len
    }

    pub(crate) fn value(&self) -> Range<usize> {
        self.key().end..self.key().end + self.value_len
    }

    pub(crate) fn len(&self) -> usize {
        len(self.key_len, self.value_len)
    }

    fn checksum(&self, bytes: &[u8], seed: Seed) -> u64 {
        seed.hash(&bytes[KEY_LEN..self.value().end])
    }
}
