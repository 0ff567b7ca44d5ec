//! The policy, not the reclaiming of space, decides what a store holds.

use cache_store::{Meta, Options, PolicyKind, Store, charge};

use crate::support::{MIB, folder, key, options};

const CONTENTS: u64 = 10_000;
const REQUESTS: u32 = 60_000;

/// The hit ratios of the store and of the pure policy, on one Zipf trace.
fn hit_ratios(policy: PolicyKind, capacity: u64, len_of: fn(u64) -> usize) -> (f64, f64) {
    let popularity: Vec<f64> = (1..=CONTENTS)
        .scan(0.0, |sum, rank| {
            *sum += (rank as f64).powf(-0.8);
            Some(*sum)
        })
        .collect();
    let folder = folder();
    let store = Store::open(
        &folder,
        Options {
            policy,
            write_queue_bytes: 0,
            ..options(capacity)
        },
    )
    .unwrap();
    let mut pure = cache_policy::Cache::new(policy, capacity, 1);
    let mut rng = fastrand::Rng::with_seed(1);
    let (mut store_hits, mut pure_hits) = (0, 0);
    for _ in 0..REQUESTS {
        let point = rng.f64() * popularity[popularity.len() - 1];
        let content = popularity.partition_point(|&sum| sum < point) as u64;
        let (key, len) = (key(content), len_of(content));
        if store.get(&key).wait().is_some() {
            store_hits += 1;
        } else {
            let _ = store.put_blocking(&key, Meta::now(), &vec![0; len]);
        }
        if pure.lookup(content) {
            pure_hits += 1;
        } else {
            pure.insert(content, charge(capacity, key.len(), len), |_, _| {});
        }
    }
    (
        f64::from(store_hits) / f64::from(REQUESTS),
        f64::from(pure_hits) / f64::from(REQUESTS),
    )
}

fn assert_within_a_point(capacity: u64, len_of: fn(u64) -> usize) {
    let ratios = PolicyKind::ALL.map(|policy| (policy, hit_ratios(policy, capacity, len_of)));
    println!("{ratios:.4?}");
    assert!(
        ratios
            .iter()
            .all(|(_, (store, pure))| (store - pure).abs() < 0.01),
        "{ratios:?}"
    );
    let of = |wanted| {
        ratios
            .iter()
            .find(|(policy, _)| *policy == wanted)
            .unwrap()
            .1
            .0
    };
    assert!(
        of(PolicyKind::S3Fifo) > of(PolicyKind::Lru) + 0.02
            && of(PolicyKind::Lru) > of(PolicyKind::Fifo) + 0.02
    );
}

#[test]
fn each_policy_keeps_its_hit_ratio_with_equal_sizes() {
    assert_within_a_point(MIB, |_| 1024);
}

#[test]
fn each_policy_keeps_its_hit_ratio_with_mixed_sizes() {
    assert_within_a_point(2 * MIB, |content| {
        [30, 700, 8800, 200, 2500, 1024, 90][content as usize % 7]
    });
}
