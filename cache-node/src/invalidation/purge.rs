//! An operator's purge, from the request to the store and the acknowledgement.

use std::cell::Cell;
use std::io;
use std::time::Duration;

use cache_store::now_ms;
use xxhash_rust::xxh64::xxh64;

use super::bans::BanKind;
use super::record::{Cause, MAX_KEY_BYTES};
use super::saved::JournalEntry;
use super::service::{Invalidations, Progress};
use crate::contents::Contents;

const POLL: Duration = Duration::from_millis(1);

/// One thing to purge.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PurgeOrder {
    /// A store key, the start of some, or a tag.
    pub key: Vec<u8>,
    /// Which of those it is.
    pub scope: Scope,
    /// Whether it only makes HTTP responses stale.
    pub is_soft: bool,
}

/// What a purge names.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scope {
    /// One object.
    Key,
    /// All whose keys start so.
    Prefix,
    /// The HTTP responses with a tag.
    Tag,
}

/// A purge that is in the log, and is yet to be acknowledged.
struct Pending {
    /// That of its last record.
    progress: Option<Progress>,
    /// The ids of the records that the store must be swept for.
    sweeps: Vec<u64>,
    has_bans: bool,
    spread_at: Cell<Option<u64>>,
}

impl PurgeOrder {
    fn cause(&self, id: u64) -> Cause {
        match (self.scope, self.is_soft) {
            (Scope::Tag, false) => Cause::Ban(BanKind::Tag),
            (Scope::Tag, true) => Cause::Ban(BanKind::SoftTag),
            (Scope::Key, true) => Cause::Ban(BanKind::SoftKey),
            (Scope::Prefix, true) => Cause::Ban(BanKind::SoftPrefix),
            (scope, false) => {
                let as_prefix = scope == Scope::Prefix;
                // An id that is used again for something else must not pass for the same purge.
                let id = xxh64(&[&self.key[..], &[as_prefix.into()]].concat(), id);
                Cause::Purge { id, as_prefix }
            }
        }
    }
}

impl Invalidations {
    /// Purges everywhere and for good. Nodes that are given the same `id` take it for one purge.
    /// Blocks, and gives the number of entries removed here.
    pub fn purge(&self, orders: &[PurgeOrder], id: u64) -> io::Result<u64> {
        let pending = self.start_purge(orders, id)?;
        loop {
            if let Some(outcome) = self.outcome_unless_stopping(&pending) {
                return outcome;
            }
            std::thread::sleep(POLL);
        }
    }

    /// The same for a task, which waits for at most `patience`.
    pub async fn purge_within(&self, orders: &[PurgeOrder], patience: Duration) -> io::Result<u64> {
        let pending = self.start_purge(orders, fastrand::u64(..))?;
        let outcome = || self.outcome_unless_stopping(&pending);
        self.until(patience, || outcome().is_some()).await;
        outcome().unwrap_or_else(|| Err(io::Error::other("the purge is still under way")))
    }

    fn start_purge(&self, orders: &[PurgeOrder], id: u64) -> io::Result<Pending> {
        if orders.iter().any(|order| order.key.len() > MAX_KEY_BYTES) {
            return Err(io::Error::other(
                "the name is longer than any that is stored",
            ));
        }
        let mut pending = Pending {
            progress: None,
            sweeps: Vec::new(),
            has_bans: false,
            spread_at: Cell::new(None),
        };
        self.change(|state, now| {
            for order in orders {
                let cause = order.cause(id);
                match cause {
                    Cause::Purge { id, .. } => pending.sweeps.push(id),
                    _ => pending.has_bans = true,
                }
                pending.progress = Some(self.publish(state, &order.key, cause, now));
            }
        });
        self.request_sync();
        Ok(pending)
    }

    fn outcome_unless_stopping(&self, pending: &Pending) -> Option<io::Result<u64>> {
        let is_closed = self.journal.is_closed();
        let stopping = || is_closed.then(|| Err(io::Error::other("the node is stopping")));
        self.outcome(pending).or_else(stopping)
    }

    fn outcome(&self, pending: &Pending) -> Option<io::Result<u64>> {
        let swept = pending.sweeps.iter().map(|&id| self.sweeper.outcome(id));
        let removed = swept.sum::<Option<io::Result<u64>>>()?;
        let Some(progress) = pending.progress.filter(|_| removed.is_ok()) else {
            return Some(removed);
        };
        if pending.spread_at.get().is_none() {
            (pending.spread_at).set(self.has_spread(progress).then(now_ms));
        }
        // A ban covers the fetches of its own millisecond, which the caller's next must not be.
        if pending.spread_at.get()? == now_ms() && pending.has_bans {
            return None;
        }
        let journaled = self.journal.outcome(progress.entries, true)?;
        // What was swept is on disk. For that, the journal is needed only if a node has yet to hear.
        let is_safe = !pending.has_bans && self.state.read().replica.is_everywhere(progress.record);
        Some(if is_safe {
            removed
        } else {
            journaled.and(removed)
        })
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
            self.progress.notify_waiters();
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
