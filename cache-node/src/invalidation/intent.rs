//! Unsafe requests whose outcome is not yet known.

use std::sync::Arc;

use super::journal::EntryCount;
use super::saved::JournalEntry;
use super::service::Invalidations;

/// Notes on disk, until it is ended, that a key may be changing. If the process ends first, the next
/// invalidates the key.
pub struct Intent {
    invalidations: Arc<Invalidations>,
    id: u64,
    entries: EntryCount,
    is_settled: bool,
}

impl Invalidations {
    /// See [`Intent`].
    pub fn intend(self: &Arc<Self>, key: &[u8]) -> Intent {
        let (id, mut state) = (fastrand::u64(..), self.state.write());
        state.intents.insert(id, key.to_vec());
        Intent {
            invalidations: self.clone(),
            id,
            is_settled: false,
            entries: self.journal.add(JournalEntry::Intent(id, key)),
        }
    }
}

impl Intent {
    /// Whether it would outlast the end of the process, or the disk has failed to take it.
    pub fn is_written(&self) -> bool {
        (self.invalidations.journal.outcome(self.entries, false)).is_some()
    }

    /// The outcome is known, and the key has been invalidated if need be.
    pub fn end(mut self) {
        self.is_settled = true;
    }
}

impl Drop for Intent {
    fn drop(&mut self) {
        let own = &self.invalidations;
        let mut state = own.state.write();
        let key = state.intents.remove(&self.id);
        if self.is_settled {
            own.journal.add(JournalEntry::IntentEnded(self.id));
        } else if let Some(key) = key {
            // The node is stopping, and the origin may act later still, so the journal keeps it too.
            state.intents.insert(self.id, key.clone());
            drop(state);
            own.invalidate(&key, None);
        }
    }
}
