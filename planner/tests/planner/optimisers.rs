//! The optimisers against brute force, the simulator and the papers' worked examples.

use std::collections::BTreeSet;
use std::fmt::Write;
use std::sync::Arc;

use cache_policy::strategy::{Member, StrategyKind};
use clap::ValueEnum;
use fastrand::Rng;
use planner::model::symmetric_latency_ms;
use planner::plan::{
    Clustering, PACKING_SLACK, SearchCosts, Stationary, Stream, Tree, TreeNode, allot,
    best_search_time, big_allotments, bin_pack, edge_sites, hashing_sites, most_popular,
    square_root,
};
use planner::sim::{Placement, Scenario};
use planner::topology::{Network, Topology};
use planner::workload::{Demand, ObjectDemand, Workload, Zipf};

use crate::support::{assert_near, network};

/// A random connected map, and each router's request rate.
fn random_map(routers: usize, rng: &mut Rng) -> (Network, Vec<f64>) {
    let mut links = String::from("from,to,delay_ms\n");
    for router in (1..routers).chain(routers / 2..routers) {
        writeln!(
            links,
            "n{},n{router},{}",
            rng.usize(..router),
            rng.u8(1..50)
        )
        .unwrap();
    }
    let mut network = Network::new(Topology::parse(&links).unwrap());
    network.origins = rng.choose_multiple(0..routers as Member, 2);
    network.any_origin = rng.bool();
    (network, (0..routers).map(|_| rng.f64()).collect())
}

fn subsets(of: usize) -> impl Iterator<Item = Vec<Member>> {
    (0..1_u32 << of).map(move |bits| {
        (0..of as Member)
            .filter(|bit| bits >> bit & 1 == 1)
            .collect()
    })
}

fn least(costs: impl Iterator<Item = f64>) -> f64 {
    costs.fold(f64::INFINITY, f64::min)
}

fn delay_to_nearest(network: &Network, requests: &[f64], sites: &[Member]) -> f64 {
    let nearest = |router| {
        least(
            sites
                .iter()
                .map(|&site| network.routes.delay_ms(router, site)),
        )
    };
    requests
        .iter()
        .zip(0..)
        .map(|(rate, router)| rate * nearest(router))
        .sum()
}

fn measured(map: &str, zipf: Zipf, strategy: StrategyKind, capacity: u64) -> (Scenario, Demand) {
    let scenario = Scenario::new(
        network(map),
        Arc::new(Workload::Zipf(zipf)),
        strategy,
        capacity,
    );
    let warmup = 0..scenario.workload.warmup();
    let demand = Demand::measure(&scenario.workload, &scenario.network, 1, warmup).unwrap();
    (scenario, demand)
}

fn small_zipf() -> Zipf {
    Zipf {
        contents: 2000,
        warmup: 100_000,
        requests: 100_000,
        ..Zipf::default()
    }
}

#[test]
fn sites_equal_brute_force() {
    let mut rng = Rng::with_seed(1);
    for _ in 0..300 {
        let routers = rng.usize(3..10);
        let (network, requests) = random_map(routers, &mut rng);
        let (count, hits) = (rng.usize(1..=routers), rng.f64());
        let check = |sites: Vec<Member>, cost: &dyn Fn(&[Member]) -> f64| {
            let choices = subsets(routers).filter(|sites| sites.len() == count);
            assert_eq!(BTreeSet::from_iter(&sites).len(), count);
            assert_near(cost(&sites), least(choices.map(|sites| cost(&sites))), 1e-9);
        };
        check(
            hashing_sites(&network, &requests, hits, &network.clients, count),
            &|sites| symmetric_latency_ms(&network, &requests, hits, sites),
        );
        check(
            edge_sites(&network, &requests, &network.clients, count),
            &|sites| delay_to_nearest(&network, &requests, sites),
        );
    }
}

#[test]
fn no_swap_improves_a_large_p_median() {
    let mut rng = Rng::with_seed(2);
    for count in [5, 8, 20] {
        let (network, requests) = random_map(70, &mut rng);
        let sites = edge_sites(&network, &requests, &network.clients, count);
        assert_eq!(BTreeSet::from_iter(&sites).len(), count);
        let cost = delay_to_nearest(&network, &requests, &sites);
        for (place, other) in (0..count).flat_map(|place| (0..70).map(move |other| (place, other)))
        {
            let mut swapped = sites.clone();
            swapped[place] = other;
            assert!(delay_to_nearest(&network, &requests, &swapped) >= cost - 1e-6);
        }
    }
}

#[test]
fn every_clustering_makes_as_many_clusters_as_asked() {
    for map in ["random:30", "mesh:30@0"] {
        let (scenario, demand) = measured(map, small_zipf(), StrategyKind::Symmetric, 1);
        for method in Clustering::value_variants() {
            for count in [1, 2, 7, 30, 31] {
                let clusters = method.split(&scenario.network, &demand, count, 0.7);
                assert!(
                    BTreeSet::from_iter(clusters)
                        .into_iter()
                        .eq(0..count.min(30) as u16)
                );
            }
        }
    }
}

