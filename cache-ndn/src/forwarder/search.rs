//! Looks in the other nodes' stores for Data under a prefix that no next hop answers. Data lives at
//! the home of its full name, which the prefix does not tell.

use std::time::{Duration, Instant};

use ndn::Interest;

use super::Forwarder;
use super::faces::Faces;
use crate::batch::Batch;
use crate::counters::Counter;
use crate::request::{Request, Role};
use crate::table::pit::EntryId;
use crate::table::pit_entry::{PitEntry, Scope, Search, Upstream};

/// How long next hops have to answer first.
const START_AFTER: Duration = Duration::from_millis(500);
const PATIENCE: Duration = Duration::from_millis(200);
/// A shard sends 4,000 peeks a second, and may use a second's worth at once.
const PEEK_COST: Duration = Duration::from_micros(250);
const BURST: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct SearchAllowance {
    spent_until: Option<Instant>,
}

impl SearchAllowance {
    fn take(&mut self, peeks: usize, now: Instant) -> bool {
        let spent = self.spent_until.map_or(now, |until| until.max(now)) + PEEK_COST * peeks as u32;
        let has_enough = spent <= now + BURST;
        if has_enough {
            self.spent_until = Some(spent);
        }
        has_enough
    }
}

pub(super) fn is_possible(batch: &Batch<'_>, interest: &Interest<'_>, upstream: Upstream) -> bool {
    interest.can_be_prefix
        && interest.digest.is_none()
        && matches!(
            upstream,
            Upstream::Routes(reach) if reach.scope != Scope::OwnProducers
        )
        && batch.snapshot.config().nodes.len() > 1
}

/// Has the entry search in time for a request that has just come.
pub(super) fn plan<D>(entry: &mut PitEntry<D>, now: Instant, lifetime: Duration) {
    let latest = now + START_AFTER.min(lifetime / 2);
    entry.search = match entry.search {
        Search::None | Search::Over => Search::Due(latest),
        Search::Due(time) => Search::Due(time.min(latest)),
        running @ Search::Running { .. } => running,
    };
}

impl<F: Faces> Forwarder<F> {
    /// Starts the entry's search, if it has one planned. Says whether one is running.
    pub(super) fn search(&mut self, batch: &Batch<'_>, id: EntryId) -> bool {
        let Some(entry) = self.pit.get_mut(id) else {
            return false;
        };
        let (Search::Due(_), Some(first)) = (entry.search, entry.in_records.first()) else {
            return matches!(entry.search, Search::Running { .. });
        };
        let (routes, me) = (batch.snapshot.routes(), batch.snapshot.me());
        let others = routes
            .ids()
            .filter(|&node| node != me && routes.is_up(node));
        let unanswered = others.clone().count();
        entry.search = Search::Over;
        if !self.search_allowance.take(unanswered, batch.now) {
            batch.count(Counter::SearchLimit);
            return false;
        }
        let peek = Request {
            role: Role::Peek,
            ..first.request
        };
        for node in others {
            let (address, until) = (routes.config().node(node).listen, batch.now + PATIENCE);
            self.faces.ask_member(address, &entry.interest, &peek, id);
            entry.search = Search::Running { unanswered, until };
        }
        batch
            .counters
            .add(Counter::Searches, (unanswered > 0).into());
        unanswered > 0
    }
}
