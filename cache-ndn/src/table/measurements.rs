//! What a shard has learnt of its origins: which have lately been slow to answer.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use rustc_hash::FxHashMap;

/// How long a slow origin is tried last.
const SLOW_FOR: Duration = Duration::from_secs(10);

#[derive(Default)]
pub(crate) struct Measurements {
    slow_until: FxHashMap<SocketAddr, Instant>,
}

impl Measurements {
    /// The index of the origin to ask first.
    pub(crate) fn best(&self, origins: &[SocketAddr], now: Instant) -> usize {
        let is_prompt = |origin| self.slow_until.get(origin).is_none_or(|&until| until < now);
        origins.iter().position(is_prompt).unwrap_or(0)
    }

    pub(crate) fn note_timeout(&mut self, origin: SocketAddr, now: Instant) {
        self.slow_until.retain(|_, until| *until > now);
        self.slow_until.insert(origin, now + SLOW_FOR);
    }

    pub(crate) fn note_data(&mut self, origin: SocketAddr) {
        self.slow_until.remove(&origin);
    }
}
