//! The thread that does all of a store's writing.
//!
//! A record's new copy is always written before the mark that kills its old one, so a crash
//! leaves one or both.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use io_uring::IoUring;

use super::compaction::Compactor;
use super::flush::{Request, Scope};
use super::output::Output;
use super::repair::Repair;
use super::syncs::Epoch;
use crate::index::segments::Segment;
use crate::io::disk;
use crate::state::StoreState;

/// How often everything is written, well inside the second that a crash may cost.
const CHECKPOINT_EVERY: Duration = Duration::from_millis(200);
/// How long puts are refused after a write fails.
const RETRY_AFTER: Duration = Duration::from_secs(5);

pub(crate) struct Writer {
    state: Arc<StoreState>,
    output: Output,
    compactor: Compactor,
    repair: Repair,
    failed_at: Option<Instant>,
    repaired_at: Option<Instant>,
}

impl Writer {
    pub(crate) fn new(
        state: Arc<StoreState>,
        ring: Option<IoUring>,
        free_positions: Vec<u32>,
    ) -> Self {
        Self {
            output: Output::new(Arc::clone(&state), ring),
            compactor: Compactor::new(Arc::clone(&state), free_positions),
            repair: Repair::new(Arc::clone(&state)),
            state,
            failed_at: None,
            repaired_at: None,
        }
    }

    pub(crate) fn run(mut self) {
        let state = Arc::clone(&self.state);
        let mut due = Instant::now() + CHECKPOINT_EVERY;
        let mut stuck = false;
        loop {
            let mut queue = state.queue.lock();
            if (stuck || queue.sealed.is_empty()) && queue.waiting.is_empty() && !queue.closing {
                state.work.wait_until(&mut queue, due);
            }
            let (waiting, closing) = (std::mem::take(&mut queue.waiting), queue.closing);
            if closing {
                queue.seal();
            }
            drop(queue);
            if closing {
                state.syncs.settle();
            }

            let on_time = Instant::now() >= due;
            if on_time {
                due = Instant::now() + CHECKPOINT_EVERY;
                self.tidy();
            }
            let outcome = if on_time || closing || !waiting.is_empty() {
                self.checkpoint()
                    .and_then(|all| self.rewrite_lost(&waiting, closing).map(|()| all))
            } else {
                self.write_sealed()
            };
            stuck = !matches!(outcome, Ok(true));
            if let Err(error) = &outcome {
                self.degrade(error);
            }
            self.answer(waiting, &outcome);
            if closing {
                return;
            }
        }
    }

    /// Makes up for failures. It does so unasked too, but sparingly: a later process can learn of
    /// lost pages only if they are dirty again.
    fn rewrite_lost(&mut self, waiting: &[Request], closing: bool) -> io::Result<()> {
        let has_rested = self
            .repaired_at
            .is_none_or(|at| at.elapsed() >= RETRY_AFTER);
        if self.repair.is_due() && (has_rested || closing || !waiting.is_empty()) {
            let outcome = self
                .repair
                .directories(&mut self.output, &self.compactor.space);
            self.repaired_at = Some(Instant::now());
            outcome?;
        }
        if self.failed_at.is_none() && waiting.iter().any(|one| one.scope == Scope::Everything) {
            self.repair.records(&mut self.output)?;
        }
        Ok(())
    }

    /// Tells those who wait what they may now sync, given how the checkpoint went.
    fn answer(&mut self, waiting: Vec<Request>, outcome: &io::Result<bool>) {
        for Request { scope, reply } in waiting {
            let _ = reply.send(match (outcome, scope) {
                (Err(error), _) => Err(io::Error::new(error.kind(), error.to_string())),
                (_, Scope::Everything) if self.failed_at.is_some() => Err(io::Error::other(
                    "a write has just failed, and new entries were given up",
                )),
                (Ok(false), Scope::Everything) => Err(io::Error::other(
                    "readers hold so much of the store that new entries have no room",
                )),
                _ => Ok(Epoch {
                    number: self.output.end_epoch(),
                    repaired: self.repair.repaired,
                }),
            });
        }
    }

