//! What is known of each segment in use.
//!
//! A segment starts as a buffer and gets its position in the file only when it is first written,
//! so a burst of puts need not wait for compaction.

use std::ops::{Index, IndexMut};
use std::sync::Arc;

use super::location::RecordLocation;
use crate::format::directory::{DEAD, live_mark};
use crate::io::backing::Backing;

pub(crate) struct Segment {
    pub(crate) backing: Arc<Backing>,
    /// Unique to this use of the segment, and higher than all before.
    pub(crate) sequence: u64,
    pub(crate) position: Option<u32>,
    pub(crate) marks: Vec<u8>,
    /// The charges of its live entries.
    pub(crate) live: u64,
    /// Whether the marks on disk are out of date.
    pub(crate) dirty: bool,
    /// For a buffer, where its records start.
    pub(crate) records_start: usize,
    /// For a buffer, where the records that are already in the file start.
    pub(crate) written_start: usize,
    /// The last compaction that moved records here.
    pub(crate) filled_by: u64,
}

impl Segment {
    pub(crate) fn new(backing: Arc<Backing>, sequence: u64, len: usize) -> Self {
        Self {
            backing,
            sequence,
            position: None,
            marks: Vec::new(),
            live: 0,
            dirty: false,
            records_start: len,
            written_start: len,
            filled_by: 0,
        }
    }

    pub(crate) fn is_buffered(&self) -> bool {
        matches!(*self.backing, Backing::Buffer(_))
    }

    /// Only a holder of the index lock can pin a segment that is not pinned.
    pub(crate) fn is_pinned(&self) -> bool {
        Arc::strong_count(&self.backing) > 1
    }
}

#[derive(Default)]
pub(crate) struct Segments {
    all: Vec<Option<Segment>>,
    vacant: Vec<u32>,
    last_sequence: u64,
    /// Segments in the file whose marks have changed. Like `emptied`, it may be out of date.
    pub(crate) dirty: Vec<u32>,
    /// Segments in the file with nothing live.
    pub(crate) emptied: Vec<u32>,
}

impl Segments {
    /// Follows the clock where it can, so as to pass sequences that a crash left only on records.
    pub(crate) fn next_sequence(&self, now_ms: u64) -> u64 {
        (self.last_sequence + 1).max(now_ms << 16)
    }

    pub(crate) fn add(&mut self, segment: Segment) -> u32 {
        self.last_sequence = self.last_sequence.max(segment.sequence);
        let id = self.vacant.pop().unwrap_or_else(|| {
            self.all.push(None);
            self.all.len() as u32 - 1
        });
        self.all[id as usize] = Some(segment);
        id
    }

    pub(crate) fn remove(&mut self, id: u32) -> Segment {
        self.vacant.push(id);
        self.all[id as usize].take().expect("the segment is in use")
    }

    pub(crate) fn get(&self, id: u32) -> Option<&Segment> {
        self.all.get(id as usize)?.as_ref()
    }

    /// One more than the highest id ever used.
    pub(crate) fn id_limit(&self) -> u32 {
        self.all.len() as u32
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (u32, &Segment)> {
        (0..self.id_limit()).filter_map(|id| Some((id, self.get(id)?)))
    }

    /// Notes that a segment is now read from the file.
    pub(crate) fn settle(&mut self, id: u32) {
        self[id].marks.shrink_to_fit();
        if self[id].dirty {
            self.dirty.push(id);
        }
        if self[id].live == 0 {
            self.emptied.push(id);
        }
    }

    pub(super) fn mark_live(&mut self, location: RecordLocation, charge: u64) {
        let segment = &mut self[location.segment];
        if segment.marks.len() <= location.ordinal {
            segment.marks.resize(location.ordinal + 1, DEAD);
        }
        segment.marks[location.ordinal] = live_mark(segment.sequence);
        segment.records_start = location.offset;
        segment.live += charge;
    }

    pub(super) fn mark_dead(&mut self, location: RecordLocation, charge: u64) {
        let segment = &mut self[location.segment];
        segment.marks[location.ordinal] = DEAD;
        segment.live -= charge;
        let (newly_dirty, empty) = (
            !std::mem::replace(&mut segment.dirty, true),
            segment.live == 0,
        );
        if (newly_dirty || empty) && !segment.is_buffered() {
            self.dirty.extend(newly_dirty.then_some(location.segment));
            self.emptied.extend(empty.then_some(location.segment));
        }
    }
}

impl Index<u32> for Segments {
    type Output = Segment;

    fn index(&self, id: u32) -> &Segment {
        self.get(id).expect("the segment is in use")
    }
}

impl IndexMut<u32> for Segments {
    fn index_mut(&mut self, id: u32) -> &mut Segment {
        self.all[id as usize]
            .as_mut()
            .expect("the segment is in use")
    }
}
