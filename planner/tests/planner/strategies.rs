//! What each strategy must achieve, on networks small enough to know the answer.

use std::fmt::Write;
use std::sync::Arc;

use cache_policy::PolicyKind;
use cache_policy::strategy::StrategyKind as Kind;
use planner::sim::{Assignment, Outcome, Placement, Scenario};
use planner::workload::{Workload, Zipf};

use crate::support::{assert_near, example, file, network};

fn scenario(map: &str, kind: Kind, capacity: u64) -> Scenario {
    let zipf = Zipf {
        contents: 100,
        alpha: 1.0,
        warmup: 20_000,
        requests: 60_000,
        ..Zipf::default()
    };
    Scenario::new(network(map), Arc::new(Workload::Zipf(zipf)), kind, capacity)
}

fn with(mut scenario: Scenario, change: impl FnOnce(&mut Scenario)) -> Outcome {
    change(&mut scenario);
    scenario.run().unwrap()
}

/// Runs requests given as a time and a name each, with no warm-up.
fn replay(mut scenario: Scenario, requests: &[(f64, &str)]) -> Outcome {
    let mut text = "time,name\n".to_owned();
    for (time, name) in requests {
        writeln!(text, "{time},{name}").unwrap();
    }
    let log = file(text);
    let Workload::Trace(mut trace) = Workload::open(log.path()).unwrap() else {
        panic!("not a trace")
    };
    (trace.warmup, trace.requests) = (0, trace.length());
    scenario.workload = Arc::new(Workload::Trace(trace));
    scenario.run().unwrap()
}

#[test]
fn figures_add_up_on_a_line() {
    let run = replay(
        scenario("line:3@5", Kind::Lcd, 1),
        &[0.0, 1.0, 2.0, 3.0].map(|time| (time, "a")),
    );
    assert_eq!(run.hit_ratio_by_tier, [0.25; 3]);
    assert_near(run.mean_latency_ms, (88.0 + 20.0 + 10.0 + 0.0) / 4.0, 1e-9);
    assert_eq!(run.latency_percentiles_ms.to_vec(), [10.0, 88.0, 88.0]);
    assert_eq!(run.link_bytes, [2.0 * 1650.0, 3.0 * 1650.0]);
    assert_near(run.max_link_stress, 1.0, 1e-9);
    assert_near(run.mean_link_stress, 2.5 / 3.0, 1e-9);
    assert_near(run.transport_cost, 6.0 / 4.0, 1e-9);
    assert_near(run.space_used, (1.0 + 2.0 + 3.0) / 9.0, 1e-9);
}

#[test]
fn a_seed_decides_a_run_and_sizes_never_overfill_a_cache() {
    let workload = Arc::new(Workload::open(&example("traces/access.log")).unwrap());
    for kind in Kind::ALL {
        let mut scenario = Scenario::new(network("random:12"), workload.clone(), kind, 1_000_000);
        scenario.capacities[..3].fill(0);
        scenario.placement = Placement::oracle(&scenario).unwrap();
        let run = scenario.run().unwrap();
        assert_eq!(run, scenario.run().unwrap(), "{kind}");
        assert_eq!(run.hit_ratio > 0.0, kind != Kind::None, "{kind}");
        assert!(
            run.space_used <= 1.0 && run.routers[..3].iter().all(|router| router.hits == 0),
            "{kind}"
        );
        assert_near(run.hit_ratio_by_tier.iter().sum(), run.hit_ratio, 1e-9);
    }
}

#[test]
fn multicast_has_the_hits_of_symmetric_and_is_quicker() {
    let [symmetric, multicast] =
        [Kind::Symmetric, Kind::Multicast].map(|kind| scenario("ring:8", kind, 3).run().unwrap());
    assert_near(symmetric.hit_ratio, multicast.hit_ratio, 0.0);
    assert!(multicast.mean_latency_ms < symmetric.mean_latency_ms);
}

#[test]
fn a_map_too_large_for_the_table_of_pairs_counts_the_same_load() {
    let bytes = |routers: usize| {
        let run = with(scenario(&format!("line:{routers}"), Kind::None, 0), |s| {
            s.network.clients = vec![9];
        });
        run.link_bytes[..10].to_vec()
    };
    assert_eq!(bytes(600), bytes(20));
}

#[test]
fn hashing_follows_sizes_and_a_pin_overrides_it() {
    let mut uneven = scenario("mesh:3", Kind::Symmetric, 10);
    let flat = Zipf {
        alpha: 0.0,
        warmup: 0,
        requests: 40_000,
        ..Zipf::default()
    };
    uneven.workload = Arc::new(Workload::Zipf(flat));
    uneven.capacities = vec![30, 10, 0];
    let run = uneven.run().unwrap();
    assert_near(run.routers[0].lookups as f64, 30_000.0, 600.0);
    assert_eq!(run.routers[2].lookups, 0);
    let pinned = with(scenario("mesh:3", Kind::Symmetric, 10), |s| {
        s.assignment = Assignment::Modulo;
        s.pins = vec![(1..=100).map(|key| (key, 2)).collect()];
    });
    assert_eq!(pinned.routers[2].lookups, 60_000);
}

