//! One entry of the PIT: who waits, whom it asks, and when it next needs attention.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use cache_node::invalidation::PurgeCount;

use super::out_records::OutRecords;
use crate::request::{Downstream, FaceId, Request};

/// How many of the Nonces that it has sent an entry remembers.
const MAX_SENT_NONCES: usize = 8;

/// Whom an entry asks.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Upstream {
    /// The name's previous home, which answers only from its store.
    PreviousHome(SocketAddr),
    /// The node that the strategy has chosen.
    Member(SocketAddr),
    /// The next hops that the FIB and the RIB give.
    Routes(Reach),
}

/// Which next hops an Interest may use.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Reach {
    pub(crate) scope: Scope,
    /// The producer that has itself sent the Interest, and so never gets it.
    pub(crate) sender: Option<FaceId>,
}

/// How far an Interest may go. The cluster counts as one forwarder.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Scope {
    OwnProducers,
    AllProducers,
    Anywhere,
}

/// One request that waits.
#[derive(Clone, Copy)]
pub(crate) struct InRecord<D> {
    pub(crate) request: Request<D>,
    /// As its Interest had it.
    pub(crate) lifetime_ms: u64,
    pub(crate) expires: Instant,
    /// The purges before it, whose Data it must not get.
    pub(crate) purges: PurgeCount,
}

/// A Nonce that has gone upstream.
#[derive(Clone, Copy)]
pub(crate) struct SentNonce<D> {
    pub(crate) nonce: [u8; 4],
    /// Whose it was, unless this node made it up.
    pub(crate) downstream: Option<D>,
}

impl<D: Downstream> SentNonce<D> {
    /// Whether `request` has this Nonce by a loop. Its own downstream may repeat it, and a strategy
    /// may lead a request through one node twice.
    pub(crate) fn loops_in(&self, request: &Request<D>, upstream: Upstream) -> bool {
        let (new, leaves) = (&request.downstream, matches!(upstream, Upstream::Routes(_)));
        let is_other = |old: D| !old.is_same_neighbour(new) && (leaves || !old.is_member());
        self.nonce == request.nonce
            && (leaves || !new.is_member())
            && self.downstream.is_none_or(is_other)
    }
}

/// The search of the other nodes' stores, for an Interest with `CanBePrefix`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Search {
    None,
    /// It starts then, or when every next hop has refused.
    Due(Instant),
    Running {
        unanswered: usize,
        until: Instant,
    },
    Over,
}

pub(crate) struct PitEntry<D> {
    /// The first request's Interest.
    pub(crate) interest: Arc<[u8]>,
    pub(crate) name: Arc<[u8]>,
    pub(crate) hash: u64,
    pub(crate) upstream: Upstream,
    /// Only the table adds and removes these, since it counts them.
    pub(crate) in_records: Vec<InRecord<D>>,
    pub(crate) out_records: OutRecords,
    /// Oldest first.
    pub(crate) sent_nonces: Vec<SentNonce<D>>,
    /// The purges before its Interest was first sent.
    pub(crate) purges: PurgeCount,
    /// When to try the next upstream.
    pub(crate) fail_over_at: Option<Instant>,
    /// When to ask again, for those that have joined since it last asked.
    pub(crate) repeat_at: Option<Instant>,
    pub(crate) search: Search,
    pub(crate) expires: Instant,
}

impl<D: Downstream> PitEntry<D> {
    pub(super) fn due(&self) -> Instant {
        let search = match self.search {
            Search::Due(time) | Search::Running { until: time, .. } => Some(time),
            Search::None | Search::Over => None,
        };
        let timers = [self.fail_over_at, self.repeat_at, search];
        timers
            .into_iter()
            .flatten()
            .fold(self.expires, Instant::min)
    }

    pub(super) fn loops_in(&self, request: &Request<D>) -> bool {
        let waiting = self.in_records.iter().map(|in_record| SentNonce {
            nonce: in_record.request.nonce,
            downstream: Some(in_record.request.downstream),
        });
        let mut known = waiting.chain(self.sent_nonces.iter().copied());
        known.any(|known| known.loops_in(request, self.upstream))
    }

    /// When the last of those that wait gives up.
    pub(crate) fn wanted_until(&self) -> Option<Instant> {
        self.in_records.iter().map(|one| one.expires).max()
    }

    /// The request to ask for next: the newest whose Nonce is unused. If all are used, a next hop
    /// that is new to the entry gets the last Nonce sent, and a repeat gets a new one.
    pub(crate) fn next_request(&mut self, is_repeat: bool) -> Option<Request<D>> {
        let unsent = self
            .in_records
            .iter_mut()
            .rfind(|one| !one.request.is_nonce_used);
        let (request, downstream) = if let Some(in_record) = unsent {
            in_record.request.is_nonce_used = true;
            (in_record.request, Some(in_record.request.downstream))
        } else {
            let mut request = self.in_records.last()?.request;
            request.congestion_mark = false;
            if let Some(last) = self.sent_nonces.last().filter(|_| !is_repeat) {
                request.nonce = last.nonce;
                return Some(request);
            }
            request.nonce = fastrand::u32(..).to_ne_bytes();
            (request, None)
        };
        if self.sent_nonces.len() == MAX_SENT_NONCES {
            self.sent_nonces.remove(0);
        }
        let nonce = request.nonce;
        self.sent_nonces.push(SentNonce { nonce, downstream });
        Some(request)
    }
}
