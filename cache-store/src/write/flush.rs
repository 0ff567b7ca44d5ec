//! Waits for the writer, and then for the disk.

use std::io;
use std::sync::mpsc::sync_channel;

use crate::state::StoreState;

/// Users see this as `module` in JSON logs, and can filter by it.
const LOG_TARGET: &str = "cache_store::write::queue";

impl StoreState {
    /// Waits until every change made so far would survive a loss of power. Says whether that
    /// includes all new entries; it always includes all removals.
    pub(crate) fn flush(&self) -> io::Result<bool> {
        let (reply, written) = sync_channel(1);
        self.queue.lock().waiting.push(reply);
        self.work.notify_one();
        let all = written.recv().map_err(io::Error::other)??;
        self.file.sync_data().inspect_err(|error| {
            self.counters.io_errors.add(1);
            tracing::error!(target: LOG_TARGET, "cannot sync the store {}: {error}", self.folder.display());
        })?;
        Ok(all)
    }
}