#[test]
fn every_clustering_parts_two_distant_stars() {
    let links = "from,to,delay_ms\na,a1,1\na,a2,1\na,a3,1\na,b,50\nb,b1,1\nb,b2,1\nb,b3,1\n";
    let network = Network::new(Topology::parse(links).unwrap());
    let demand = Demand::measure(&Workload::Zipf(small_zipf()), &network, 1, 0..50_000).unwrap();
    for method in Clustering::value_variants() {
        let clusters = method.split(&network, &demand, 2, 0.3);
        let sides: Vec<_> = clusters
            .iter()
            .map(|&cluster| cluster == clusters[0])
            .collect();
        assert_eq!(sides, [[true; 4], [false; 4]].concat(), "{method:?}");
    }
}

#[test]
fn popularity_recovers_four_planted_interest_groups() {
    let mut rng = Rng::with_seed(3);
    let mut object = |key: u64| {
        let requests = |router: Member| {
            let rank = (key + 25 * u64::from(router % 4)) % 100 + 1;
            (router, 1000 / rank + rng.u64(..20))
        };
        let by_router: Vec<_> = (0..40).map(requests).collect();
        let requests = by_router.iter().map(|pair| pair.1).sum();
        ObjectDemand {
            key,
            size: 1,
            requests,
            by_router,
        }
    };
    let demand = Demand {
        objects: (0..100).map(&mut object).collect(),
        ..Demand::default()
    };
    let clusters = Clustering::Popularity.split(&network("random:40"), &demand, 4, 1.0);
    assert_eq!(BTreeSet::from_iter(&clusters).len(), 4);
    assert_eq!(clusters, clusters[..4].repeat(10));
}

#[test]
fn bin_packing_places_everything_evenly_and_beats_hashing() {
    let zipf = Zipf {
        regions: 6,
        ..small_zipf()
    };
    let (mut scenario, demand) = measured("random:24", zipf, StrategyKind::Symmetric, 20);
    let hashed = scenario.run().unwrap();
    for slack in [0.0, PACKING_SLACK] {
        scenario.pins = bin_pack(&scenario, &demand, slack, usize::MAX);
        let mut loads = [0.0; 24];
        for object in &demand.objects {
            loads[usize::from(scenario.pins[0][&object.key])] += object.requests as f64;
        }
        assert!(
            loads
                .iter()
                .all(|load| load * 24.0 / 100_000.0 <= 1.005 + slack),
            "{loads:?}"
        );
        let packed = scenario.run().unwrap();
        assert!(packed.mean_hit_latency_ms < 0.8 * hashed.mean_hit_latency_ms);
    }
    scenario.clusters = Clustering::Pam.split(&scenario.network, &demand, 3, 0.0);
    for (pins, cluster) in bin_pack(&scenario, &demand, 0.0, 50).iter().zip(0..) {
        assert_eq!(pins.len(), 50);
        assert!(
            pins.values()
                .all(|&home| scenario.clusters[usize::from(home)] == cluster)
        );
    }
}

fn placement_cost(tree: &Tree, holds: impl Fn(usize) -> bool) -> f64 {
    let cost = |(index, node): (usize, &TreeNode)| {
        let way = std::iter::successors(Some(index), |&at| tree.nodes[at].parent);
        let links = way
            .take_while(|&at| !holds(at))
            .map(|at| tree.nodes[at].link_cost);
        if holds(index) {
            node.storage_cost
        } else {
            node.rate * links.sum::<f64>()
        }
    };
    tree.nodes.iter().enumerate().map(cost).sum()
}

#[test]
fn osc_equals_brute_force() {
    let node = |parent, link_cost, storage_cost, rate| TreeNode {
        parent,
        link_cost,
        storage_cost,
        rate,
    };
    let chain = Tree {
        nodes: vec![node(None, 2.0, 10.0, 0.0), node(Some(0), 1.0, 2.0, 1.0)],
    };
    assert_eq!(chain.osc(), (2.0, vec![false, true]));
    let mut rng = Rng::with_seed(4);
    for _ in 0..2000 {
        let size = rng.usize(1..9);
        let random = |index: usize| {
            let storage = if rng.u8(..8) == 0 {
                f64::INFINITY
            } else {
                10.0 * rng.f64()
            };
            node(
                rng.usize(..=index).checked_sub(1),
                3.0 * rng.f64(),
                storage,
                rng.u8(..3).into(),
            )
        };
        let tree = Tree {
            nodes: (0..size).map(random).collect(),
        };
        let cost_of = |set: Vec<Member>| placement_cost(&tree, |at| set.contains(&(at as Member)));
        let (cost, holds) = tree.osc();
        assert_near(cost, least(subsets(size).map(cost_of)), 1e-9);
        assert_near(cost, placement_cost(&tree, |at| holds[at]), 1e-9);
    }
}

