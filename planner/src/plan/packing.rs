//! Bin packing: homes near the clients that ask, with the load kept even.

use std::cmp::Reverse;

use cache_policy::strategy::Member;
use rustc_hash::FxHashMap;

use crate::sim::Scenario;
use crate::workload::Demand;

/// How far a cache's load may pass its even share, unless told otherwise.
pub const PACKING_SLACK: f64 = 0.05;

/// One object, as one cluster's routers ask for it.
struct Item {
    key: u64,
    requests: u64,
    by_router: Vec<(Member, u64)>,
}

/// Pins for the scenario's caches and clusters. Each cluster's `most` requested objects go in turn
/// to the cache nearest their clients that has room for their load, or else to the least loaded.
/// The rest are left to the hash.
pub fn bin_pack(
    scenario: &Scenario,
    demand: &Demand,
    slack: f64,
    most: usize,
) -> Vec<FxHashMap<u64, Member>> {
    let cluster_of = |router: Member| usize::from(scenario.clusters[usize::from(router)]);
    let count = scenario.cluster_count();
    let mut clusters: Vec<(Vec<Member>, Vec<Item>)> = Vec::new();
    clusters.resize_with(count, Default::default);
    for cache in scenario.caches() {
        clusters[cluster_of(cache)].0.push(cache);
    }
    for object in &demand.objects {
        for &(router, requests) in &object.by_router {
            let items = &mut clusters[cluster_of(router)].1;
            match items.last_mut().filter(|item| item.key == object.key) {
                Some(item) => {
                    item.requests += requests;
                    item.by_router.push((router, requests));
                }
                None => items.push(Item {
                    key: object.key,
                    requests,
                    by_router: vec![(router, requests)],
                }),
            }
        }
    }
    let pack = |(caches, mut items): (Vec<Member>, Vec<Item>)| {
        items.sort_by_key(|item| Reverse(item.requests));
        items.truncate(if caches.is_empty() { 0 } else { most });
        pack_cluster(scenario, &caches, &items, slack)
    };
    clusters.into_iter().map(pack).collect()
}

fn pack_cluster(
    scenario: &Scenario,
    caches: &[Member],
    items: &[Item],
    slack: f64,
) -> FxHashMap<u64, Member> {
    let capacity = |&cache: &Member| scenario.capacities[usize::from(cache)] as f64;
    let all_capacity: f64 = caches.iter().map(capacity).sum();
    let all_requests = items.iter().map(|item| item.requests).sum::<u64>() as f64;
    let heaviest = items.first().map_or(0.0, |item| item.requests as f64);
    let limit = |cache| heaviest.max((1.0 + slack) * all_requests * capacity(cache) / all_capacity);
    let limits: Vec<_> = caches.iter().map(limit).collect();
    let mut loads = vec![0.0; caches.len()];
    let mut costs = loads.clone();
    let place = |item: &Item| {
        costs.fill(0.0);
        for &(router, requests) in &item.by_router {
            let delays = scenario.network.routes.delays_ms(router);
            for (cost, &cache) in costs.iter_mut().zip(caches) {
                *cost += requests as f64 * delays[usize::from(cache)];
            }
        }
        let (bins, load) = (0..caches.len(), item.requests as f64);
        let roomy = bins.clone().filter(|&bin| loads[bin] + load <= limits[bin]);
        let fullness = |bin: usize| loads[bin] / capacity(&caches[bin]);
        let bin = roomy
            .min_by(|&a, &b| costs[a].total_cmp(&costs[b]))
            .or_else(|| bins.min_by(|&a, &b| fullness(a).total_cmp(&fullness(b))))
            .unwrap_or(0);
        loads[bin] += load;
        (item.key, caches[bin])
    };
    items.iter().map(place).collect()
}
