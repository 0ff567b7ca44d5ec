//! Makes a placement from demand, one cache at a time.

use anyhow::Result;
use cache_policy::strategy::Member;
use rustc_hash::FxHashMap;

use super::placement::Placement;
use super::scenario::Scenario;
use crate::workload::{Demand, Video, Workload};

impl Placement {
    /// What an operator could do: place by the demand seen during the warm-up.
    pub fn from_warmup(scenario: &Scenario) -> Result<Self> {
        let Scenario {
            workload,
            network,
            seed,
            ..
        } = scenario;
        let demand = Demand::measure(workload, network, *seed, 0..workload.warmup())?;
        Ok(Self::fixed(fill(scenario, &demand)))
    }

    /// Places by the requests to come: those of each day of a video workload, or else all those
    /// that are measured.
    pub fn oracle(scenario: &Scenario) -> Result<Self> {
        let Scenario {
            workload,
            network,
            seed,
            ..
        } = scenario;
        let Workload::Video(video) = &**workload else {
            let measured = workload.warmup()..workload.warmup().saturating_add(workload.measured());
            let demand = Demand::measure(workload, network, *seed, measured)?;
            return Ok(Self::fixed(fill(scenario, &demand)));
        };
        let mut requests = workload.requests(network, *seed)?;
        let mut periods = Vec::new();
        for day in 0..video.days {
            let today =
                (0..video.daily_requests).map_while(|_| requests.next_request().transpose());
            let demand = Demand::count(network.routers(), today)?;
            periods.push((f64::from(day) * Video::DAY, fill(scenario, &demand)));
        }
        Ok(Self { periods })
    }
}

/// One router's requests for one object, on their way to its origin.
struct Flow {
    object: usize,
    requests: f64,
    origin: Member,
    /// The delay from the origin to the copy that now serves it.
    saved_ms: f64,
}

/// Fills the caches from the farthest from the origins inward, each with the objects that save the
/// most delay for their size, given what is already placed.
fn fill(scenario: &Scenario, demand: &Demand) -> Vec<FxHashMap<u64, u64>> {
    let network = &scenario.network;
    let mut flows = Vec::new();
    let mut passing = vec![Vec::new(); network.routers()];
    for (object, wanted) in demand.objects.iter().enumerate() {
        for &(router, requests) in &wanted.by_router {
            let origin = network.origins[network.origin_index(wanted.key, router, scenario.seed)];
            for cache in network.routes.routers(router, origin) {
                passing[usize::from(cache)].push(flows.len() as u32);
            }
            flows.push(Flow {
                object,
                requests: requests as f64,
                origin,
                saved_ms: 0.0,
            });
        }
    }
    // The small term makes a hit worth something even where links take no time.
    let saving =
        |cache, origin| network.routes.delay_ms(cache, origin) + network.origin_delay_ms + 1e-6;
    let remoteness = |cache| {
        network
            .origins
            .iter()
            .map(|&origin| saving(cache, origin))
            .sum::<f64>()
    };
    let mut caches: Vec<_> = scenario.caches().collect();
    caches.sort_by_cached_key(|&cache| std::cmp::Reverse(remoteness(cache).to_bits()));
    let mut held = vec![FxHashMap::default(); network.routers()];
    for cache in caches {
        let here = usize::from(cache);
        let mut gains = FxHashMap::<usize, f64>::default();
        for flow in passing[here].iter().map(|&flow| &flows[flow as usize]) {
            let gain = flow.requests * (saving(cache, flow.origin) - flow.saved_ms);
            if gain > 0.0 {
                *gains.entry(flow.object).or_default() +=
                    gain / demand.objects[flow.object].size as f64;
            }
        }
        let mut gains: Vec<_> = gains.into_iter().collect();
        gains.sort_unstable_by(|a, b| b.1.total_cmp(&a.1).then(a.0.cmp(&b.0)));
        let mut room = scenario.capacities[here];
        for object in gains.iter().map(|&(object, _)| &demand.objects[object]) {
            if let Some(left) = room.checked_sub(object.size) {
                room = left;
                held[here].insert(object.key, object.size);
            }
        }
        for &flow in &passing[here] {
            let flow = &mut flows[flow as usize];
            if held[here].contains_key(&demand.objects[flow.object].key) {
                flow.saved_ms = flow.saved_ms.max(saving(cache, flow.origin));
            }
        }
    }
    held
}