#[test]
fn osc_costs_what_the_simulator_measures_and_less_than_mc3() {
    let zipf = Zipf {
        contents: 300,
        ..small_zipf()
    };
    let (mut scenario, demand) = measured("random:25", zipf, StrategyKind::Mc3, 300);
    scenario.params.storage_cost = 0.02;
    let cost = |scenario: &Scenario| {
        let run = scenario.run().unwrap();
        run.storage_cost + run.transport_cost
    };
    let (online, best) = (cost(&scenario), Stationary::new(&scenario, &demand));
    scenario.strategy = StrategyKind::Static;
    scenario.placement = Placement::fixed(best.held);
    assert_near(cost(&scenario), best.cost, 0.02 * best.cost);
    assert!(cost(&scenario) < online);
}

const RATES: [f64; 3] = [0.8, 0.1, 0.002];

#[test]
fn the_square_root_rule_gives_the_papers_values_and_never_passes_one() {
    for (room, expected, tolerance) in [
        (1.0, [0.7125, 0.2519, 0.0356], 5e-5),
        (2.0, [1.0, 0.876, 0.124], 5e-4),
        (5.0, [1.0; 3], 0.0),
    ] {
        for (occupancy, expected) in square_root(&RATES, room).into_iter().zip(expected) {
            assert_near(occupancy, expected, tolerance);
        }
    }
}

#[test]
fn the_three_optima_beat_a_grid_search() {
    let mut rng = Rng::with_seed(5);
    let costs = SearchCosts {
        step: 1.0,
        custodian: 10.0,
    };
    let short = |held: f64| (1.0 - held) * (0.2 + (1.0 - 0.2 * held) * costs.custodian);
    for _ in 0..20 {
        let rates = [(); 3].map(|()| 0.5 + rng.f64());
        let room = 0.2 + 2.6 * rng.f64();
        let check = |found: Vec<f64>, delay: &dyn Fn(f64) -> f64| {
            let mean = |held: &[f64]| {
                held.iter()
                    .zip(rates)
                    .map(|(&held, rate)| rate * delay(held))
                    .sum()
            };
            let share = |step: u32| f64::from(step) / 100.0;
            let grid = (0..101 * 101).map(|point| [share(point / 101), share(point % 101)]);
            let grid = grid
                .map(|[a, b]| [a, b, room - a - b])
                .filter(|held| (0.0..=1.0).contains(&held[2]));
            assert_near(found.iter().sum(), room, 1e-9);
            assert!(found.iter().all(|held| (0.0..=1.0).contains(held)));
            assert!(mean(&found) <= least(grid.map(|held| mean(&held))) + 1e-9);
        };
        check(square_root(&rates, room), &|held| {
            costs.delay(held, f64::INFINITY)
        });
        check(most_popular(&rates, room), &|held| costs.delay(held, 0.0));
        check(costs.short_search(&rates, room, 0.2), &short);
    }
}

#[test]
fn no_search_time_beats_bang_bang() {
    let costs = SearchCosts {
        step: 0.04,
        custodian: 10.0,
    };
    for occupancy in [0.0, 0.001, 0.0039, 0.0041, 0.3, 1.0] {
        let searched = best_search_time(1000.0, |time| costs.delay(occupancy, time));
        let rule = costs.delay(occupancy, costs.bang_bang(occupancy));
        assert_near(rule, costs.delay(occupancy, searched), 1e-9);
    }
    assert_near(
        best_search_time(10.0, |time| (time - 1.234).abs()),
        1.234,
        1e-6,
    );
}

#[test]
fn the_papers_allotment_needs_equal_total_rates() {
    let stream = |edge, objects: u32, normalised_over: u32| {
        let sum: f64 = (1..=normalised_over)
            .map(|rank| 1.0 / f64::from(rank))
            .sum();
        Stream {
            path: vec![edge, 0],
            objects: (1..=objects)
                .map(|rank| (1.0 / f64::from(rank) / sum, 1))
                .collect(),
        }
    };
    for (normalised_over, expected) in [(30, (3, 7)), (100, (5, 5))] {
        let shares = allot(
            &[10; 3],
            &[stream(1, 100, 100), stream(2, 30, normalised_over)],
        );
        assert_eq!((shares[0][&1], shares[0][&2]), expected);
        assert_eq!((shares[1][&1], shares[2][&2]), (10, 10));
    }
}

#[test]
fn allotment_by_demand_beats_equal_shares() {
    let zipf = Zipf {
        spatial_skew: 2.0,
        ..small_zipf()
    };
    let (mut scenario, demand) = measured("tree:4x2", zipf, StrategyKind::Big, 20);
    scenario.capacities[0] = 400;
    scenario.params.share_copies = false;
    let equal = scenario.run().unwrap().hit_ratio;
    scenario.allotments = big_allotments(&scenario, &demand);
    for (shares, capacity) in scenario.allotments.iter().zip(&scenario.capacities) {
        assert_eq!(shares.values().sum::<u64>(), *capacity);
    }
    assert!(scenario.run().unwrap().hit_ratio > 1.15 * equal);
}
