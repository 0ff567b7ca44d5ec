//! Waits for the writer, and then for the disk.

use std::io;
use std::sync::mpsc::{SyncSender, sync_channel};

use super::syncs::Epoch;
use crate::state::StoreState;

/// Users see this as `module` in JSON logs, and can filter by it.
const LOG_TARGET: &str = "cache_store::write::queue";

/// What must survive a loss of power.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Scope {
    /// Every removal. New entries are written too, as far as they can be.
    Removals,
    /// Every removal and every new entry.
    Everything,
}

/// Asks the writer to bring the file up to date.
pub(super) struct Request {
    pub(super) scope: Scope,
    pub(super) reply: SyncSender<io::Result<Epoch>>,
}

impl StoreState {
    /// Waits until the changes made so far would survive a loss of power.
    pub(crate) fn flush(&self, scope: Scope) -> io::Result<()> {
        let (reply, written) = sync_channel(1);
        self.queue.lock().waiting.push(Request { scope, reply });
        self.work.notify_one();
        let epoch = written.recv().map_err(io::Error::other)??;
        self.syncs.commit(&self.file, epoch).inspect_err(|error| {
            self.counters.io_errors.add(1);
            tracing::error!(target: LOG_TARGET, "cannot sync the store {}: {error}", self.folder.display());
        })
    }
}
