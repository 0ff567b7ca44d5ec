//! The figures of a replay, under the names that `sim` gives them.

use cluster::{Config, Node};
use output::Row;
use planner::sim::variation;

use crate::counters::Counters;
use crate::driver::Tally;
use crate::origin::Load;

/// What a replay measured.
#[derive(Clone, Debug)]
pub struct Figures {
    /// Every figure that could be measured.
    pub row: Row,
    /// The measured requests that got no right answer.
    pub failed: u64,
    /// Why the first of them failed.
    pub first_failure: Option<String>,
}

impl Figures {
    /// The origins' own count is preferred, since it does not rest on the members' word.
    pub(crate) fn new(
        config: &Config,
        tally: &Tally,
        members: Option<&Counters>,
        origin: Option<Load>,
    ) -> Self {
        let answered = tally.answered.max(1) as f64;
        let totals = || members.iter().flat_map(|members| members.0.values());
        let counted: u64 = totals().map(|totals| totals.origin_fetches).sum();
        let fetches = origin.map_or(counted, |load| load.requests) as f64;
        let saved = |fetched: f64, all: f64| (1.0 - fetched / all).max(0.0);
        let [p50, p95, p99] = tally.latencies.percentiles_ms();
        let mut row = Row::default()
            .with("strategy", config.strategy.name())
            .with("policy", config.policy.name())
            .with("cache_count", config.nodes.len())
            .with("requests", tally.answered + tally.failed)
            .with("failed", tally.failed)
            .with("requests_per_s", answered / tally.seconds)
            .with("hit_ratio", saved(fetches, answered))
            .with("mean_latency_ms", tally.summed_ms / answered)
            .with("p50_latency_ms", p50)
            .with("p95_latency_ms", p95)
            .with("p99_latency_ms", p99)
            .with("origin_requests_per_s", fetches / tally.seconds);
        if let Some(Load { bytes, .. }) = origin {
            row = row
                .with(
                    "byte_hit_ratio",
                    saved(bytes as f64, tally.bytes.max(1) as f64),
                )
                .with("origin_bytes_per_request", bytes as f64 / answered);
        }
        if let Some(members) = members {
            let load = |node: &Node| members.of(&node.name).requests as f64;
            let loads: Vec<_> = config.nodes.iter().map(load).collect();
            let share = |hits: u64| hits as f64 / answered;
            let tiers: Vec<_> = hits_by_tier(config, members)
                .into_iter()
                .map(share)
                .collect();
            row = row
                .with("cache_load_cv", variation(&loads))
                .with("hit_ratio_by_tier", tiers);
        }
        Self {
            row,
            failed: tally.failed,
            first_failure: tally.first_failure.clone(),
        }
    }
}

/// A node's tier is the length of the longest chain of children below it. Routers are in the first.
fn hits_by_tier(config: &Config, members: &Counters) -> Vec<u64> {
    let mut tiers = vec![0; config.nodes.len()];
    let mut below: Vec<_> = config.nodes.iter().collect();
    for tier in 1..config.nodes.len() {
        let parents: Vec<_> = below
            .iter()
            .filter_map(|node| node.parent.as_ref())
            .collect();
        below.clear();
        for (node, own) in config.nodes.iter().zip(&mut tiers) {
            if parents.contains(&&node.name) || parents.contains(&&node.cluster) {
                *own = tier;
                below.push(node);
            }
        }
    }
    let mut hits = vec![0; tiers.iter().max().map_or(1, |top| top + 1)];
    let routers = config.routers.iter().map(|router| (&router.name, 0));
    let nodes = config.nodes.iter().map(|node| &node.name).zip(tiers);
    for (name, tier) in routers.chain(nodes) {
        hits[tier] += members.of(name).hits;
    }
    hits
}
