//! The front of a segment: a header, a mark for each record, and once sealed a summary.
//!
//! Records fill the segment from its end backwards. A mark says whether its record is live, and
//! is the only part ever rewritten. The summary spares a restart from reading the records; when
//! it or the header is missing or damaged, [`search`] finds them instead.

use super::record::{self, MAX_KEY_LEN, Record, RecordId};
use super::{Seed, set, u16_at, u32_at, u64_at};

pub(crate) const HEADER_LEN: usize = 40;
/// A segment that starts with this many zeros is free.
pub(crate) const FREE_LEN: usize = 4096;
/// The mark of a record that was replaced, evicted or purged.
pub(crate) const DEAD: u8 = 0;

/// Leaves room for every later segment to have a higher one.
const MAX_SEQUENCE: u64 = 1 << 63;

const MAGIC: [u8; 4] = *b"HRsg";
const COUNT: usize = 4;
const SEQUENCE: usize = 8;
const SUMMARY_LEN: usize = 16;
const RECORDS_START: usize = 20;
const SUMMARY_CHECKSUM: usize = 24;
const HEADER_CHECKSUM: usize = 32;

/// A summary item is the expiry time, the value's length, the key's length and the key.
const ITEM_VALUE_LEN: usize = 8;
const ITEM_KEY_LEN: usize = 12;
const ITEM_KEY: usize = 14;

/// The bytes of the directory that one record takes: its mark and its summary item.
pub(crate) fn listing_len(key_len: usize) -> usize {
    1 + ITEM_KEY + key_len
}

/// The mark of a live record. No single flipped bit makes it from `DEAD`, it is never all ones,
/// and it seldom equals that of the segment's previous use.
pub(crate) fn live_mark(sequence: u64) -> u8 {
    0x81 | ((sequence % 63) as u8) << 1
}

/// What a directory says of one record.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Item<'a> {
    pub(crate) key: &'a [u8],
    pub(crate) value_len: usize,
    pub(crate) expires_at: u64,
    pub(crate) ordinal: usize,
    pub(crate) offset: usize,
}

