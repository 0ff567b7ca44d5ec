//! The order in which to try a URL's origins, by their weights and by how they have fared.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use cluster::{Config, HttpUrl, Origin, OriginRoute, OriginTable};
use xxhash_rust::xxh64::xxh64;

/// How long an origin that failed is tried only after its stand-ins.
const PENALTY_MS: u64 = 10_000;

pub(crate) struct Routes {
    config: Arc<Config>,
    table: OriginTable,
    /// One for each of the file's origins.
    health: Vec<Health>,
}

/// Times are those of [`cache_store::now_ms`], or 0 if the last request went well.
#[derive(Default)]
pub(super) struct Health {
    penalised_at: AtomicU64,
    /// When it last could not be reached, or did not answer in time.
    silent_at: AtomicU64,
}

impl Routes {
    pub(crate) fn new(config: Arc<Config>) -> Self {
        Self {
            table: OriginTable::new(&config),
            health: config.origins.iter().map(|_| Health::default()).collect(),
            config,
        }
    }

    #[inline]
    pub(crate) fn find(&self, url: &HttpUrl) -> Option<&OriginRoute> {
        self.table.find(url)
    }

    /// Requests with the same `affinity` have the same order among origins that have a weight.
    pub(super) fn in_order(
        &self,
        route: &OriginRoute,
        affinity: u64,
        now: u64,
    ) -> Vec<(&Origin, &Health)> {
        let pair = |&index: &usize| (&self.config.origins[index], &self.health[index]);
        let mut origins: Vec<_> = route.origins.iter().map(pair).collect();
        origins.sort_by_cached_key(|(origin, health)| {
            let penalty =
                Some(health.penalised_at.load(Relaxed)).filter(|at| now < at + PENALTY_MS);
            (penalty, rank(origin, affinity))
        });
        // One request finds out whether an origin is back, while the others still avoid it.
        let first = &origins[0].1.penalised_at;
        if first.load(Relaxed) != 0 {
            first.store(now, Relaxed);
        }
        origins
    }

    /// Whether every origin of `url` has been silent since `time`, and has not answered after that.
    pub(crate) fn is_silent_since(&self, url: &HttpUrl, time: u64) -> bool {
        let is_silent = |&index: &usize| self.health[index].silent_at.load(Relaxed) > time;
        (self.find(url)).is_some_and(|route| route.origins.iter().all(is_silent))
    }
}

/// Weighted rendezvous hashing: the least rank wins, and only a failed origin's URLs move.
fn rank(origin: &Origin, affinity: u64) -> u64 {
    let (Some(weight), Some(url)) = (origin.weight, origin.http_url()) else {
        return u64::MAX;
    };
    let draw = (xxh64(url.as_str().as_bytes(), affinity) as f64 + 1.0) / 2_f64.powi(64);
    // The bits of floats that are not negative are in their order.
    (draw.ln().abs() / f64::from(weight)).to_bits()
}

impl Health {
    pub(super) fn note(&self, has_failed: bool, is_silent: bool, now: u64) {
        self.penalised_at
            .store(u64::from(has_failed) * now, Relaxed);
        self.silent_at.store(u64::from(is_silent) * now, Relaxed);
    }
}
