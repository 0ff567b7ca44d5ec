//! Each closed form against the simulator, within 2%.

use std::sync::Arc;

use cache_policy::PolicyKind;
use cache_policy::strategy::{Member, StrategyKind};
use planner::model::{
    Counter, Delays, Domain, Egress, Journey, Popularity, Search, client_shares,
    symmetric_latency_ms,
};
use planner::plan::router_weights;
use planner::sim::{Outcome, Scenario};
use planner::topology::Network;
use planner::workload::{Demand, Workload, Zipf};

use crate::support::{assert_near, assert_refused, file, network};

#[track_caller]
fn assert_agrees(model: f64, simulated: f64) {
    assert_near(model, simulated, 0.02 * simulated);
}

fn zipf(alpha: f64) -> Zipf {
    Zipf {
        contents: 20_000,
        alpha,
        warmup: 50_000,
        requests: 200_000,
        ..Zipf::default()
    }
}

fn scenario(network: Network, zipf: &Zipf, strategy: StrategyKind, capacity: u64) -> Scenario {
    Scenario::new(
        network,
        Arc::new(Workload::Zipf(zipf.clone())),
        strategy,
        capacity,
    )
}

fn lru_hits(zipf: &Zipf, capacity: u64) -> f64 {
    Popularity::from(zipf)
        .che(capacity, PolicyKind::Lru)
        .unwrap()
        .hit_ratio
}

#[test]
fn che_predicts_a_hash_routed_cluster() {
    for policy in [PolicyKind::Lru, PolicyKind::Fifo, PolicyKind::Random] {
        for (alpha, capacity) in [(0.6, 400), (0.8, 100), (1.1, 50)] {
            let zipf = zipf(alpha);
            let mut run = scenario(network("ring:8"), &zipf, StrategyKind::Symmetric, capacity);
            run.params.policy = policy;
            let che = Popularity::from(&zipf).che(8 * capacity, policy).unwrap();
            assert_agrees(che.hit_ratio, run.run().unwrap().hit_ratio);
        }
    }
}

#[test]
fn che_predicts_objects_of_many_sizes() {
    let row = |rank: u64| format!("/{rank},{},{}\n", 100 + rank * 7919 % 5000, 100_000 / rank);
    let table = file(format!(
        "name,size,count\n{}",
        (1..=3000).map(row).collect::<String>()
    ));
    let (workload, network) = (Workload::open(table.path()).unwrap(), network("line:1"));
    let demand = Demand::measure(&workload, &network, 2, 0..500_000).unwrap();
    let che = Popularity::from(&demand)
        .che(1 << 20, PolicyKind::Lru)
        .unwrap();
    let run = Scenario::new(network, Arc::new(workload), StrategyKind::Lce, 1 << 20);
    let run = run.run().unwrap();
    assert_agrees(che.hit_ratio, run.hit_ratio);
    assert_agrees(che.byte_hit_ratio, run.byte_hit_ratio);
}

#[test]
fn che_holds_at_the_extremes() {
    for alpha in [0.0, 0.8, 10.0] {
        assert_near(lru_hits(&zipf(alpha), 0), 0.0, 0.0);
        assert_near(lru_hits(&zipf(alpha), 19_999), 1.0, 1e-4);
        assert_near(lru_hits(&zipf(alpha), 20_000), 1.0, 1e-9);
    }
    assert_near(lru_hits(&zipf(0.0), 5000), 0.25, 1e-6);
    assert_refused(
        Popularity::from(&zipf(1.0)).che(9, PolicyKind::Climb),
        "use `sim` for climb",
    );
}

#[test]
fn latency_is_predicted_on_any_map() {
    for (any_origin, spatial_skew, every) in [(false, 0.0, 1), (true, 0.0, 1), (false, 1.0, 3)] {
        let zipf = Zipf {
            spatial_skew,
            ..zipf(0.7)
        };
        let map = Network {
            any_origin,
            access_delay_ms: 1.0,
            origin_delay_ms: 5.0,
            ..network("random:60")
        };
        let mut run = scenario(map.clone(), &zipf, StrategyKind::Symmetric, 0);
        let caches: Vec<Member> = (0..60).step_by(every).collect();
        for &cache in &caches {
            run.capacities[usize::from(cache)] = 50;
        }
        let requests = router_weights(&Demand::measure(&run.workload, &map, 1, 0..50_000).unwrap());
        let hits = lru_hits(&zipf, 50 * caches.len() as u64);
        let model = symmetric_latency_ms(&map, &requests, hits, &caches);
        assert_agrees(model, run.run().unwrap().mean_latency_ms);
    }
}

