//! The record of whether what was written has reached the disk.
//!
//! Linux reports a writeback error to only one call on an open file, and marks the pages clean. The
//! next sync then succeeds without them. So every failure is counted here, and a sync vouches for
//! nothing until the writer has made up for them all.

use std::fs::File;
use std::io;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use parking_lot::Mutex;

#[derive(Default)]
pub(crate) struct Syncs {
    /// Held from a call until its failure is counted, so that no other succeeds in between.
    turn: Mutex<()>,
    failures: AtomicU64,
    durable_epoch: AtomicU64,
}

/// The writes up to some moment. The writer ends an epoch for each flush.
#[derive(Clone, Copy)]
pub(super) struct Epoch {
    pub(super) number: u64,
    /// The count of failures that these writes make up for.
    pub(super) repaired: u64,
}

impl Syncs {
    /// Makes a call that may be told of a writeback error.
    pub(super) fn observe(&self, call: impl FnOnce() -> io::Result<()>) -> io::Result<()> {
        let _turn = self.turn.lock();
        call().inspect_err(|_| self.count_failure())
    }

    /// Waits for the disk, and fails unless all of `epoch` is on it.
    pub(super) fn commit(&self, file: &File, epoch: Epoch) -> io::Result<()> {
        let _turn = self.turn.lock();
        file.sync_data().inspect_err(|_| self.count_failure())?;
        if self.failures() != epoch.repaired {
            return Err(io::Error::other("a write failed on its way to the disk"));
        }
        self.durable_epoch.fetch_max(epoch.number, SeqCst);
        Ok(())
    }

    /// Waits until the failure of a call that is under way has been counted.
    pub(super) fn settle(&self) {
        drop(self.turn.lock());
    }

    pub(super) fn count_failure(&self) {
        self.failures.fetch_add(1, SeqCst);
    }

    pub(super) fn failures(&self) -> u64 {
        self.failures.load(SeqCst)
    }

    /// The last epoch known to be on the disk.
    pub(super) fn durable_epoch(&self) -> u64 {
        self.durable_epoch.load(SeqCst)
    }
}
