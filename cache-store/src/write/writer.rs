//! The thread that does all of a store's writing.
//!
//! A record's new copy is always written before the mark that kills its old one, so a crash
//! leaves one or both.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use io_uring::IoUring;

use super::head::Head;
use super::space::Space;
use super::writeback::BATCH_BYTES;
use crate::format::directory;
use crate::index::segments::Segment;
use crate::io::view::View;
use crate::io::{disk, ring};
use crate::shared::Shared;

/// How often everything is written, well inside the second that a crash may cost.
const CHECKPOINT_EVERY: Duration = Duration::from_millis(200);
/// How long puts are refused after a write fails.
const RETRY_AFTER: Duration = Duration::from_secs(5);
const PAGE_LEN: usize = 4096;

pub(crate) struct Writer {
    pub(super) shared: Arc<Shared>,
    ring: Option<IoUring>,
    pub(super) space: Space,
    /// Where compaction puts what it moves. Apart from new entries, these tend to stay.
    pub(super) survivors: Option<Head>,
    /// The segment at which the next search for one to compact starts.
    pub(super) cursor: u32,
    /// Reused to read each segment that is compacted.
    pub(super) victim_bytes: Vec<u8>,
    /// Written buffers that readers still point into.
    pinned_buffers: Vec<Arc<View>>,
    failed_at: Option<Instant>,
    wrote_lately: bool,
}

impl Writer {
    pub(crate) fn new(
        shared: Arc<Shared>,
        ring: Option<IoUring>,
        free_positions: Vec<u32>,
    ) -> Self {
        let space = Space::new(shared.geometry.segments, free_positions);
        Self {
            shared,
            ring,
            space,
            survivors: None,
            cursor: 0,
            victim_bytes: Vec::new(),
            pinned_buffers: Vec::new(),
            failed_at: None,
            wrote_lately: false,
        }
    }

    pub(crate) fn run(mut self) {
        let shared = Arc::clone(&self.shared);
        let mut due = Instant::now() + CHECKPOINT_EVERY;
        let mut stuck = false;
        loop {
            let mut queue = shared.queue.lock();
            if (stuck || queue.sealed.is_empty()) && queue.waiting.is_empty() && !queue.closing {
                shared.work.wait_until(&mut queue, due);
            }
            let (waiting, closing) = (std::mem::take(&mut queue.waiting), queue.closing);
            if closing {
                queue.seal();
            }
            drop(queue);

            let on_time = Instant::now() >= due;
            if on_time {
                due = Instant::now() + CHECKPOINT_EVERY;
                self.tidy();
            }
            let outcome = if on_time || closing || !waiting.is_empty() {
                self.checkpoint()
            } else {
                self.write_sealed()
            };
            stuck = !matches!(outcome, Ok(true));
            if let Err(error) = &outcome {
                self.degrade(error);
            }
            for reply in waiting {
                let _ = reply.send(
                    outcome
                        .as_ref()
                        .copied()
                        .map_err(|error| io::Error::new(error.kind(), error.to_string())),
                );
            }
            if closing {
                return;
            }
        }
    }

    /// Brings the file up to date. Says whether there was room for every new entry, which there
    /// is unless readers pin nearly the whole file.
    pub(crate) fn checkpoint(&mut self) -> io::Result<bool> {
        let shared = Arc::clone(&self.shared);
        // The head may be sealed at any moment, but only this thread can finish it.
        let head = shared.queue.lock().head.as_ref().map(|head| head.segment);
        let mut all = self.write_sealed()?;
        if let Some(id) = head
            && shared
                .index
                .read()
                .segments
                .get(id)
                .is_some_and(Segment::is_buffered)
        {
            all &= self.place(id)?;
            self.write_unsealed(id)?;
        }
        if !all {
            // A segment that was sealed meanwhile may have a position, and marks to bring up to date.
            let sealed = shared.queue.lock().sealed.clone();
            sealed
                .into_iter()
                .try_for_each(|id| self.write_unsealed(id))?;
        }
        self.write_survivors()?;
        self.write_marks()?;
        Ok(all)
    }

