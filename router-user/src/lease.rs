//! When to peek for a hot name, and for how long the kernel may answer with what comes back.
//!
//! A lease ends by the kernel's own clock, so it ends even if this process is frozen or dead.

use std::time::Duration;

use cluster::HOT_NAME_LEASE;

const LEASE_NS: u64 = HOT_NAME_LEASE.as_nanos() as u64;
/// Early enough for several more tries before the lease ends.
const RENEW_NS: u64 = 1_000_000_000;
const RETRY_NS: u64 = 250_000_000;
/// Peeks go out in small steps, so that their answers fit the socket's buffer.
pub(crate) const STEP: Duration = Duration::from_millis(20);
/// Over twice the rate that the largest `hot_entries` needs, which leaves room for retries.
const PEEK_INTERVAL_NS: u64 = 100_000;
/// The most peeks in a step that comes late.
const MAX_PEEKS: u64 = 1024;

/// The peeks for one name. A peek's ticket is the time at which it was sent.
pub(crate) struct Lease {
    last_ticket: Option<u64>,
    /// Tickets up to this one are answered, or are from before a purge or a restart.
    void_ticket: u64,
    renew_ns: u64,
}

impl Lease {
    pub(crate) fn new(now: u64) -> Self {
        Self {
            last_ticket: None,
            void_ticket: now,
            renew_ns: 0,
        }
    }

    pub(crate) fn was_asked(&self) -> bool {
        self.last_ticket.is_some()
    }

    /// When the next peek should be sent.
    pub(crate) fn due_ns(&self) -> u64 {
        let retry_ns = self
            .last_ticket
            .map_or(self.void_ticket, |at| at + RETRY_NS);
        retry_ns.max(self.renew_ns)
    }

    pub(crate) fn ask(&mut self, now: u64) {
        self.last_ticket = Some(now);
    }

    /// Takes an answer, unless it is out of date. Gives the time until which it may be used.
    pub(crate) fn grant(&mut self, ticket: u64, fresh_ms: u64) -> Option<u64> {
        // Not only the last ticket, since a distant node's answer may cross a retry.
        if ticket <= self.void_ticket || ticket > self.last_ticket? {
            return None;
        }
        (self.void_ticket, self.renew_ns) = (ticket, ticket + RENEW_NS);
        // Counted from the question, since the answer may have waited through a purge.
        Some(ticket + fresh_ms.saturating_mul(1_000_000).min(LEASE_NS))
    }
}

/// Spreads peeks over time.
#[derive(Default)]
pub(crate) struct Pacer {
    step_ns: u64,
}

impl Pacer {
    /// Of these due times and hashes, the hashes to peek for now, longest overdue first.
    pub(crate) fn choose(&mut self, now: u64, all: impl Iterator<Item = (u64, u64)>) -> Vec<u64> {
        let elapsed_ns = now - self.step_ns;
        if Duration::from_nanos(elapsed_ns) < STEP {
            return Vec::new();
        }
        self.step_ns = now;
        let mut due: Vec<_> = all.filter(|&(due_ns, _)| due_ns < now).collect();
        due.sort_unstable();
        due.truncate((elapsed_ns / PEEK_INTERVAL_NS).min(MAX_PEEKS) as usize);
        due.into_iter().map(|(_, hash)| hash).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MS: u64 = 1_000_000;
    const MOST_NAMES: usize = 4096;

    #[test]
    fn an_answer_lasts_from_its_peek_for_the_lease_or_its_freshness() {
        for (fresh_ms, lasts_ns) in [(u64::MAX, LEASE_NS), (700, 700 * MS)] {
            let mut lease = Lease::new(1);
            lease.ask(10);
            lease.ask(20);
            assert_eq!(lease.grant(10, fresh_ms), Some(10 + lasts_ns));
        }
    }

    #[test]
    fn an_answer_from_before_a_purge_or_a_later_answer_is_refused() {
        let mut after_purge = Lease::new(100);
        assert_eq!(after_purge.grant(99, 1), None);
        after_purge.ask(110);
        after_purge.ask(120);
        let is_taken = [99, 121, 120, 120, 110].map(|at| after_purge.grant(at, 1).is_some());
        assert_eq!(is_taken, [false, false, true, false, false]);
    }

    /// Whether any lease lapses in a simulated minute. `is_lost` has a hash and its count of peeks.
    fn lapses(step_ns: u64, is_lost: impl Fn(u64, u64) -> bool) -> bool {
        let mut names: Vec<_> = (0..MOST_NAMES).map(|_| (Lease::new(0), 0, None)).collect();
        let mut pacer = Pacer::default();
        (1..60_000 * MS / step_ns).any(|step| {
            let now = step * step_ns;
            let has_lapsed = (names.iter()).any(|(.., end)| end.is_some_and(|end| end <= now));
            let due = names.iter().map(|(lease, ..)| lease.due_ns()).zip(0..);
            for hash in pacer.choose(now, due) {
                let (lease, peeks, end) = &mut names[hash as usize];
                lease.ask(now);
                *peeks += 1;
                if !is_lost(hash, *peeks) {
                    *end = lease.grant(now, u64::MAX);
                }
            }
            has_lapsed
        })
    }

    #[test]
    fn the_most_names_are_renewed_in_time_through_losses_and_late_steps() {
        for step_ns in [20 * MS, 100 * MS] {
            let two_in_a_row = |hash, peeks| (hash + peeks) % 8 < 2;
            assert!(!lapses(step_ns, two_in_a_row));
            let half_never_answered = |hash, _| hash % 2 == 0;
            assert!(!lapses(step_ns, half_never_answered));
            assert!(lapses(step_ns, |_, peeks| peeks > 1));
        }
    }
}
