//! Frees positions by moving the live records out of the emptiest segments.
//!
//! It evicts nothing in the ordinary course, so what stays is the policy's choice alone.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use super::head::Head;
use super::output::Output;
use super::space::Space;
use crate::clock::now_ms;
use crate::format::directory::{self, DEAD, Item};
use crate::format::record::RecordId;
use crate::index::location::RecordLocation;
use crate::index::segments::{Segment, Segments};
use crate::io::backing::Backing;
use crate::scan::PinnedSegment;
use crate::state::StoreState;

/// The segments compared to choose one.
const WINDOW: u32 = 256;
/// Compactions in a row that may fail to free a position before the policy is asked to evict.
const FRUITLESS: usize = 32;
/// The slots searched under one hold of the index lock.
const SLOTS_AT_ONCE: u32 = 4096;

pub(super) struct Compactor {
    state: Arc<StoreState>,
    pub(super) space: Space,
    /// Where compaction puts what it moves. Apart from new entries, these tend to stay.
    pub(super) survivors: Option<Head>,
    /// The segment at which the next search for one to compact starts.
    cursor: u32,
    /// Reused to read each segment that is compacted.
    victim_bytes: Vec<u8>,
}

impl Compactor {
    pub(super) fn new(state: Arc<StoreState>, free_positions: Vec<u32>) -> Self {
        Self {
            space: Space::new(state.geometry.segments, free_positions),
            state,
            survivors: None,
            cursor: 0,
            victim_bytes: Vec::new(),
        }
    }

    /// Frees a position for new entries, besides the one that compaction needs. Says whether it
    /// could, which it cannot if readers pin the rest.
    pub(super) fn make_room(&mut self, output: &mut Output) -> io::Result<bool> {
        // Reusing a position spares the page cache a new one.
        if let Some(empty) = self.next_emptied() {
            self.compact(output, empty)?;
        }
        let segment_charge = self.state.geometry.segment_charge;
        let mut attempts = 0;
        while self.space.free_count() < 2 {
            let Some((victim, live)) = self
                .next_emptied()
                .map(|id| (id, 0))
                .or_else(|| self.emptiest())
            else {
                return Ok(false);
            };
            attempts += 1;
            // Pins, or sizes that pack badly, have used up the room kept for compaction.
            if live > segment_charge / 32 * 31 || attempts > FRUITLESS {
                self.state.index.write().evict(segment_charge / 2);
            }
            self.compact(output, victim)?;
        }
        Ok(true)
    }

    /// Empties the positions that a smaller capacity leaves out.
    pub(super) fn empty_outside(&mut self, output: &mut Output) -> io::Result<()> {
        // After a crash in a compaction, an empty segment there may be all the room that there is.
        for id in self.outside(|segment| segment.live == 0) {
            self.compact(output, id)?;
        }
        loop {
            // Even with nothing to move: the only free positions may be those that are cut off.
            self.make_room(output)?;
            self.seal_survivors(output)?;
            let outside = self.outside(|_| true);
            if outside.is_empty() {
                break;
            }
            for id in outside {
                self.make_room(output)?;
                self.compact(output, id)?;
            }
        }
        self.space.forget_beyond();
        Ok(())
    }

    /// The segments past the limit that are `wanted`.
    fn outside(&self, wanted: impl Fn(&Segment) -> bool) -> Vec<u32> {
        let segments = &self.state.index.read().segments;
        let is_outside = |segment: &Segment| segment.position >= Some(self.space.limit);
        let found = segments
            .iter()
            .filter(|(_, segment)| is_outside(segment) && wanted(segment));
        found.map(|(id, _)| id).collect()
    }

    pub(super) fn is_mostly_pinned(&self) -> bool {
        let segments = &self.state.index.read().segments;
        let pinned = self
            .window(segments)
            .filter(|(_, segment)| segment.is_pinned())
            .count();
        pinned as u32 > WINDOW.min(self.space.limit) / 2
    }

