//! An operator's purge, from the request to the store and the acknowledgement.

use std::io;
use std::time::Duration;

use xxhash_rust::xxh64::xxh64;

use super::record::{Cause, MAX_KEY_BYTES};
use super::saved::JournalEntry;
use super::service::Invalidations;
use crate::contents::Contents;

const POLL: Duration = Duration::from_millis(1);

impl Invalidations {
    /// Purges a key, or all that start with it, everywhere and for good. Nodes that are given the
    /// same `id` take it for one purge. Blocks, and gives the number of entries removed here.
    pub fn purge(&self, key: &[u8], as_prefix: bool, id: u64) -> io::Result<u64> {
        if key.len() > MAX_KEY_BYTES {
            return Err(io::Error::other(
                "the name is longer than any that is stored",
            ));
        }
        // An id that is used again for something else must not pass for the same purge.
        let id = xxh64(&[key, &[as_prefix.into()]].concat(), id);
        let cause = Cause::Purge { id, as_prefix };
        let progress = self.change(|state, now| self.publish(state, key, cause, now));
        self.request_sync();
        let removed = self.wait_for(|| self.sweeper.outcome(id))?;
        self.wait_for(|| self.has_spread(progress).then_some(Ok(())))?;
        let journaled = self.wait_for(|| self.journal.outcome(progress.entries, true));
        // The store has it on disk. The journal is needed only for a node that has yet to hear.
        let is_everywhere = self.state.read().replica.is_everywhere(progress.record);
        journaled.or_else(|error| if is_everywhere { Ok(()) } else { Err(error) })?;
        Ok(removed)
    }

    fn wait_for<T>(&self, outcome: impl Fn() -> Option<io::Result<T>>) -> io::Result<T> {
        while !self.journal.is_closed() {
            if let Some(outcome) = outcome() {
                return outcome;
            }
            std::thread::sleep(POLL);
        }
        outcome().unwrap_or_else(|| Err(io::Error::other("the node is stopping")))
    }

    /// Has `purge` remove the URL with a key, for it alone knows what hangs from that.
    pub fn purge_urls_with(
        &self,
        purge: impl Fn(&Contents, &[u8]) -> io::Result<u64> + Send + Sync + 'static,
    ) {
        let _ = self.sweeper.purge_url.set(Box::new(purge));
    }

    /// Takes what purges cover out of the store, and notes what a crash can no longer undo.
    pub(super) fn sweep(&self) {
        let state = self.state.read();
        let (ends, purges) = (state.replica.log.unsettled_ends(), self.trust.unswept());
        drop(state);
        for purge in &purges {
            let outcome = self.sweeper.sweep(&self.contents, purge);
            self.trust.note_swept(1);
            self.sweeper.conclude(purge, outcome);
        }
        if !ends.is_empty() && self.contents.store.flush().is_ok() {
            let mut state = self.state.write();
            for end in ends {
                state.replica.log.settle(end);
                self.journal.add(JournalEntry::Settled(end));
            }
            self.journal.request_sync();
        }
    }
}