    /// Writes the segments that were sealed when it was called. Says whether all had room.
    fn write_sealed(&mut self) -> io::Result<bool> {
        let shared = Arc::clone(&self.shared);
        let sealed = shared.queue.lock().sealed.clone();
        for id in sealed {
            if !self.place(id)? {
                return Ok(false);
            }
            self.finish(id)?;
            shared.queue.lock().sealed.pop_front();
            shared.progress.notify_all();
        }
        Ok(true)
    }

    /// Gives a segment a position if it needs one. Says whether it now needs none.
    fn place(&mut self, id: u32) -> io::Result<bool> {
        let needs_one = {
            let segment = &self.shared.index.read().segments[id];
            segment.position.is_none() && segment.live > 0
        };
        if needs_one {
            if !self.make_room()? {
                return Ok(false);
            }
            self.shared.index.write().segments[id].position = self.space.take();
        }
        Ok(true)
    }

    pub(super) fn write_survivors(&mut self) -> io::Result<()> {
        self.survivors
            .as_ref()
            .map(|head| head.segment)
            .map_or(Ok(()), |id| self.write_unsealed(id))
    }

    /// Writes what is new in a buffered segment, if it has a position, with no summary.
    fn write_unsealed(&mut self, id: u32) -> io::Result<()> {
        let mut index = self.shared.index.write();
        let segment = &mut index.segments[id];
        let new = segment.records_start..segment.written_start;
        let Some(position) = segment
            .position
            .filter(|_| segment.dirty || !new.is_empty())
        else {
            return Ok(());
        };
        let front = directory::encode(
            self.shared.seed,
            segment.sequence,
            &segment.marks,
            new.start,
            std::iter::empty(),
        );
        let buffer = Arc::clone(&segment.view);
        (segment.dirty, segment.written_start) = (false, new.start);
        drop(index);
        let start = self.shared.geometry.offset_of(position);
        self.write(&[
            (start + new.start as u64, buffer.bytes(new)),
            (start, &front),
        ])
    }

    /// Writes the rest of a segment that takes no more records, and serves it from the file.
    pub(super) fn finish(&mut self, id: u32) -> io::Result<()> {
        let shared = Arc::clone(&self.shared);
        let mut index = shared.index.write();
        let segment = &mut index.segments[id];
        if let Some(position) = segment.position {
            let (buffer, marks, sequence) = (
                Arc::clone(&segment.view),
                segment.marks.clone(),
                segment.sequence,
            );
            let (start, unwritten_end) = (segment.records_start, segment.written_start);
            segment.dirty = false;
            drop(index);
            let items = directory::walk(
                buffer.bytes(start..shared.geometry.segment_len),
                start,
                marks.len(),
            );
            let front = directory::encode(shared.seed, sequence, &marks, start, items);
            // SAFETY: the directory ends before the records, and nobody else appends any more.
            unsafe { buffer.fill(0..front.len(), |bytes| bytes.copy_from_slice(&front)) };
            // Whole pages, so that the kernel need not first read what they replace.
            let unwritten = buffer.bytes(0..unwritten_end.next_multiple_of(PAGE_LEN));
            // Written apart, the marks get small pages, and changing one does not dirty a huge page.
            let (marked, rest) = unwritten
                .split_at((directory::HEADER_LEN + marks.len()).next_multiple_of(PAGE_LEN));
            let start = shared.geometry.offset_of(position);
            self.write(&[(start + marked.len() as u64, rest), (start, marked)])?;
        } else {
            drop(index);
        }
        self.release_buffer(id);
        Ok(())
    }

    /// Switches a segment from its buffer to the file, or forgets it if it never had a position.
    fn release_buffer(&mut self, id: u32) {
        let mut index = self.shared.index.write();
        let segments = &mut index.segments;
        let buffer = match segments[id].position {
            Some(position) => {
                segments.settle(id);
                std::mem::replace(&mut segments[id].view, self.shared.file_view(position))
            }
            None => segments.remove(id).view,
        };
        drop(index);
        self.pinned_buffers.push(buffer);
        self.wrote_lately = true;
        self.recycle_buffers();
    }

    fn recycle_buffers(&mut self) {
        let unpinned: Vec<_> = self
            .pinned_buffers
            .extract_if(.., |buffer| Arc::get_mut(buffer).is_some())
            .collect();
        let mut queue = self.shared.queue.lock();
        queue.spare_buffers.extend(unpinned);
        if self.pinned_buffers.len() > queue.max_segments {
            self.shared.copy_hits.store(true, Relaxed);
        }
    }

