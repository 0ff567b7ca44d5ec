//! A PIT entry's next hops, best first, and what has become of asking each.

use std::time::Instant;

use super::fib::NextHop;
use crate::request::Nack;

/// The most that one entry tries.
const MAX_NEXT_HOPS: usize = 16;

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    Untried,
    Pending {
        nonce: [u8; 4],
        expires: Instant,
    },
    Nacked(Nack),
    /// It was asked, and has lost its route since. Its Data is still welcome.
    Withdrawn,
}

#[derive(Default)]
pub(crate) struct OutRecords(Vec<(NextHop, State)>);

impl OutRecords {
    /// Takes up the next hops as they are now, for a new request. An entry that clients keep alive
    /// then still finds a producer that has restarted, or an origin that has stopped refusing.
    pub(crate) fn follow(&mut self, next_hops: &[NextHop]) {
        let next_hops = &next_hops[..next_hops.len().min(MAX_NEXT_HOPS)];
        let kept = next_hops.iter().map(|&hop| match self.state(hop) {
            None | Some(State::Withdrawn | State::Nacked(_)) => (hop, State::Untried),
            Some(state) => (hop, state),
        });
        let lost = self.0.iter().filter(|(hop, state)| {
            matches!(state, State::Pending { .. } | State::Withdrawn) && !next_hops.contains(hop)
        });
        let lost = lost.map(|&(hop, _)| (hop, State::Withdrawn));
        let mut records = Vec::with_capacity(next_hops.len());
        records.extend(kept.chain(lost.take(MAX_NEXT_HOPS)));
        self.0 = records;
    }

    fn state(&self, hop: NextHop) -> Option<State> {
        Some(self.0.iter().find(|(own, _)| *own == hop)?.1)
    }

    fn set(&mut self, hop: NextHop, state: State) {
        let records = self.0.iter_mut().filter(|(own, _)| *own == hop);
        records.for_each(|record| record.1 = state);
    }

    pub(crate) fn note_sent(&mut self, hop: NextHop, nonce: [u8; 4], expires: Instant) {
        self.set(hop, State::Pending { nonce, expires });
    }

    pub(crate) fn note_nack(&mut self, hop: NextHop, nack: Nack) {
        self.set(hop, State::Nacked(nack));
    }

    /// Whether Data from it is welcome, even if another has been tried since.
    pub(crate) fn was_asked(&self, hop: NextHop) -> bool {
        self.state(hop).is_some_and(|state| state != State::Untried)
    }

    /// Whether the last Interest sent to it had this Nonce. A Nack of an earlier one says nothing.
    pub(crate) fn awaits(&self, hop: NextHop, nonce: Option<[u8; 4]>) -> bool {
        matches!(self.state(hop), Some(State::Pending { nonce: own, .. }) if Some(own) == nonce)
    }

    pub(crate) fn untried(&self) -> Option<NextHop> {
        let mut records = self.0.iter();
        Some(records.find(|(_, state)| *state == State::Untried)?.0)
    }

    /// Whether an untried next hop is better than all that are pending, or none is.
    pub(crate) fn has_better_untried(&self) -> bool {
        let is_open = |state: &State| matches!(state, State::Untried | State::Pending { .. });
        self.0.iter().map(|&(_, state)| state).find(is_open) == Some(State::Untried)
    }

    /// Those that may yet answer, and when the Interest expires at each.
    pub(crate) fn pending(&self) -> impl Iterator<Item = (NextHop, Instant)> {
        self.0.iter().filter_map(|&(hop, state)| match state {
            State::Pending { expires, .. } => Some((hop, expires)),
            _ => None,
        })
    }

    /// The Nack that leaves the client most hope. One with no reason leaves least.
    pub(crate) fn least_severe_nack(&self) -> Option<Nack> {
        let nacks = self.0.iter().filter_map(|&(_, state)| match state {
            State::Nacked(nack) => Some(nack),
            _ => None,
        });
        nacks.min_by_key(|nack| nack.reason.wrapping_sub(1))
    }
}