    /// Removes every entry of a segment from the index, without needing its keys, and counts them.
    pub(super) fn drop_entries(&self, id: u32) -> u64 {
        let (mut start, mut dropped) = (0, 0);
        loop {
            let mut index = self.state.index.write();
            let end = index.slot_limit().min(start + SLOTS_AT_ONCE);
            if index.segments[id].live == 0 || start == end {
                return dropped;
            }
            dropped += index.remove_in_segment(id, start..end);
            start = end;
        }
    }

    fn window<'a>(&self, segments: &'a Segments) -> impl Iterator<Item = (u32, &'a Segment)> {
        let (ids, cursor) = (segments.id_limit(), self.cursor);
        (0..WINDOW.min(ids)).filter_map(move |step| {
            let id = (cursor + step) % ids;
            Some((id, segments.get(id)?))
        })
    }

    fn can_compact(&self, segment: &Segment) -> bool {
        !segment.is_buffered() && !segment.is_pinned() && segment.position < Some(self.space.limit)
    }

    fn next_emptied(&self) -> Option<u32> {
        let segments = &mut self.state.index.write().segments;
        loop {
            let id = segments.emptied.pop()?;
            if segments
                .get(id)
                .is_some_and(|segment| segment.live == 0 && self.can_compact(segment))
            {
                return Some(id);
            }
        }
    }

    /// The segment with the least live in the next window that has a candidate, and that amount.
    fn emptiest(&mut self) -> Option<(u32, u64)> {
        let ids = self.state.index.read().segments.id_limit();
        (0..ids.div_ceil(WINDOW)).find_map(|_| {
            self.cursor = (self.cursor + WINDOW) % ids;
            let segments = &self.state.index.read().segments;
            let candidates = self
                .window(segments)
                .filter(|(_, segment)| self.can_compact(segment));
            candidates
                .map(|(id, segment)| (id, segment.live))
                .min_by_key(|&(_, live)| live)
        })
    }

    fn compact(&mut self, output: &mut Output, id: u32) -> io::Result<()> {
        let state = Arc::clone(&self.state);
        let mut compactions = state.compaction.lock();
        *compactions += 1;
        if state.index.read().segments[id].live > 0 {
            if self.wait_for_position() {
                self.move_records(output, id, *compactions)?;
            }
            state.counters.lost.add(self.drop_entries(id));
        }
        self.free(output, id)
    }

    /// Gives up the position of a segment that has nothing live, and so can get no new reader.
    fn free(&mut self, output: &mut Output, id: u32) -> io::Result<()> {
        let index = self.state.index.read();
        let segment = &index.segments[id];
        let position = segment.position.expect("it is in the file");
        // A reader may have come since it was chosen, for a record that lies within `FREE_LEN`.
        let (offset, cleared) = if segment.is_pinned() {
            (
                directory::HEADER_LEN as u64,
                vec![DEAD; segment.marks.len()],
            )
        } else {
            (0, vec![0; directory::FREE_LEN])
        };
        drop(index);
        output.write(&[(self.state.geometry.offset_of(position) + offset, &cleared)])?;
        let segment = self.state.index.write().segments.remove(id);
        self.space.release(position, segment.backing);
        Ok(())
    }

    /// A reader that pinned the last segment while it was being compacted is usually soon done.
    fn wait_for_position(&mut self) -> bool {
        for _ in 0..100 {
            if self.space.has_any() || !self.space.has_pinned() {
                break;
            }
            std::thread::sleep(Duration::from_millis(1));
        }
        self.space.has_any()
    }

    fn move_records(&mut self, output: &mut Output, id: u32, compaction: u64) -> io::Result<()> {
        let state = Arc::clone(&self.state);
        let victim = PinnedSegment::of(&state.index.read().segments[id]);
        let mut bytes = std::mem::take(&mut self.victim_bytes);
        victim.read(&state, &mut bytes, state.geometry.segment_len);
        let items = victim.items_in(&state, &bytes);
        let now = now_ms();
        for item in items.iter().filter(|item| {
            victim
                .marks
                .get(item.ordinal)
                .is_some_and(|&mark| mark != DEAD)
        }) {
            let (hash, from) = (state.seed.hash(item.key), RecordLocation::of(id, item));
            let record = &bytes[from.range()];
            // A new id must not vouch for what an earlier use of the segment left here.
            let has_its_id = RecordId::read(record, state.seed)
                == Some(RecordId {
                    sequence: victim.sequence,
                    ordinal: item.ordinal,
                });
            if !has_its_id || item.expires_at <= now {
                let mut index = state.index.write();
                if let Some(slot) = index.find_at(hash, from, victim.sequence) {
                    index.remove(slot);
                    state.counters.lost.add(u64::from(!has_its_id));
                }
                continue;
            }
            let relocate = |to: RecordLocation| {
                let mut index = state.index.write();
                index.segments[to.segment].filled_by = compaction;
                index
                    .find_at(hash, from, victim.sequence)
                    .map(|slot| index.relocate(slot, to))
                    .is_some()
            };
            self.survivors_for(output, item)?.append(
                state.seed,
                (from.key_len, from.value_len),
                |bytes| bytes.copy_from_slice(record),
                relocate,
            );
        }
        self.victim_bytes = bytes;
        self.write_survivors(output)
    }

    fn survivors_for(&mut self, output: &mut Output, item: &Item) -> io::Result<&mut Head> {
        if !self
            .survivors
            .as_ref()
            .is_some_and(|head| head.has_room(item.key.len(), item.value_len))
        {
            self.seal_survivors(output)?;
            let spare = self.state.queue.lock().spare_buffers.pop();
            let buffer =
                spare.map_or_else(|| Backing::buffer(self.state.geometry.segment_len), Ok)?;
            let position = self
                .space
                .take()
                .ok_or_else(|| io::Error::other("no room to compact into"))?;
            let head = Head::new(&self.state.index, buffer, self.state.geometry.segment_len);
            self.state.index.write().segments[head.segment].position = Some(position);
            self.survivors = Some(head);
        }
        Ok(self.survivors.as_mut().expect("there is a head by now"))
    }

    pub(super) fn write_survivors(&self, output: &mut Output) -> io::Result<()> {
        self.survivors
            .as_ref()
            .map(|head| head.segment)
            .map_or(Ok(()), |id| output.write_unsealed(id))
    }

    fn seal_survivors(&mut self, output: &mut Output) -> io::Result<()> {
        if let Some(id) = self.survivors.as_ref().map(|head| head.segment) {
            output.finish(id)?;
            self.survivors = None;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::{Arc, Compactor, Output};
    use crate::format::directory::FREE_LEN;
    use crate::{MIN_CAPACITY, Meta, Options, Store};

    #[test]
    fn a_reader_that_pins_a_chosen_segment_keeps_its_bytes_and_revives_nothing() {
        let folder = tempfile::tempdir().unwrap();
        let options = || Options {
            capacity: MIN_CAPACITY,
            ..Options::default()
        };
        let open = || Store::open(&folder, options()).unwrap();
        // So long that it starts in the part of its segment that is cleared.
        let value = vec![7; open().max_value_len(3) - FREE_LEN / 2];
        open().put(b"key", Meta::now(), &value).unwrap();

        let store = open();
        let entry = store.get(b"key").wait().unwrap();
        let state = store.state();
        let id = state.index.read().segments.iter().next().unwrap().0;
        assert!(store.remove(b"key"));
        let mut output = Output::new(Arc::clone(state), None);
        let mut compactor = Compactor::new(Arc::clone(state), Vec::new());
        compactor.compact(&mut output, id).unwrap();
        assert!(entry.key() == b"key" && entry.as_ref() == value);

        drop((entry, output, compactor, store));
        let stats = open().stats();
        assert_eq!((stats.entries, stats.lost), (0, 0));
    }
}
