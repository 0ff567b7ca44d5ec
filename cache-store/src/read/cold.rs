//! Reads from disk, on threads of the store's own.

use std::fmt;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use io_uring::{IoUring, opcode, types};

use super::matching::Match;
use super::queue::{Job, Request};
use crate::clock::now_ms;
use crate::entry::Entry;
use crate::index::Located;
use crate::io::backing::Backing;
use crate::io::ring;
use crate::state::StoreState;

/// The reads that the disk is given at once. The ring has one more entry, for the doorbell.
pub(crate) const IN_FLIGHT: usize = 127;
/// The reads that may wait their turn. Further ones are misses.
const MAX_WAITING: usize = 4096;
const DOORBELL: u64 = u64::MAX;

impl Request {
    /// The answer, given the first `done` bytes of the record in `bytes`. Reads the rest.
    fn complete(self, state: &StoreState, mut bytes: Vec<u8>, done: usize) -> Option<Entry> {
        bytes.resize(self.found.location.range().len(), 0);
        if state
            .file
            .read_exact_at(&mut bytes[done..], self.offset + done as u64)
            .is_err()
        {
            state.counters.io_errors.add(1);
        }
        let checked = state.check(&self.found, &bytes, &self.wanted, self.rule, now_ms());
        let record = checked.map_err(|miss| state.count_miss(miss)).ok()?;
        state.counters.hits_cold.add(1);
        Some(Entry::new(Arc::new(Backing::Copy(bytes)), 0, record))
    }
}

/// An entry that has to be read from disk. Dropping it reads nothing.
#[must_use]
pub struct ColdRead {
    state: Arc<StoreState>,
    request: Request,
}

impl ColdRead {
    pub(super) fn new(
        state: &Arc<StoreState>,
        found: Located,
        offset: u64,
        wanted: &[u8],
        rule: Match,
    ) -> Self {
        Self {
            state: Arc::clone(state),
            request: Request {
                found,
                offset,
                wanted: wanted.into(),
                rule,
            },
        }
    }

    /// Starts the read and returns at once. `callback` is called exactly once, with `None` if the
    /// entry proves expired, damaged or another key's.
    ///
    /// It runs on a thread of the store's and must not block. If too many reads are waiting, or
    /// the store is closed, it runs with `None` before `start` returns.
    pub fn start(self, callback: impl FnOnce(Option<Entry>) + Send + 'static) {
        let reads = &self.state.reads;
        let mut waiting = reads.waiting.lock();
        if waiting.closed || waiting.jobs.len() >= MAX_WAITING {
            drop(waiting);
            self.state.counters.misses_busy.add(1);
            return callback(None);
        }
        waiting.jobs.push_back(Job {
            request: self.request,
            callback: Box::new(callback),
        });
        let was_empty = waiting.jobs.len() == 1;
        drop(waiting);
        if !self.state.io_uring {
            reads.arrived.notify_one();
        } else if was_empty {
            let _ = reads.doorbell.write(1);
        }
    }

    /// Reads on this thread, blocking.
    pub fn wait(self) -> Option<Entry> {
        self.request.complete(&self.state, Vec::new(), 0)
    }
}

impl fmt::Debug for ColdRead {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            formatter,
            "ColdRead({})",
            self.request.wanted.escape_ascii()
        )
    }
}

impl Job {
    fn finish(self, state: &StoreState, bytes: Vec<u8>, done: usize) {
        let entry = self.request.complete(state, bytes, done);
        // One caller's panic must not end everyone's reads.
        let _ = catch_unwind(AssertUnwindSafe(|| (self.callback)(entry)));
    }
}

pub(crate) fn serve_with_pread(state: &StoreState) {
    loop {
        let mut waiting = state.reads.waiting.lock();
        state.reads.arrived.wait_while(&mut waiting, |waiting| {
            waiting.jobs.is_empty() && !waiting.closed
        });
        let Some(job) = waiting.jobs.pop_front() else {
            return;
        };
        drop(waiting);
        job.finish(state, Vec::new(), 0);
    }
}

pub(crate) fn serve_with_ring(state: &StoreState, mut ring: IoUring) {
    let reads = &state.reads;
    let mut in_flight: Vec<Option<(Job, Vec<u8>)>> = (0..IN_FLIGHT).map(|_| None).collect();
    let mut vacant: Vec<usize> = (0..IN_FLIGHT).collect();
    let mut arrivals = Vec::new();
    let mut listening = false;
    loop {
        let mut waiting = reads.waiting.lock();
        if waiting.closed && waiting.jobs.is_empty() && vacant.len() == IN_FLIGHT {
            return;
        }
        let count = waiting.jobs.len().min(vacant.len());
        arrivals.extend(waiting.jobs.drain(..count));
        drop(waiting);

        for (job, slot) in arrivals.drain(..).zip(vacant.drain(vacant.len() - count..)) {
            let len = job.request.found.location.range().len();
            let (job, bytes) = in_flight[slot].insert((job, Vec::with_capacity(len)));
            let read = opcode::Read::new(
                types::Fd(state.file.as_raw_fd()),
                bytes.as_mut_ptr(),
                len as u32,
            )
            .offset(job.request.offset);
            // SAFETY: the buffer stays in `in_flight` until the read completes.
            unsafe { ring.submission().push(&read.build().user_data(slot as u64)) }
                .expect("the ring holds every read");
        }
        if !std::mem::replace(&mut listening, true) {
            let poll =
                opcode::PollAdd::new(types::Fd(reads.doorbell.as_raw_fd()), libc::POLLIN as u32);
            // SAFETY: a poll refers to no memory.
            unsafe { ring.submission().push(&poll.build().user_data(DOORBELL)) }
                .expect("the ring holds the doorbell");
        }
        if vacant.len() == IN_FLIGHT {
            ring::submit_and_idle(&mut ring);
        } else {
            ring::submit_and_wait(&mut ring, 1);
        }

        for completion in ring.completion() {
            let slot = completion.user_data();
            if slot == DOORBELL {
                listening = false;
                let _ = reads.doorbell.read();
            } else if let Some((job, mut bytes)) = in_flight[slot as usize].take() {
                vacant.push(slot as usize);
                let done = completion.result().max(0) as usize;
                // SAFETY: the kernel has written that many bytes, no more than the capacity.
                unsafe { bytes.set_len(done) };
                job.finish(state, bytes, done);
            }
        }
    }
}
