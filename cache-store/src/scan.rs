//! Visits every key, by reading each segment's summary.

use std::sync::Arc;

use crate::format::directory::{self, DEAD, Header, Item};
use crate::index::segments::Segment;
use crate::io::disk;
use crate::io::view::View;
use crate::shared::Shared;

/// A segment as it was at one moment, pinned.
pub(crate) struct Snapshot {
    view: Arc<View>,
    pub(crate) sequence: u64,
    pub(crate) marks: Vec<u8>,
    records_start: usize,
}

impl Snapshot {
    pub(crate) fn of(segment: &Segment) -> Self {
        Self {
            view: Arc::clone(&segment.view),
            sequence: segment.sequence,
            marks: segment.marks.clone(),
            records_start: segment.records_start,
        }
    }

    /// Reads the first `len` bytes of a segment that is in the file.
    pub(crate) fn read(&self, shared: &Shared, bytes: &mut Vec<u8>, len: usize) {
        bytes.resize(len, 0);
        if let View::File { start, .. } = *self.view
            && !disk::read_what_is_left(&shared.file, bytes, start as u64)
        {
            shared.counters.io_errors.add(1);
        }
    }

    /// The records of `segment`, which is all of its bytes, oldest first.
    pub(crate) fn items_in<'a>(&self, shared: &Shared, segment: &'a [u8]) -> Vec<Item<'a>> {
        self.summary(shared, segment)
            .unwrap_or_else(|| directory::search(segment, shared.seed, self.sequence))
    }

    fn header(&self, shared: &Shared, front: &[u8]) -> Option<Header> {
        Header::read(front, shared.seed, shared.geometry.segment_len)
            .filter(|header| header.sequence == self.sequence)
    }

    fn summary<'a>(&self, shared: &Shared, front: &'a [u8]) -> Option<Vec<Item<'a>>> {
        self.header(shared, front)?.summary(front, shared.seed)
    }

    fn visit_live(&self, shared: &Shared, bytes: &mut Vec<u8>, visit: &mut impl FnMut(&Item)) {
        let segment_len = shared.geometry.segment_len;
        let visit_if_live = |item: Item| {
            if self
                .marks
                .get(item.ordinal)
                .is_some_and(|&mark| mark != DEAD)
            {
                visit(&item);
            }
        };
        if let View::Buffer(_) = *self.view {
            let records = self.view.bytes(self.records_start..segment_len);
            return directory::walk(records, self.records_start, self.marks.len())
                .for_each(visit_if_live);
        }
        self.read(shared, bytes, directory::HEADER_LEN);
        let directory_len = self
            .header(shared, bytes)
            .map_or(0, |header| header.directory_len());
        self.read(shared, bytes, directory_len);
        if let Some(items) = self.summary(shared, bytes) {
            return items.into_iter().for_each(visit_if_live);
        }
        self.read(shared, bytes, segment_len);
        self.items_in(shared, bytes)
            .into_iter()
            .for_each(visit_if_live);
    }
}

impl Shared {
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
                let snapshot = self
                    .index
                    .read()
                    .segments
                    .get(id)
                    .filter(|segment| segment.sequence == sequence)
                    .map(Snapshot::of);
                drop(compactions);
                match snapshot {
                    Some(snapshot) => snapshot.visit_live(self, &mut bytes, &mut visit),
                    None => any_moved = true,
                }
            }
            if !any_moved {
                return;
            }
        }
    }
}
