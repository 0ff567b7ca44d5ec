//! The reads that wait for the disk.

use std::collections::VecDeque;
use std::io;

use nix::sys::eventfd::{EfdFlags, EventFd};
use parking_lot::{Condvar, Mutex};

use super::matching::Match;
use crate::entry::Entry;
use crate::index::Located;

pub(super) struct Request {
    pub(super) found: Located,
    pub(super) offset: u64,
    pub(super) wanted: Box<[u8]>,
    pub(super) rule: Match,
}

pub(super) struct Job {
    pub(super) request: Request,
    pub(super) callback: Box<dyn FnOnce(Option<Entry>) + Send>,
}

#[derive(Default)]
pub(super) struct Waiting {
    pub(super) jobs: VecDeque<Job>,
    pub(super) closed: bool,
}

/// The queue of cold reads.
pub(crate) struct ReadQueue {
    pub(super) waiting: Mutex<Waiting>,
    /// Wakes the thread with the ring.
    pub(super) doorbell: EventFd,
    /// Wakes the threads that use `pread`.
    pub(super) arrived: Condvar,
}

impl ReadQueue {
    pub(crate) fn new() -> io::Result<Self> {
        Ok(Self {
            waiting: Mutex::default(),
            doorbell: EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)?,
            arrived: Condvar::new(),
        })
    }

    /// Has the threads finish what is queued and end.
    pub(crate) fn close(&self) {
        self.waiting.lock().closed = true;
        self.arrived.notify_all();
        let _ = self.doorbell.write(1);
    }
}