#[test]
fn latency_is_predicted_on_meshes_and_rings() {
    let delays = Delays {
        access_ms: 1.0,
        link_ms: 10.0,
        origin_ms: 4.0,
    };
    let zipf = zipf(0.7);
    let check = |shape: &str, origins: Member, any_origin, formula: &dyn Fn(f64) -> f64| {
        let map = Network {
            origins: (0..origins).collect(),
            any_origin,
            access_delay_ms: delays.access_ms,
            origin_delay_ms: delays.origin_ms,
            ..network(shape)
        };
        let hits = lru_hits(&zipf, 200 * map.routers() as u64);
        let general = symmetric_latency_ms(&map, &client_shares(&map), hits, &map.clients);
        assert_near(formula(hits), general, 1e-9);
        let run = scenario(map, &zipf, StrategyKind::Symmetric, 200).run();
        assert_agrees(formula(hits), run.unwrap().mean_latency_ms);
    };
    check("mesh:12@10", 6, true, &|hits| {
        delays.mesh_ms(12, Egress::AnyOf(6), hits)
    });
    check("mesh:12@10", 6, false, &|hits| {
        delays.mesh_ms(12, Egress::PerObject, hits)
    });
    check("ring:9@10", 1, false, &|hits| delays.ring_ms(9, hits));
    check("ring:12@10", 1, false, &|hits| delays.ring_ms(12, hits));
}

#[test]
fn each_tier_of_a_big_cache_is_predicted() {
    let zipf = Zipf {
        requests: 400_000,
        ..zipf(0.8)
    };
    let mut run = scenario(network("line:3"), &zipf, StrategyKind::Big, 0);
    run.capacities = vec![4000, 2000, 1000];
    let tiers = Popularity::from(&zipf)
        .big_tiers(&[1000, 2000, 4000])
        .unwrap();
    let simulated = run.run().unwrap().hit_ratio_by_tier;
    assert_eq!(simulated.len(), tiers.len());
    for (model, simulated) in tiers.into_iter().zip(simulated) {
        assert_agrees(model, simulated);
    }
}

const OBJECTS: u64 = 50;

/// Each client router asks for each object once a second. Links take no time, and steps 1 ms.
fn walk(tiers: u32, search: Search, time_ms: f64, counter: Counter) -> Outcome {
    let zipf = Zipf {
        contents: OBJECTS,
        rate: OBJECTS as f64,
        warmup: 20_000,
        requests: 400_000,
        ..zipf(0.0)
    };
    let map = network(&format!("tiers:{tiers}x{}", search.caches));
    let mut run = scenario(map, &zipf, StrategyKind::RandomWalk, OBJECTS);
    run.walk_step_ms = Some(search.step);
    run.params.search_time = time_ms / 1e3;
    run.params.stateful = search.stateful;
    run.params.counter_decay = counter.decay;
    run.params.counter_threshold = counter.threshold;
    run.run().unwrap()
}

#[test]
fn counters_are_predicted() {
    for (decay, threshold) in [(4.0, 0), (2.0, 1), (1.8, 2)] {
        let counter = Counter { decay, threshold };
        let run = walk(
            1,
            Search {
                caches: 1,
                step: 1.0,
                stateful: false,
            },
            0.0,
            counter,
        );
        assert_agrees(counter.occupancy(1.0), run.space_used);
        assert_agrees(counter.occupancy(1.0), run.hit_ratio);
        let insertions = run.insertions as f64 / run.seconds / OBJECTS as f64;
        assert_agrees(counter.insertion_rate(1.0), insertions);
        let inverse = Counter::for_occupancy(1.0, counter.occupancy(1.0), threshold);
        assert_near(inverse.decay, decay, 1e-9);
    }
}

#[test]
fn searches_are_predicted() {
    for stateful in [false, true] {
        for (tiers, caches, time, decay) in [
            (1, 5, 3.0, 10.0),
            (1, 5, 30.0, 10.0),
            (1, 20, 4.0, 6.0),
            (3, 30, 2.0, 25.0),
        ] {
            let search = Search {
                caches,
                step: 1.0,
                stateful,
            };
            let counter = Counter {
                decay,
                threshold: 0,
            };
            let mut journey = Journey::new(f64::from(caches));
            for _ in 0..tiers {
                let occupancy = counter.occupancy(journey.load() / f64::from(caches));
                journey = journey.through(Domain {
                    search,
                    time,
                    occupancy,
                });
            }
            let run = walk(tiers, search, time, counter);
            assert_agrees(journey.failure, 1.0 - run.hit_ratio);
            assert_agrees(journey.search_delay, run.mean_search_ms);
            assert_agrees(journey.load(), run.origin_requests_per_s / OBJECTS as f64);
        }
    }
}

#[test]
fn a_stateful_search_is_exact_in_small_domains_and_exponential_in_large() {
    let search = |caches| Search {
        caches,
        step: 1.0,
        stateful: true,
    };
    assert_near(search(5).failure(0.1, 100.0), 0.590, 5e-4);
    assert_near(search(5).failure(0.1, f64::INFINITY), 0.590, 5e-4);
    let exponential = 0.9 * (-10.0_f64).exp();
    assert_near(search(5000).failure(0.1, 100.0), exponential, 1e-9);
    assert_near(
        search(5000).delay(0.1, 100.0),
        (0.9 - exponential) / 0.1,
        1e-6,
    );
}
