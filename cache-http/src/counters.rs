//! What each thread counts.

use std::ops::Range;

use cache_node::Demand;
use parking_lot::Mutex;

cache_node::counters! {
    "An event on the HTTP path. The labels of refusals start with `dropped_`.";
    /// The connections that are open now.
    connections;
    /// Requests from clients.
    Requests = "requests",
    /// Requests from other nodes.
    MemberRequests = "member_requests",
    /// Requests answered from the store.
    Hits = "hits",
    /// Hits whose body the kernel sent without a copy.
    ZeroCopy = "zero_copy",
    /// Hits on a copy of a hot URL whose home is another node.
    CopyHits = "copy_hits",
    /// Responses that were taken in as such copies.
    Copied = "copied",
    /// Requests that the store could not answer alone.
    Misses = "misses",
    /// Misses that joined a fetch under way.
    Collapsed = "collapsed",
    /// Stale responses served.
    Stale = "stale",
    /// Stored responses that a 304 confirmed.
    Revalidated = "revalidated",
    /// Requests that no cache may answer.
    Passed = "passed",
    /// Responses that were only passed on, since too many bodies were arriving.
    Unstored = "unstored",
    /// URLs removed because their origin changed or removed them.
    Invalidated = "invalidated",
    /// PURGE requests that were carried out.
    Purges = "purges",
    /// The bytes of bodies sent to clients.
    ClientBytes = "client_bytes",
    /// Requests sent to an origin, repeats included.
    OriginFetches = "origin_fetches",
    /// Redirects that were followed.
    Redirects = "redirects",
    /// The bytes of bodies from origins.
    OriginBytes = "origin_bytes",
    /// Requests that an origin did not answer.
    OriginFailures = "origin_failures",
    /// Requests sent to another node.
    MemberFetches = "member_fetches",
    /// Requests that another node did not answer.
    MemberFailures = "member_failures",
    /// Responses that a previous home handed over.
    HandedOver = "handed_over",
    /// Bodies that went on with a second fetch.
    Resumed = "resumed",
    /// Responses that broke off after their head was sent.
    Aborted = "aborted",
    /// Requests that are not valid HTTP, or exceed a bound.
    Malformed = "dropped_malformed",
    /// Connections and requests from a client outside `allow`, or for PURGE outside `purge_from`.
    NotAllowed = "dropped_not_allowed",
    /// Connections to the members' port from an address that is no member's.
    NotAMember = "dropped_not_a_member",
    /// Requests that no origin serves.
    NoRoute = "dropped_no_route",
    /// Requests that had passed through this node before.
    Looped = "dropped_loop",
    /// Connections whose TLS handshake failed.
    Handshake = "dropped_handshake",
    /// Connections closed for being slow or idle.
    TimedOut = "dropped_timed_out",
    /// Idle connections closed to make room for new ones.
    Displaced = "dropped_displaced",
    /// Connections and requests refused for want of room.
    Overloaded = "dropped_overloaded",
    /// Lines that the access log could not take.
    LogLines = "dropped_log_lines",
}

/// What one thread shows to the others.
#[derive(Default)]
pub(crate) struct Tally {
    pub(crate) counters: Counters,
    pub(crate) demand: Mutex<Demand>,
}

impl Tally {
    pub(crate) fn connections(&self) -> u64 {
        self.counters.connections.load(Relaxed)
    }
}

/// Requests that are not yet in the demand. Counted together, their cache misses overlap.
#[derive(Default)]
pub(crate) struct Recent {
    /// Each one's hash, its place in `urls`, and its size.
    rows: Vec<(u64, Range<usize>, u64)>,
    urls: Vec<u8>,
}

impl Recent {
    const MAX_ROWS: usize = 64;

    #[inline]
    pub(crate) fn add(&mut self, tally: &Tally, hash: u64, url: &str, bytes: u64) {
        let start = self.urls.len();
        self.urls.extend_from_slice(url.as_bytes());
        self.rows.push((hash, start..self.urls.len(), bytes));
        if self.rows.len() == Self::MAX_ROWS {
            self.flush(tally);
        }
    }

    pub(crate) fn flush(&mut self, tally: &Tally) {
        let mut demand = tally.demand.lock();
        for (hash, url, bytes) in self.rows.drain(..) {
            demand.record(hash, &self.urls[url], bytes);
        }
        self.urls.clear();
    }
}
