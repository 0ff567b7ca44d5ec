//! Writes segments and their marks to the file, and takes their buffers back.

use std::fs::File;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use io_uring::IoUring;

use super::writeback::BATCH_BYTES;
use crate::format::directory;
use crate::io::backing::Backing;
use crate::io::ring;
use crate::state::StoreState;

const PAGE_LEN: usize = 4096;

pub(super) struct Output {
    state: Arc<StoreState>,
    ring: Option<IoUring>,
    /// Written buffers that readers still point into.
    pub(super) pinned_buffers: Vec<Arc<Backing>>,
    pub(super) wrote_lately: bool,
    epoch: u64,
    /// For each position, the epoch of its last write.
    written_in: Vec<u64>,
}

impl Output {
    pub(super) fn new(state: Arc<StoreState>, ring: Option<IoUring>) -> Self {
        Self {
            epoch: 1,
            // An earlier process may have left dirty pages anywhere.
            written_in: vec![1; state.geometry.segments as usize],
            state,
            ring,
            pinned_buffers: Vec::new(),
            wrote_lately: false,
        }
    }

    /// Writes what is new in a buffered segment, if it has a position, with no summary.
    pub(super) fn write_unsealed(&mut self, id: u32) -> io::Result<()> {
        let mut index = self.state.index.write();
        let segment = &mut index.segments[id];
        let new = segment.records_start..segment.written_start;
        let Some(position) = segment
            .position
            .filter(|_| segment.dirty || !new.is_empty())
        else {
            return Ok(());
        };
        let front = directory::encode(
            self.state.seed,
            segment.sequence,
            &segment.marks,
            new.start,
            std::iter::empty(),
        );
        let buffer = Arc::clone(&segment.backing);
        (segment.dirty, segment.written_start) = (false, new.start);
        drop(index);
        let start = self.state.geometry.offset_of(position);
        self.write(&[
            (start + new.start as u64, buffer.bytes(new)),
            (start, &front),
        ])
    }

    /// Writes the rest of a segment that takes no more records, and serves it from the file.
    pub(super) fn finish(&mut self, id: u32) -> io::Result<()> {
        let state = Arc::clone(&self.state);
        let mut index = state.index.write();
        let segment = &mut index.segments[id];
        if let Some(position) = segment.position {
            let (buffer, marks, sequence) = (
                Arc::clone(&segment.backing),
                segment.marks.clone(),
                segment.sequence,
            );
            let (start, unwritten_end) = (segment.records_start, segment.written_start);
            segment.dirty = false;
            drop(index);
            let items = directory::walk(
                buffer.bytes(start..state.geometry.segment_len),
                start,
                marks.len(),
            );
            let front = directory::encode(state.seed, sequence, &marks, start, items);
            // SAFETY: the directory ends before the records, and nobody else appends any more.
            unsafe { buffer.fill(0..front.len(), |bytes| bytes.copy_from_slice(&front)) };
            // Whole pages, so that the kernel need not first read what they replace.
            let unwritten = buffer.bytes(0..unwritten_end.next_multiple_of(PAGE_LEN));
            // Written apart, the marks get small pages, and changing one does not dirty a huge page.
            let (marked, rest) = unwritten
                .split_at((directory::HEADER_LEN + marks.len()).next_multiple_of(PAGE_LEN));
            let start = state.geometry.offset_of(position);
            self.write(&[(start + marked.len() as u64, rest), (start, marked)])?;
        } else {
            drop(index);
        }
        self.release_buffer(id);
        Ok(())
    }

    /// Switches a segment from its buffer to the file, or forgets it if it never had a position.
    pub(super) fn release_buffer(&mut self, id: u32) {
        let mut index = self.state.index.write();
        let segments = &mut index.segments;
        let buffer = match segments[id].position {
            Some(position) => {
                segments.settle(id);
                std::mem::replace(&mut segments[id].backing, self.state.file_backing(position))
            }
            None => segments.remove(id).backing,
        };
        drop(index);
        self.pinned_buffers.push(buffer);
        self.wrote_lately = true;
        self.recycle_buffers();
    }

    pub(super) fn recycle_buffers(&mut self) {
        let unpinned: Vec<_> = self
            .pinned_buffers
            .extract_if(.., |buffer| Arc::get_mut(buffer).is_some())
            .collect();
        let mut queue = self.state.queue.lock();
        queue.spare_buffers.extend(unpinned);
        if self.pinned_buffers.len() > queue.max_segments {
            self.state.copy_hits.store(true, Relaxed);
        }
    }

    /// Writes the marks that have changed in finished segments.
    pub(super) fn write_marks(&mut self) -> io::Result<()> {
        let state = Arc::clone(&self.state);
        let dirty = std::mem::take(&mut state.index.write().segments.dirty);
        for (number, batch) in dirty.chunks(ring::BATCH).enumerate() {
            let mut changed = Vec::new();
            for &id in batch {
                let segments = &mut state.index.write().segments;
                if let Some(segment) = segments
                    .get(id)
                    .filter(|segment| segment.dirty && !segment.is_buffered())
                    && let Some(position) = segment.position
                {
                    changed.push((
                        id,
                        state.geometry.offset_of(position) + directory::HEADER_LEN as u64,
                        segment.marks.clone(),
                    ));
                    segments[id].dirty = false;
                }
            }
            let parts: Vec<_> = changed
                .iter()
                .map(|(_, offset, marks)| (*offset, &marks[..]))
                .collect();
            self.write(&parts).inspect_err(|_| {
                let segments = &mut state.index.write().segments;
                for &(id, ..) in &changed {
                    segments[id].dirty = true;
                }
                segments.dirty.extend(&dirty[number * ring::BATCH..]);
            })?;
        }
        Ok(())
    }

    /// Gives the number of the epoch that it ends.
    pub(super) fn end_epoch(&mut self) -> u64 {
        self.epoch += 1;
        self.epoch - 1
    }

    /// The positions written since the end of `epoch`.
    pub(super) fn written_after(&self, epoch: u64) -> Vec<u32> {
        let positions = 0..self.state.geometry.segments;
        positions
            .filter(|&position| self.written_in[position as usize] > epoch)
            .collect()
    }

    /// Each part must lie within one position.
    pub(super) fn write(&mut self, parts: &[(u64, &[u8])]) -> io::Result<()> {
        self.write_to(&Arc::clone(&self.state).file, parts)
    }

    /// The same, through any descriptor of the store's file.
    pub(super) fn write_to(&mut self, file: &File, parts: &[(u64, &[u8])]) -> io::Result<()> {
        for (offset, _) in parts {
            let position = *offset as usize / self.state.geometry.segment_len;
            // A file that is being shrunk has more positions.
            if let Some(epoch) = self.written_in.get_mut(position) {
                *epoch = self.epoch;
            }
        }
        ring::write_in_order(self.ring.as_mut(), file, parts)
            .inspect_err(|_| self.state.syncs.count_failure())?;
        let written = parts.iter().map(|(_, bytes)| bytes.len() as u64).sum();
        self.state.counters.written_bytes.add(written);
        let mut queue = self.state.queue.lock();
        queue.backlog_bytes += written;
        if queue.backlog_bytes >= BATCH_BYTES {
            self.state.backlog.notify_one();
        }
        Ok(())
    }
}