#[test]
fn a_cluster_for_each_router_is_edge_caching() {
    let apart = with(scenario("ring:4", Kind::Symmetric, 10), |s| {
        s.clusters = vec![0, 1, 2, 3];
    });
    assert_eq!(apart, scenario("ring:4", Kind::Edge, 10).run().unwrap());
}

#[test]
fn lcp_spans_no_cache_to_lce() {
    for (probability, like) in [(0.0, Kind::None), (1.0, Kind::Lce)] {
        let run = with(scenario("line:3", Kind::Lcp, 10), |s| {
            s.params.copy_probability = probability;
        });
        assert_near(
            run.mean_latency_ms,
            scenario("line:3", like, 10).run().unwrap().mean_latency_ms,
            0.0,
        );
    }
}

#[test]
fn static_placement_puts_the_most_popular_nearest() {
    let harmonic = |count: u32| (1..=count).map(|rank| 1.0 / f64::from(rank)).sum::<f64>();
    for place in [Placement::oracle, Placement::from_warmup] {
        let run = with(scenario("line:2", Kind::Static, 10), |s| {
            s.placement = place(s).unwrap();
        });
        assert_near(
            run.hit_ratio_by_tier[0],
            harmonic(10) / harmonic(100),
            0.006,
        );
        assert_near(run.hit_ratio, harmonic(20) / harmonic(100), 0.006);
    }
}

#[test]
fn big_is_one_cache_under_every_policy() {
    for policy in PolicyKind::ALL {
        let [big, single] = [("line:4", Kind::Big, 10), ("line:1", Kind::Edge, 40)]
            .map(|(map, kind, size)| with(scenario(map, kind, size), |s| s.params.policy = policy));
        let tolerance = if policy == PolicyKind::Random {
            0.01
        } else {
            0.0
        };
        assert_near(big.hit_ratio, single.hit_ratio, tolerance);
    }
}

#[test]
fn dclimb_hits_more_than_lru_with_a_twentieth_of_the_moves() {
    let [lru, climb] = [false, true].map(|climb| {
        with(scenario("line:4", Kind::Big, 10), |s| {
            s.params.climb = climb;
        })
    });
    // The paper's 2.7 million operations in a million requests are two for each move.
    assert_near(2.0 * lru.moves as f64 / 60_000.0, 2.724, 0.03);
    assert!(climb.moves > 0 && 20 * climb.moves < lru.moves);
    assert!(climb.hit_ratio > lru.hit_ratio + 0.04);
    assert!(climb.hit_ratio_by_tier.is_sorted_by(|a, b| a > b));
}

#[test]
fn one_copy_in_a_shared_tier_leaves_room_for_more() {
    let [separate, shared] = [false, true].map(|share| {
        with(scenario("tree:2x2", Kind::Big, 20), |s| {
            s.params.share_copies = share;
        })
    });
    assert_near(
        separate.hit_ratio,
        scenario("line:1", Kind::Edge, 30).run().unwrap().hit_ratio,
        0.01,
    );
    assert!(shared.hit_ratio > separate.hit_ratio + 0.01);
    assert!(separate.space_used < 0.995 && shared.space_used > separate.space_used);
}

#[test]
fn mc3_stores_where_the_carried_cost_pays_until_the_guard_timer() {
    let mut line = scenario("line:2", Kind::Mc3, 5);
    // Worth keeping for requests under 10 s apart at one link from a copy, and under 20 s at two.
    line.params.storage_cost = 0.1;
    let every = |gap: f64| {
        (0..10)
            .map(|index| (f64::from(index) * gap, "a"))
            .collect::<Vec<_>>()
    };
    let hits = |requests: &[(f64, &str)]| {
        replay(line.clone(), requests)
            .routers
            .iter()
            .map(|router| router.hits)
            .collect::<Vec<_>>()
    };
    assert_eq!(hits(&every(15.0)), [0, 8]);
    assert_eq!(hits(&every(25.0)), [0, 0]);
    assert_eq!(hits(&[every(15.0), vec![(1_000.0, "a")]].concat()), [0, 8]);
}

#[test]
fn walks_fail_as_often_as_their_formulas_say() {
    // Each cache holds the one object with probability (1/2)^2, and a search has time for two steps on average.
    let (absent, steps): (f64, f64) = (0.75, 2.0);
    let stateless = absent * (absent + (1.0 - absent) * (-steps / 4.0).exp()).powi(4);
    let taken =
        [1.0, steps, steps.powi(2) / 2.0, steps.powi(3) / 6.0].map(|term| term * (-steps).exp());
    let cut_short: f64 = (1..)
        .zip(taken)
        .map(|(seen, chance)| chance * absent.powi(seen))
        .sum();
    let stateful = cut_short + (1.0 - taken.iter().sum::<f64>()) * absent.powi(5);
    for (remembers, failure) in [(false, stateless), (true, stateful)] {
        let run = with(scenario("tiers:1x5", Kind::RandomWalk, 1), |s| {
            s.workload = Arc::new(Workload::Zipf(Zipf {
                contents: 1,
                warmup: 1_000,
                ..Zipf::default()
            }));
            (s.params.counter_threshold, s.params.counter_decay) = (1, 2.0);
            (s.params.stateful, s.params.search_time, s.walk_step_ms) =
                (remembers, 0.02, Some(10.0));
        });
        assert_near(1.0 - run.hit_ratio, failure, 0.02 * failure);
    }
}