    /// Brings the file up to date. Says whether there was room for every new entry, which there
    /// is unless readers pin nearly the whole file.
    pub(crate) fn checkpoint(&mut self) -> io::Result<bool> {
        let state = Arc::clone(&self.state);
        // The head may be sealed at any moment, but only this thread can finish it.
        let head = state.queue.lock().head.as_ref().map(|head| head.segment);
        let mut all = self.write_sealed()?;
        if let Some(id) = head
            && state
                .index
                .read()
                .segments
                .get(id)
                .is_some_and(Segment::is_buffered)
        {
            all &= self.assign_position(id)?;
            self.output.write_unsealed(id)?;
        }
        if !all {
            // A segment that was sealed meanwhile may have a position, and marks to bring up to date.
            let sealed = state.queue.lock().sealed.clone();
            sealed
                .into_iter()
                .try_for_each(|id| self.output.write_unsealed(id))?;
        }
        self.compactor.write_survivors(&mut self.output)?;
        self.output.write_marks()?;
        Ok(all)
    }

    /// Empties the positions that a smaller capacity leaves out, and cuts them off the file.
    pub(crate) fn shrink_file(&mut self) -> io::Result<()> {
        self.compactor.empty_outside(&mut self.output)?;
        self.checkpoint()?;
        self.state.file.set_len(self.state.geometry.file_len())
    }

    /// Writes the segments that were sealed when it was called. Says whether all had room.
    fn write_sealed(&mut self) -> io::Result<bool> {
        let state = Arc::clone(&self.state);
        let sealed = state.queue.lock().sealed.clone();
        for id in sealed {
            if !self.assign_position(id)? {
                return Ok(false);
            }
            self.output.finish(id)?;
            state.queue.lock().sealed.pop_front();
            state.progress.notify_all();
        }
        Ok(true)
    }

    /// Gives a segment a position if it needs one. Says whether it now needs none.
    fn assign_position(&mut self, id: u32) -> io::Result<bool> {
        let needs_one = {
            let segment = &self.state.index.read().segments[id];
            segment.position.is_none() && segment.live > 0
        };
        if needs_one {
            if !self.compactor.make_room(&mut self.output)? {
                return Ok(false);
            }
            self.state.index.write().segments[id].position = self.compactor.space.take();
        }
        Ok(true)
    }

    /// Gives up the entries that are not in the file, and refuses new ones for a while.
    pub(crate) fn degrade(&mut self, error: &io::Error) {
        let state = Arc::clone(&self.state);
        state.counters.io_errors.add(1);
        self.failed_at = Some(Instant::now());
        let mut queue = state.queue.lock();
        queue.seal();
        let unwritten = std::mem::take(&mut queue.sealed);
        let already = std::mem::replace(&mut queue.degraded, true);
        drop(queue);
        state.progress.notify_all();
        if !already {
            tracing::error!(
                "cannot write to the store {}: {error}; new content passes through unstored, and writing is tried again in {RETRY_AFTER:?}",
                state.folder.display()
            );
        }
        for id in unwritten
            .into_iter()
            .chain(self.compactor.survivors.take().map(|head| head.segment))
        {
            state.counters.lost.add(self.compactor.drop_entries(id));
            state.index.write().segments[id].dirty = true;
            self.output.release_buffer(id);
        }
    }

    /// The chores between checkpoints.
    fn tidy(&mut self) {
        let state = Arc::clone(&self.state);
        self.output.recycle_buffers();
        let mostly_pinned = self.compactor.is_mostly_pinned();
        let mut queue = state.queue.lock();
        state.copy_hits.store(
            mostly_pinned || self.output.pinned_buffers.len() > queue.max_segments,
            Relaxed,
        );
        if self
            .failed_at
            .take_if(|at| at.elapsed() >= RETRY_AFTER)
            .is_some()
        {
            queue.degraded = false;
        }
        let keep = if std::mem::take(&mut self.output.wrote_lately) {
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
        let StoreState {
            file,
            mapping,
            geometry,
            folder,
            counters,
            ..
        } = &*self.state;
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