    /// Writes the marks that have changed in finished segments.
    fn write_marks(&mut self) -> io::Result<()> {
        let shared = Arc::clone(&self.shared);
        let dirty = std::mem::take(&mut shared.index.write().segments.dirty);
        for (number, batch) in dirty.chunks(ring::BATCH).enumerate() {
            let mut changed = Vec::new();
            for &id in batch {
                let segments = &mut shared.index.write().segments;
                if let Some(segment) = segments
                    .get(id)
                    .filter(|segment| segment.dirty && !segment.is_buffered())
                    && let Some(position) = segment.position
                {
                    changed.push((
                        id,
                        shared.geometry.offset_of(position) + directory::HEADER_LEN as u64,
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
                let segments = &mut shared.index.write().segments;
                for &(id, ..) in &changed {
                    segments[id].dirty = true;
                }
                segments.dirty.extend(&dirty[number * ring::BATCH..]);
            })?;
        }
        Ok(())
    }

    pub(super) fn write(&mut self, parts: &[(u64, &[u8])]) -> io::Result<()> {
        ring::write_in_order(self.ring.as_mut(), &self.shared.file, parts)?;
        let written = parts.iter().map(|(_, bytes)| bytes.len() as u64).sum();
        self.shared.counters.written_bytes.add(written);
        let mut queue = self.shared.queue.lock();
        queue.backlog_bytes += written;
        if queue.backlog_bytes >= BATCH_BYTES {
            self.shared.backlog.notify_one();
        }
        Ok(())
    }

    /// Gives up the entries that are not in the file, and refuses new ones for a while.
    pub(crate) fn degrade(&mut self, error: &io::Error) {
        let shared = Arc::clone(&self.shared);
        shared.counters.io_errors.add(1);
        self.failed_at = Some(Instant::now());
        let mut queue = shared.queue.lock();
        queue.seal();
        let unwritten = std::mem::take(&mut queue.sealed);
        let already = std::mem::replace(&mut queue.degraded, true);
        drop(queue);
        shared.progress.notify_all();
        if !already {
            tracing::error!(
                "cannot write to the store {}: {error}; new content passes through unstored, and writing is tried again in {RETRY_AFTER:?}",
                shared.folder.display()
            );
        }
        for id in unwritten
            .into_iter()
            .chain(self.survivors.take().map(|head| head.segment))
        {
            shared.counters.lost.add(self.drop_entries(id));
            shared.index.write().segments[id].dirty = true;
            self.release_buffer(id);
        }
    }

    /// The chores between checkpoints.
    fn tidy(&mut self) {
        let shared = Arc::clone(&self.shared);
        self.recycle_buffers();
        let mostly_pinned = self.is_mostly_pinned();
        let mut queue = shared.queue.lock();
        shared.copy_hits.store(
            mostly_pinned || self.pinned_buffers.len() > queue.max_segments,
            Relaxed,
        );
        if self
            .failed_at
            .take_if(|at| at.elapsed() >= RETRY_AFTER)
            .is_some()
        {
            queue.degraded = false;
        }
        let keep = if std::mem::take(&mut self.wrote_lately) {
            queue.max_segments.min(queue.spare_buffers.len())
        } else {
            0
        };
        let idle_buffers = queue.spare_buffers.split_off(keep);
        let writeback_error = queue.writeback_error.take();
        drop((queue, idle_buffers));
        if let Some(error) = writeback_error.or_else(|| self.repair_file().err()) {
            self.degrade(&error);
        }
    }

    /// Undoes what it can of a truncation by another program.
    fn repair_file(&self) -> io::Result<()> {
        let Shared {
            file,
            mapping,
            geometry,
            folder,
            counters,
            ..
        } = &*self.shared;
        let truncated = file.metadata()?.len() < geometry.file_len();
        if truncated {
            disk::preallocate(file, geometry.file_len())?;
        }
        if mapping.restore(file)? || truncated {
            counters.io_errors.add(1);
            tracing::warn!(
                "part of the store {} was cut off or unreadable; the entries there will be misses",
                folder.display()
            );
        }
        Ok(())
    }
}
