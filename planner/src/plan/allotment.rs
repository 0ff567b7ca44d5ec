//! BIG: sharing each cache among the edges whose requests pass it.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};

use cache_policy::strategy::Member;
use rustc_hash::FxHashMap;

use crate::sim::Scenario;
use crate::workload::Demand;

/// The requests that enter at one edge and go to one origin.
#[derive(Clone, Debug, Default)]
pub struct Stream {
    /// The caches on the way, the edge first.
    pub path: Vec<Member>,
    /// The rate and size of each object, most requested first.
    pub objects: Vec<(f64, u64)>,
}

/// By router, the room that each edge has there. From the edges inward, each cache goes to the
/// objects of highest rate that no cache below has taken. Room left over is shared equally.
pub fn allot(capacities: &[u64], streams: &[Stream]) -> Vec<FxHashMap<Member, u64>> {
    let mut passing = vec![Vec::new(); capacities.len()];
    let mut heights = vec![0; capacities.len()];
    for (index, stream) in streams.iter().enumerate() {
        for (height, &cache) in stream.path.iter().rev().enumerate() {
            passing[usize::from(cache)].push(index);
            heights[usize::from(cache)] = height.max(heights[usize::from(cache)]);
        }
    }
    let mut caches: Vec<_> = (0..capacities.len()).collect();
    caches.sort_by_key(|&cache| Reverse(heights[cache]));
    let mut taken = vec![0; streams.len()];
    let mut allotments = vec![FxHashMap::default(); capacities.len()];
    for cache in caches {
        // Rates are not negative, so their bits sort as they do.
        let next = |index: usize, taken: usize| {
            let &(rate, size) = streams[index].objects.get(taken)?;
            Some((rate.to_bits(), Reverse(index), size))
        };
        let offers = passing[cache]
            .iter()
            .filter_map(|&index| next(index, taken[index]));
        let mut offers: BinaryHeap<_> = offers.collect();
        let mut room = capacities[cache];
        let mut give = |index: usize, size| {
            *allotments[cache].entry(streams[index].path[0]).or_default() += size;
        };
        while let Some((_, Reverse(index), size)) = offers.pop() {
            if let Some(left) = room.checked_sub(size) {
                room = left;
                give(index, size);
            } else if size <= capacities[cache] {
                continue;
            }
            taken[index] += 1;
            offers.extend(next(index, taken[index]));
        }
        for (others, &index) in passing[cache].iter().enumerate().rev() {
            let share = room / (others as u64 + 1);
            room -= share;
            give(index, share);
        }
    }
    allotments
}

/// [`allot`] for the scenario's caches and routes, as [`Scenario::allotments`] takes it.
pub fn big_allotments(scenario: &Scenario, demand: &Demand) -> Vec<FxHashMap<Member, u64>> {
    let network = &scenario.network;
    let caches = |from, origin| {
        let routers = network.routes.routers(from, origin);
        routers.filter(|&router| scenario.capacities[usize::from(router)] > 0)
    };
    let mut streams = BTreeMap::<(Member, Member), Vec<(f64, u64)>>::new();
    for object in &demand.objects {
        let mut rates = BTreeMap::new();
        for &(client, requests) in &object.by_router {
            let origin = network.origins[network.origin_index(object.key, client, scenario.seed)];
            if let Some(edge) = caches(client, origin).next() {
                *rates.entry((edge, origin)).or_insert(0.0) += requests as f64;
            }
        }
        for (ends, rate) in rates {
            streams.entry(ends).or_default().push((rate, object.size));
        }
    }
    let stream = |((edge, origin), mut objects): (_, Vec<(f64, u64)>)| {
        objects.sort_by(|a, b| b.0.total_cmp(&a.0));
        Stream {
            path: caches(edge, origin).collect(),
            objects,
        }
    };
    allot(
        &scenario.capacities,
        &streams.into_iter().map(stream).collect::<Vec<_>>(),
    )
}
