//! A segment that is being filled.

use std::sync::Arc;

use parking_lot::RwLock;

use crate::clock::now_ms;
use crate::format::Seed;
use crate::format::directory;
use crate::format::geometry::footprint;
use crate::format::record::{self, RecordId};
use crate::index::Index;
use crate::index::location::RecordLocation;
use crate::index::segments::Segment;
use crate::io::backing::Backing;

pub(super) struct Head {
    pub(super) segment: u32,
    buffer: Arc<Backing>,
    next_id: RecordId,
    directory_end: usize,
    records_start: usize,
}

impl Head {
    /// Starts a segment of `len` bytes in `buffer`, which nothing else may refer to.
    pub(super) fn new(index: &RwLock<Index>, buffer: Arc<Backing>, len: usize) -> Self {
        let now = now_ms();
        let segments = &mut index.write().segments;
        let sequence = segments.next_sequence(now);
        Self {
            segment: segments.add(Segment::new(Arc::clone(&buffer), sequence, len)),
            buffer,
            next_id: RecordId {
                sequence,
                ordinal: 0,
            },
            directory_end: directory::HEADER_LEN,
            records_start: len,
        }
    }

    pub(super) fn has_room(&self, key_len: usize, value_len: usize) -> bool {
        self.directory_end + footprint(key_len, value_len) <= self.records_start
    }

    /// Has `write` fill in a record, and keeps it if `publish` puts it in the index.
    pub(super) fn append(
        &mut self,
        seed: Seed,
        (key_len, value_len): (usize, usize),
        write: impl FnOnce(&mut [u8]),
        publish: impl FnOnce(RecordLocation) -> bool,
    ) -> bool {
        assert!(self.has_room(key_len, value_len));
        let offset = self.records_start - record::len(key_len, value_len);
        let location = RecordLocation {
            segment: self.segment,
            offset,
            ordinal: self.next_id.ordinal,
            key_len,
            value_len,
        };
        let write_with_id = |bytes: &mut [u8]| {
            write(bytes);
            self.next_id.write(bytes, seed);
        };
        // SAFETY: others read only published records, which start at `records_start`.
        unsafe { self.buffer.fill(location.range(), write_with_id) };
        let published = publish(location);
        if published {
            self.records_start = offset;
            self.directory_end += directory::listing_len(key_len);
            self.next_id.ordinal += 1;
        }
        published
    }
}
