//! Deadlines by key, behind a member's single timer.

use std::collections::BTreeSet;

use super::Host;

/// The most deadlines met in one call, so that a backlog cannot hold up a member's requests.
pub(super) const BATCH: usize = 1024;

/// The caller remembers each key's deadline, in order to cancel it.
#[derive(Debug, Default)]
pub(super) struct Timers {
    /// Times are never negative, so their bits sort as they do.
    due: BTreeSet<(u64, u64)>,
}

impl Timers {
    pub(super) fn set(&mut self, host: &mut impl Host, time: f64, key: u64) {
        let entry = (time.to_bits(), key);
        self.due.insert(entry);
        if self.due.first() == Some(&entry) {
            host.wake_at(time);
        }
    }

    pub(super) fn cancel(&mut self, time: f64, key: u64) {
        self.due.remove(&(time.to_bits(), key));
    }

    /// Takes the earliest deadline, if it has come.
    pub(super) fn pop_due(&mut self, now: f64) -> Option<(f64, u64)> {
        let &(bits, key) = self.due.first()?;
        let time = f64::from_bits(bits);
        (time <= now).then(|| {
            self.due.pop_first();
            (time, key)
        })
    }

    pub(super) fn rearm(&self, host: &mut impl Host) {
        if let Some(&(bits, _)) = self.due.first() {
            host.wake_at(f64::from_bits(bits));
        }
    }
}
