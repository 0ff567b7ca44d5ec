//! The times that nodes count on in each other, in milliseconds, and the clock that they run by.

/// How often each node speaks to each other.
pub(super) const ROUND: u64 = 100;
/// How long after its last round a node may use its store.
pub(super) const LEASE: u64 = 1000;
/// How long after its last word a node is waited for: its lease, and two rounds to spare.
pub(super) const SILENCE: u64 = LEASE + 250;
/// How long a node waits for another that it needs an answer from.
pub(super) const ANSWER_TIME: u64 = 500;
/// After standing still for this long, a node may have been given up on.
const STALL: u64 = ANSWER_TIME / 2;

#[derive(Clone, Copy)]
pub(super) struct Moment {
    /// Leases end by this, since they must end in a process that stands still.
    pub(super) wall: u64,
    /// Patience ends by this, since a node that stands still can neither ask nor listen.
    pub(super) running: u64,
}

/// Counts the time for which the node has been running.
pub(super) struct Clock {
    last: Moment,
}

impl Clock {
    pub(super) fn new(wall: u64) -> Self {
        let last = Moment { wall, running: 0 };
        Self { last }
    }

    pub(super) fn at(&self, wall: u64) -> Moment {
        let running = self.last.running + wall.saturating_sub(self.last.wall).min(ROUND);
        Moment { wall, running }
    }

    /// Notes that the node is running, which it must do in each round.
    pub(super) fn advance(&mut self, wall: u64) {
        self.last = self.at(wall);
    }

    pub(super) fn has_stalled(&self, wall: u64) -> bool {
        wall >= self.last.wall + STALL
    }
}
