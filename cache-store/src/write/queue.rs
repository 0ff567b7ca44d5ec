//! What waits for the writer: filled segments, and requests to catch up.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;

use super::flush::Request;
use super::head::Head;
use crate::clock::now_ms;
use crate::io::backing::Backing;

/// How much may be on its way to the disk before the write queue counts as full.
pub(super) const MAX_BACKLOG_BYTES: u64 = 32 << 20;

#[derive(Default)]
pub(crate) struct Queue {
    pub(super) head: Option<Head>,
    /// Full segments, oldest first. Each stays here until it is written.
    pub(super) sealed: VecDeque<u32>,
    pub(super) max_segments: usize,
    pub(super) spare_buffers: Vec<Arc<Backing>>,
    pub(super) last_version: u64,
    pub(super) waiting: Vec<Request>,
    /// Bytes written to the file that may not have reached the disk.
    pub(super) backlog_bytes: u64,
    /// For the writer to act on.
    pub(super) writeback_error: Option<io::Error>,
    pub(crate) degraded: bool,
    pub(crate) closing: bool,
}

impl Queue {
    pub(crate) fn new(max_segments: usize, degraded: bool) -> Self {
        Self {
            max_segments: max_segments.max(2),
            // Above those of earlier runs, unless the clock was set back.
            last_version: now_ms() << 16,
            degraded,
            ..Self::default()
        }
    }

    pub(super) fn has_room(&self) -> bool {
        self.sealed.len() < self.max_segments && self.backlog_bytes < MAX_BACKLOG_BYTES
    }

    pub(super) fn seal(&mut self) {
        self.sealed
            .extend(self.head.take().map(|head| head.segment));
    }
}
