//! The state that a store's handles and threads have in common.
//!
//! Locks are taken in the order `compaction`, `queue`, `index`. Only `compaction` and the lock in
//! `syncs`, which no look-up or put takes, are ever held across I/O.

use std::fs::File;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use parking_lot::{Condvar, Mutex, RwLock};

use crate::format::Seed;
use crate::format::geometry::Geometry;
use crate::index::Index;
use crate::io::backing::Backing;
use crate::io::mapping::Mapping;
use crate::read::queue::ReadQueue;
use crate::stats::Counters;
use crate::write::queue::Queue;
use crate::write::syncs::Syncs;

pub(crate) struct StoreState {
    /// For log lines.
    pub(crate) folder: PathBuf,
    pub(crate) file: File,
    pub(crate) mapping: Arc<Mapping>,
    pub(crate) geometry: Geometry,
    pub(crate) seed: Seed,
    pub(crate) io_uring: bool,
    pub(crate) index: RwLock<Index>,
    pub(crate) queue: Mutex<Queue>,
    /// Wakes the writer. Paired with `queue`.
    pub(crate) work: Condvar,
    /// Wakes those who wait for the writer. Paired with `queue`.
    pub(crate) progress: Condvar,
    /// Wakes the writeback thread. Paired with `queue`.
    pub(crate) backlog: Condvar,
    /// The number of compactions so far, held during each.
    pub(crate) compaction: Mutex<u64>,
    /// Set while slow readers pin so much that further hits get copies.
    pub(crate) copy_hits: AtomicBool,
    pub(crate) syncs: Syncs,
    pub(crate) reads: ReadQueue,
    pub(crate) counters: Counters,
}

impl StoreState {
    pub(crate) fn file_backing(&self, position: u32) -> Arc<Backing> {
        Arc::new(Backing::File {
            mapping: Arc::clone(&self.mapping),
            start: self.geometry.offset_of(position) as usize,
        })
    }
}
