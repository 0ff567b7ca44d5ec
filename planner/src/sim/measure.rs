//! What is counted during a run, and the figures made of it.

use cache_policy::strategy::Member;

use super::traffic::{Load, Traffic};
use super::{Latencies, Scenario};
use crate::topology::Routes;

/// The bytes of a request.
const REQUEST_BYTES: f64 = 150.0;

/// The figures of one run, over its measured requests.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Outcome {
    /// Requests measured.
    pub requests: u64,
    /// The time over which they came.
    pub seconds: f64,
    /// The share of requests that a cache answered.
    pub hit_ratio: f64,
    /// The same, by size.
    pub byte_hit_ratio: f64,
    /// The share of all requests answered by the first cache or domain asked, the second, and so on.
    pub hit_ratio_by_tier: Vec<f64>,
    /// The mean round trip from client to answer.
    pub mean_latency_ms: f64,
    /// The mean round trip of the hits alone.
    pub mean_hit_latency_ms: f64,
    /// The median, 95th and 99th percentiles of the round trip, to three digits.
    pub latency_percentiles_ms: [f64; 3],
    /// Random walk: the mean search time used up.
    pub mean_search_ms: f64,
    /// Fetches from all origins.
    pub origin_requests_per_s: f64,
    /// Bytes from all origins, for each request measured.
    pub origin_bytes_per_request: f64,
    /// Bytes on all links of the map, for each request measured.
    pub backbone_bytes_per_request: f64,
    /// The standard deviation of the bytes on each direction of each link, over their mean.
    pub link_load_cv: f64,
    /// Objects a second on the mean link, both directions together.
    pub mean_link_stress: f64,
    /// The same on the busiest link.
    pub max_link_stress: f64,
    /// The standard deviation of the look-ups at each cache, over their mean.
    pub cache_load_cv: f64,
    /// Units of size carried, times the cost of each link, the origin's included, for each request.
    pub transport_cost: f64,
    /// Units of size stored, times seconds, times the storage cost, for each request.
    pub storage_cost: f64,
    /// The mean share of all capacity in use.
    pub space_used: f64,
    /// Objects written to stores.
    pub insertions: u64,
    /// Objects sent from one tier to the next toward the origin.
    pub moves: u64,
    /// Bytes on each link of the map, both directions together.
    pub link_bytes: Vec<f64>,
    /// What each router did.
    pub routers: Vec<RouterOutcome>,
}

/// What one router's cache did.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct RouterOutcome {
    /// Requests looked up.
    pub lookups: u64,
    /// Requests answered.
    pub hits: u64,
}

pub(super) struct Tally {
    /// The latency of the request under way.
    pub(super) latency_ms: f64,
    pub(super) search_ms: f64,
    pub(super) lookups: Vec<u64>,
    pub(super) hits_by_router: Vec<u64>,
    pub(super) insertions: u64,
    pub(super) moves: u64,
    seconds: f64,
    size_seconds: f64,
    /// Misses, then hits.
    sums: [Sums; 2],
    hits_by_tier: Vec<u64>,
    latencies: Latencies,
    traffic: Traffic,
}

#[derive(Clone, Copy, Default)]
struct Sums {
    requests: u64,
    size: f64,
    latency_ms: f64,
}

impl Tally {
    pub(super) fn new(scenario: &Scenario) -> Self {
        let routers = scenario.network.routers();
        Self {
            latency_ms: 0.0,
            search_ms: 0.0,
            lookups: vec![0; routers],
            hits_by_router: vec![0; routers],
            insertions: 0,
            moves: 0,
            seconds: 0.0,
            size_seconds: 0.0,
            sums: Default::default(),
            hits_by_tier: Vec::new(),
            latencies: Latencies::default(),
            traffic: Traffic::new(routers, scenario.network.topology.links.len()),
        }
    }

    #[inline]
    pub(super) fn elapse(&mut self, seconds: f64, stored_size: u64) {
        self.seconds += seconds;
        self.size_seconds += seconds * stored_size as f64;
    }

    /// A request travels, while the client waits.
    #[inline]
    pub(super) fn ask(&mut self, routes: &Routes, from: Member, to: Member) {
        if from != to {
            self.latency_ms += routes.delay_ms(from, to);
            self.traffic.add(
                routes,
                from,
                to,
                Load {
                    requests: 1,
                    ..Load::default()
                },
            );
        }
    }

