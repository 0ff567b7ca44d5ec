//! What a shard has learnt of its next hops: which have lately been slow to answer.

use std::time::{Duration, Instant};

use rustc_hash::FxHashMap;

use super::fib::NextHop;

/// How long a slow next hop is tried last.
const SLOW_FOR: Duration = Duration::from_secs(10);

#[derive(Default)]
pub(crate) struct Measurements {
    slow_until: FxHashMap<NextHop, Instant>,
}

impl Measurements {
    pub(crate) fn put_slow_last(&self, next_hops: &mut [NextHop], now: Instant) {
        next_hops.sort_by_key(|hop| self.slow_until.get(hop).is_some_and(|&until| now <= until));
    }

    pub(crate) fn note_timeout(&mut self, hop: NextHop, now: Instant) {
        self.slow_until.retain(|_, until| *until > now);
        self.slow_until.insert(hop, now + SLOW_FOR);
    }

    pub(crate) fn note_data(&mut self, hop: NextHop) {
        self.slow_until.remove(&hop);
    }
}
