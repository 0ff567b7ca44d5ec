//! Rebuilds the index from the file.

use std::fs::File;

use crate::clock::now_ms;
use crate::format::Seed;
use crate::format::directory::{self, DEAD, HEADER_LEN, Header, Item, live_mark};
use crate::format::geometry::Geometry;
use crate::format::record::{Record, RecordId};
use crate::index::location::RecordLocation;
use crate::index::segments::Segment;
use crate::index::{Index, PREPARED};
use crate::io::disk;
use crate::state::StoreState;

/// How many segments ahead the disk is asked to read.
const PREFETCH: usize = 64;

/// A position that is not free.
struct Occupied {
    position: u32,
    sequence: u64,
    /// `None` if it is damaged.
    header: Option<Header>,
}

/// What the segments' headers say.
#[derive(Default)]
pub(crate) struct Inventory {
    /// Oldest first.
    occupied: Vec<Occupied>,
    pub(crate) free: Vec<u32>,
    /// About how many entries there are.
    pub(crate) entries: usize,
    /// Positions taken for free only because they could not be read.
    pub(crate) unreadable: Vec<u32>,
}

impl Inventory {
    pub(crate) fn of(file: &File, geometry: &Geometry, positions: u32, seed: Seed) -> Self {
        let mut inventory = Self::default();
        let mut front = [0; directory::FREE_LEN];
        for position in 0..positions {
            disk::prefetch(
                file,
                geometry.offset_of(position + PREFETCH as u32),
                front.len(),
            );
            let start = geometry.offset_of(position);
            let readable = disk::read_what_is_left(file, &mut front, start);
            let header = Header::read(&front, seed, geometry.segment_len);
            let sequence = match header {
                Some(header) => Some(header.sequence),
                None if front == [0; directory::FREE_LEN] => None,
                None => {
                    let mut segment = vec![0; geometry.segment_len];
                    disk::read_what_is_left(file, &mut segment, start);
                    directory::latest_sequence(&segment, seed)
                }
            };
            if let Some(sequence) = sequence {
                inventory.occupied.push(Occupied {
                    position,
                    sequence,
                    header,
                });
                inventory.entries += header.map_or(0, |header| live_estimate(&header, &front));
            } else {
                inventory.free.push(position);
                inventory.unreadable.extend((!readable).then_some(position));
            }
        }
        inventory
            .occupied
            .sort_unstable_by_key(|occupied| occupied.sequence);
        inventory
    }

    /// Fills the index of `state`.
    pub(crate) fn load(&self, state: &StoreState) {
        let mut index = state.index.write();
        let geometry = &state.geometry;
        let directory_len =
            |occupied: &Occupied| occupied.header.map_or(0, |header| header.directory_len());
        let mut ahead = self.occupied.iter();
        let mut bytes = Vec::new();
        for (number, occupied) in self.occupied.iter().enumerate() {
            for next in ahead.by_ref().take(if number == 0 { PREFETCH } else { 1 }) {
                disk::prefetch(
                    &state.file,
                    geometry.offset_of(next.position),
                    directory_len(next).max(1),
                );
            }
            let start = geometry.offset_of(occupied.position);
            bytes.resize(directory_len(occupied), 0);
            disk::read_what_is_left(&state.file, &mut bytes, start);
            if let Some(items) = occupied
                .header
                .and_then(|header| header.summary(&bytes, state.seed))
            {
                load_segment(state, &mut index, occupied, &bytes, items);
            } else {
                bytes.resize(geometry.segment_len, 0);
                disk::read_what_is_left(&state.file, &mut bytes, start);
                load_segment(
                    state,
                    &mut index,
                    occupied,
                    &bytes,
                    directory::search(&bytes, state.seed, occupied.sequence),
                );
            }
        }
        state.counters.recovered.add(index.policy.len() as u64);
    }
}

/// The live records of a segment, judged by the marks in its first bytes.
fn live_estimate(header: &Header, front: &[u8]) -> usize {
    let marks = &front[HEADER_LEN..front.len().min(HEADER_LEN + header.count)];
    marks.iter().filter(|&&mark| mark != DEAD).count() * header.count / marks.len().max(1)
}

fn load_segment(
    state: &StoreState,
    index: &mut Index,
    occupied: &Occupied,
    front: &[u8],
    mut items: Vec<Item>,
) {
    let found = items.iter().map(|item| item.ordinal + 1).max().unwrap_or(0);
    let count = occupied.header.map_or(found, |header| header.count);
    let marks = &front[HEADER_LEN..HEADER_LEN + count];
    let (live, now) = (live_mark(occupied.sequence), now_ms());

    let mut segment = Segment::new(state.file_backing(occupied.position), occupied.sequence, 0);
    (segment.position, segment.marks) = (Some(occupied.position), vec![DEAD; count]);
    let id = index.segments.add(segment);
    items.retain(|item| marks.get(item.ordinal) == Some(&live));
    for batch in items.chunks(PREPARED) {
        for (item, hash) in batch.iter().zip(index.prepare(state.seed, batch)) {
            let location = RecordLocation::of(id, item);
            // A crash between writing a record and killing its forerunner leaves both. Of equal ones
            // the older segment's stays: a compaction that was cut short may have taken the last
            // free position, and this way the segment that it began there comes out empty.
            if let Some(slot) = index.find(hash) {
                if version(state, index, location) <= version(state, index, index.location(slot)) {
                    continue;
                }
                index.remove(slot);
            }
            if item.expires_at > now {
                index.insert(hash, item.key, location, false);
            }
        }
    }
    let marked = marks.iter().filter(|&&mark| mark != DEAD).count();
    state
        .counters
        .lost
        .add(marked.saturating_sub(items.len()) as u64);
    // Whatever was left out must be dead on disk too, or it could return after a purge.
    index.segments[id].dirty = index.segments[id].marks != marks;
    index.segments.settle(id);
}

/// The version of the record at `location`, unless it is damaged.
fn version(state: &StoreState, index: &Index, location: RecordLocation) -> Option<u64> {
    let segment = &index.segments[location.segment];
    let mut bytes = vec![0; location.range().len()];
    disk::read_what_is_left(
        &state.file,
        &mut bytes,
        state.geometry.offset_of(segment.position?) + location.offset as u64,
    );
    let record_id = RecordId {
        sequence: segment.sequence,
        ordinal: location.ordinal,
    };
    Record::verify(&bytes, state.seed, record_id).map(|record| record.version)
}