impl<'a> Item<'a> {
    fn of(bytes: &'a [u8], record: &Record, ordinal: usize, offset: usize) -> Self {
        Self {
            key: &bytes[record.key()],
            value_len: record.value_len,
            expires_at: record.meta.expires_at,
            ordinal,
            offset,
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Header {
    pub(crate) sequence: u64,
    pub(crate) count: usize,
    records_start: usize,
    segment_len: usize,
    summary_len: usize,
    summary_checksum: u64,
}

impl Header {
    /// A right checksum is not enough: no number is used until it is known to be possible.
    pub(crate) fn read(bytes: &[u8], seed: Seed, segment_len: usize) -> Option<Self> {
        let bytes = bytes.get(..HEADER_LEN)?;
        let header = Self {
            sequence: u64_at(bytes, SEQUENCE),
            count: u32_at(bytes, COUNT),
            records_start: u32_at(bytes, RECORDS_START),
            segment_len,
            summary_len: u32_at(bytes, SUMMARY_LEN),
            summary_checksum: u64_at(bytes, SUMMARY_CHECKSUM),
        };
        let whole = bytes[..4] == MAGIC
            && seed.hash(&bytes[..HEADER_CHECKSUM]) == u64_at(bytes, HEADER_CHECKSUM);
        let possible = header.sequence <= MAX_SEQUENCE
            && (header.directory_len()..=segment_len).contains(&header.records_start);
        (whole && possible).then_some(header)
    }

    pub(crate) fn directory_len(&self) -> usize {
        HEADER_LEN + self.count + self.summary_len
    }

    /// The items of the summary in `directory`, oldest first, unless it is missing or damaged.
    pub(crate) fn summary<'a>(&self, directory: &'a [u8], seed: Seed) -> Option<Vec<Item<'a>>> {
        let mut rest = directory.get(HEADER_LEN + self.count..self.directory_len())?;
        if seed.hash(rest) != self.summary_checksum {
            return None;
        }
        let mut items = Vec::with_capacity(self.count);
        let mut offset = self.records_start;
        for ordinal in (0..self.count).rev() {
            let (fixed, tail) = rest.split_at_checked(ITEM_KEY)?;
            let key_len = Some(u16_at(fixed, ITEM_KEY_LEN)).filter(|&len| len <= MAX_KEY_LEN)?;
            let (key, tail) = tail.split_at_checked(key_len)?;
            let value_len = u32_at(fixed, ITEM_VALUE_LEN);
            items.push(Item {
                key,
                value_len,
                expires_at: u64_at(fixed, 0),
                ordinal,
                offset,
            });
            offset += record::len(key.len(), value_len);
            rest = tail;
        }
        items.reverse();
        (offset == self.segment_len).then_some(items)
    }
}

/// A directory. `items`, newest first, make its summary; a segment still being filled has none.
pub(crate) fn encode<'a>(
    seed: Seed,
    sequence: u64,
    marks: &[u8],
    records_start: usize,
    items: impl Iterator<Item = Item<'a>>,
) -> Vec<u8> {
    let mut bytes = vec![0; HEADER_LEN];
    bytes.extend_from_slice(marks);
    let summary_start = bytes.len();
    for item in items {
        bytes.extend_from_slice(&item.expires_at.to_le_bytes());
        bytes.extend_from_slice(&(item.value_len as u32).to_le_bytes());
        bytes.extend_from_slice(&(item.key.len() as u16).to_le_bytes());
        bytes.extend_from_slice(item.key);
    }
    let (front, summary) = bytes.split_at_mut(summary_start);
    set(front, 0, MAGIC);
    set(front, COUNT, (marks.len() as u32).to_le_bytes());
    set(front, SEQUENCE, sequence.to_le_bytes());
    set(front, SUMMARY_LEN, (summary.len() as u32).to_le_bytes());
    set(front, RECORDS_START, (records_start as u32).to_le_bytes());
    set(front, SUMMARY_CHECKSUM, seed.hash(summary).to_le_bytes());
    let checksum = seed.hash(&front[..HEADER_CHECKSUM]);
    set(front, HEADER_CHECKSUM, checksum.to_le_bytes());
    bytes
}

/// The `count` records of a write buffer, newest first. `records` starts at `start` in it.
pub(crate) fn walk(records: &[u8], start: usize, count: usize) -> impl Iterator<Item = Item<'_>> {
    let mut at = 0;
    (0..count).rev().map_while(move |ordinal| {
        let record = Record::read(&records[at..])?;
        let item = Item::of(&records[at..], &record, ordinal, start + at);
        at += record.len();
        Some(item)
    })
}

/// The highest sequence on any record in `segment`, which is that of its latest use.
pub(crate) fn latest_sequence(segment: &[u8], seed: Seed) -> Option<u64> {
    record_ids(segment, seed)
        .map(|(_, record_id)| record_id.sequence)
        .max()
}

/// Every whole record of one use of `segment`, oldest first.
pub(crate) fn search(segment: &[u8], seed: Seed, sequence: u64) -> Vec<Item<'_>> {
    record_ids(segment, seed)
        .filter(|(_, record_id)| record_id.sequence == sequence)
        .filter_map(|(offset, record_id)| {
            let record = Record::verify(&segment[offset..], seed, record_id)?;
            Some(Item::of(
                &segment[offset..],
                &record,
                record_id.ordinal,
                offset,
            ))
        })
        .collect()
}

fn record_ids(segment: &[u8], seed: Seed) -> impl Iterator<Item = (usize, RecordId)> {
    (0..segment.len() / record::ALIGN)
        .rev()
        .filter_map(move |step| {
            let offset = step * record::ALIGN;
            Some((offset, RecordId::read(&segment[offset..], seed)?))
        })
}
