//! Where to put a given number of caches. `requests` gives each router's rate, in any unit.

use cache_policy::strategy::Member;

use super::medoids::medoids;
use crate::model::home_round_trips_ms;
use crate::topology::Network;

/// The `count` of `candidates` that give symmetric hash-routing its least mean latency, best first.
/// Each home takes an equal share of everyone's requests, so each can be judged alone.
pub fn hashing_sites(
    network: &Network,
    requests: &[f64],
    hit_ratio: f64,
    candidates: &[Member],
    count: usize,
) -> Vec<Member> {
    let round_trips = home_round_trips_ms(network, requests, hit_ratio, candidates);
    let mut ranked: Vec<_> = round_trips.into_iter().zip(candidates).collect();
    ranked.sort_by(|a, b| a.0.total_cmp(&b.0));
    ranked.iter().take(count).map(|(_, site)| **site).collect()
}

/// The p-median: the `count` of `candidates` with the least mean delay from a request to the
/// nearest. It is exact where the choices are few, and otherwise no single swap improves it.
pub fn edge_sites(
    network: &Network,
    requests: &[f64],
    candidates: &[Member],
    count: usize,
) -> Vec<Member> {
    medoids(&network.routes, requests, candidates, count)
}