    /// An object travels, while the client waits.
    #[inline]
    pub(super) fn answer(&mut self, routes: &Routes, from: Member, to: Member, size: u64) {
        if from != to {
            self.latency_ms += routes.delay_ms(to, from);
            self.carry(routes, from, to, size);
        }
    }

    #[inline]
    pub(super) fn carry(&mut self, routes: &Routes, from: Member, to: Member, size: u64) {
        self.traffic.add(
            routes,
            to,
            from,
            Load {
                requests: 0,
                objects: 1,
                size: size as f64,
            },
        );
    }

    /// `tier` is that of the hit, if it was one.
    #[inline]
    pub(super) fn complete(&mut self, size: u64, tier: Option<usize>) {
        let sums = &mut self.sums[usize::from(tier.is_some())];
        sums.requests += 1;
        sums.size += size as f64;
        sums.latency_ms += self.latency_ms;
        self.latencies.record(self.latency_ms);
        if let Some(tier) = tier {
            if tier >= self.hits_by_tier.len() {
                self.hits_by_tier.resize(tier + 1, 0);
            }
            self.hits_by_tier[tier] += 1;
        }
    }

    pub(super) fn finish(self, scenario: &Scenario) -> Outcome {
        let network = &scenario.network;
        let [misses, hits] = self.sums;
        let requests = misses.requests + hits.requests;
        let each = |sum: f64| ratio(sum, requests as f64);
        let unit = scenario.workload.unit_bytes() as f64;
        let links = self.traffic.into_links(&network.routes);
        let bytes =
            |objects: Load, asks: Load| objects.size * unit + asks.requests as f64 * REQUEST_BYTES;
        let directed: Vec<_> = links
            .iter()
            .flat_map(|&[a, b]| [bytes(a, b), bytes(b, a)])
            .collect();
        let stress = links
            .iter()
            .map(|[a, b]| ratio((a.objects + b.objects) as f64, self.seconds));
        let costs = links.iter().zip(&network.topology.links);
        let inside: f64 = costs
            .map(|([a, b], link)| (a.size + b.size) * link.cost)
            .sum();
        let lookups = |cache: Member| self.lookups[usize::from(cache)] as f64;
        let capacity = scenario.capacities.iter().sum::<u64>() as f64;
        let routers = self.lookups.iter().zip(&self.hits_by_router);
        Outcome {
            requests,
            seconds: self.seconds,
            hit_ratio: each(hits.requests as f64),
            byte_hit_ratio: ratio(hits.size, hits.size + misses.size),
            hit_ratio_by_tier: self
                .hits_by_tier
                .iter()
                .map(|&hits| each(hits as f64))
                .collect(),
            mean_latency_ms: each(hits.latency_ms + misses.latency_ms),
            mean_hit_latency_ms: ratio(hits.latency_ms, hits.requests as f64),
            latency_percentiles_ms: self.latencies.percentiles_ms(),
            mean_search_ms: each(self.search_ms),
            origin_requests_per_s: ratio(misses.requests as f64, self.seconds),
            origin_bytes_per_request: each(misses.size * unit),
            backbone_bytes_per_request: each(directed.iter().sum()),
            link_load_cv: variation(&directed),
            mean_link_stress: ratio(stress.clone().sum(), links.len() as f64),
            max_link_stress: stress.fold(0.0, f64::max),
            cache_load_cv: variation(&scenario.caches().map(lookups).collect::<Vec<_>>()),
            transport_cost: each(inside + misses.size * network.origin_cost),
            storage_cost: each(self.size_seconds * scenario.params.storage_cost),
            space_used: ratio(self.size_seconds, self.seconds * capacity),
            insertions: self.insertions,
            moves: self.moves,
            link_bytes: directed.chunks(2).map(|both| both[0] + both[1]).collect(),
            routers: routers
                .map(|(&lookups, &hits)| RouterOutcome { lookups, hits })
                .collect(),
        }
    }
}

fn ratio(part: f64, whole: f64) -> f64 {
    if part > 0.0 && whole > 0.0 {
        part / whole
    } else {
        0.0
    }
}

/// The population's standard deviation over its mean.
pub fn variation(values: &[f64]) -> f64 {
    let count = values.len() as f64;
    let mean = ratio(values.iter().sum(), count);
    let squares = values.iter().map(|value| (value - mean).powi(2));
    ratio(ratio(squares.sum(), count).sqrt(), mean)
}
