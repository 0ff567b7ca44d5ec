//! Visits every key, by reading each segment's summary.

use std::sync::Arc;

use crate::format::directory::{self, DEAD, Header, Item};
use crate::index::segments::Segment;
use crate::io::backing::Backing;
use crate::io::disk;
use crate::state::StoreState;

/// A segment as it was at one moment, pinned.
pub(crate) struct PinnedSegment {
    backing: Arc<Backing>,
    pub(crate) sequence: u64,
    pub(crate) marks: Vec<u8>,
    records_start: usize,
}

impl PinnedSegment {
    pub(crate) fn of(segment: &Segment) -> Self {
        Self {
            backing: Arc::clone(&segment.backing),
            sequence: segment.sequence,
            marks: segment.marks.clone(),
            records_start: segment.records_start,
        }
    }

    /// Reads the first `len` bytes of a segment that is in the file.
    pub(crate) fn read(&self, state: &StoreState, bytes: &mut Vec<u8>, len: usize) {
        bytes.resize(len, 0);
        if let Backing::File { start, .. } = *self.backing
            && !disk::read_what_is_left(&state.file, bytes, start as u64)
        {
            state.counters.io_errors.add(1);
        }
    }

    /// The records of `segment`, which is all of its bytes, oldest first.
    pub(crate) fn items_in<'a>(&self, state: &StoreState, segment: &'a [u8]) -> Vec<Item<'a>> {
        self.summary(state, segment)
            .unwrap_or_else(|| directory::search(segment, state.seed, self.sequence))
    }

    fn header(&self, state: &StoreState, front: &[u8]) -> Option<Header> {
        Header::read(front, state.seed, state.geometry.segment_len)
            .filter(|header| header.sequence == self.sequence)
    }

    fn summary<'a>(&self, state: &StoreState, front: &'a [u8]) -> Option<Vec<Item<'a>>> {
        self.header(state, front)?.summary(front, state.seed)
    }

    fn visit_live(&self, state: &StoreState, bytes: &mut Vec<u8>, visit: &mut impl FnMut(&Item)) {
        let segment_len = state.geometry.segment_len;
        let visit_if_live = |item: Item| {
            if self
                .marks
                .get(item.ordinal)
                .is_some_and(|&mark| mark != DEAD)
            {
                visit(&item);
            }
        };
        if let Backing::Buffer(_) = *self.backing {
            let records = self.backing.bytes(self.records_start..segment_len);
            return directory::walk(records, self.records_start, self.marks.len())
                .for_each(visit_if_live);
        }
        self.read(state, bytes, directory::HEADER_LEN);
        let directory_len = self
            .header(state, bytes)
            .map_or(0, |header| header.directory_len());
        self.read(state, bytes, directory_len);
        if let Some(items) = self.summary(state, bytes) {
            return items.into_iter().for_each(visit_if_live);
        }
        self.read(state, bytes, segment_len);
        self.items_in(state, bytes)
            .into_iter()
            .for_each(visit_if_live);
    }
}

impl StoreState {
    /// Visits each entry that is held throughout, older segments first, with no lock held. One
    /// that compaction moves meanwhile may be visited twice.
    pub(crate) fn scan(&self, mut visit: impl FnMut(&Item)) {
        let mut bytes = Vec::new();
        let mut filled_since = 0;
        loop {
            let compactions = self.compaction.lock();
            let mut pending: Vec<(u64, u32)> = (self.index.read().segments.iter())
                .filter(|(_, segment)| segment.live > 0 && segment.filled_by >= filled_since)
                .map(|(id, segment)| (segment.sequence, id))
                .collect();
            filled_since = *compactions + 1;
            drop(compactions);
            pending.sort_unstable();

            let mut any_moved = false;
            for (sequence, id) in pending {
                let compactions = self.compaction.lock();
                let pinned = self
                    .index
                    .read()
                    .segments
                    .get(id)
                    .filter(|segment| segment.sequence == sequence)
                    .map(PinnedSegment::of);
                drop(compactions);
                match pinned {
                    Some(pinned) => pinned.visit_live(self, &mut bytes, &mut visit),
                    None => any_moved = true,
                }
            }
            if !any_moved {
                return;
            }
        }
    }
}
