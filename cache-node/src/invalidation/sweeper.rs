//! Takes what purges cover out of the store, which may take minutes, and keeps their outcomes.

use std::collections::VecDeque;
use std::io;
use std::sync::OnceLock;

use parking_lot::Mutex;

use super::record::{Cause, Record};
use crate::contents::Contents;
use crate::namespace;

const MAX_REMEMBERED: usize = 4096;

/// Purges the URL with this key and all that hangs from it, and counts the entries.
pub(super) type PurgeUrl = dyn Fn(&Contents, &[u8]) -> io::Result<u64> + Send + Sync;
type Outcome = Result<u64, String>;

#[derive(Default)]
pub(super) struct Sweeper {
    pub(super) purge_url: OnceLock<Box<PurgeUrl>>,
    /// The newest purges by id, each with its outcome once it has one.
    purges: Mutex<VecDeque<(u64, Option<Outcome>)>>,
}

impl Sweeper {
    /// Says whether this is the first that it hears of a purge.
    pub(super) fn note(&self, id: u64) -> bool {
        let mut purges = self.purges.lock();
        let is_new = purges.iter().all(|purge| purge.0 != id);
        if is_new {
            purges.truncate(MAX_REMEMBERED - 1);
            purges.push_front((id, None));
        }
        is_new
    }

    /// The entries that a purge has removed. `None` until it has been through the store.
    pub(super) fn outcome(&self, id: u64) -> Option<io::Result<u64>> {
        let purges = self.purges.lock();
        let Some((_, outcome)) = purges.iter().find(|purge| purge.0 == id) else {
            return Some(Err(io::Error::other("too many purges are under way")));
        };
        Some(outcome.clone()?.map_err(io::Error::other))
    }

    pub(super) fn sweep(&self, contents: &Contents, purge: &Record) -> Outcome {
        let as_prefix = matches!(purge.cause, Cause::Purge { as_prefix, .. } if as_prefix);
        let removed = match self.purge_url.get() {
            Some(purge_url) if !as_prefix && purge.key.starts_with(&[namespace::HTTP]) => {
                purge_url(contents, &purge.key)
            }
            _ => contents.purge(&purge.key, as_prefix),
        };
        removed.map_err(|error| error.to_string())
    }

    pub(super) fn conclude(&self, purge: &Record, outcome: Outcome) {
        let mut purges = self.purges.lock();
        let is_it = |id| matches!(purge.cause, Cause::Purge { id: own, .. } if own == id);
        if let Some((_, place)) = purges.iter_mut().find(|purge| is_it(purge.0)) {
            *place = Some(outcome);
        }
    }
}
