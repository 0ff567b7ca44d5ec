use std::collections::HashMap;

use super::PolicyKind::{Climb, Fifo, KHit, Lfu, Lru, PerfectLfu, Random, S3Fifo};
use super::{Cache, PolicyKind};

/// Requests each key, inserting it on a miss, and returns the evicted keys in order.
fn request(cache: &mut Cache, keys: impl IntoIterator<Item = u64>) -> Vec<u64> {
    let mut evicted = Vec::new();
    for key in keys {
        if !cache.lookup(key) {
            cache.insert(key, 1, |key, _| evicted.push(key));
        }
    }
    evicted
}

#[test]
fn each_policy_evicts_by_its_own_rule() {
    let cases: [(PolicyKind, &[u64], &[u64]); 7] = [
        (Lru, &[1, 2, 3, 1, 4, 5], &[2, 3]),
        (Fifo, &[1, 2, 3, 1, 4, 5], &[1, 2]),
        (Lfu, &[1, 1, 1, 2, 2, 3, 4, 5], &[3, 4]),
        (PerfectLfu, &[1, 1, 1, 2, 2, 3, 3, 4, 5, 4], &[2]),
        (KHit, &[1, 1, 2, 3, 3, 4, 5, 6, 4], &[2]),
        (Climb, &[1, 2, 3, 3, 4, 5], &[2, 4]),
        (S3Fifo, &[1, 2, 3, 1, 4, 2, 5, 6], &[2, 3, 4, 5]),
    ];
    for (kind, keys, evicted) in cases {
        assert_eq!(
            request(&mut Cache::new(kind, 3, 0), keys.iter().copied()),
            evicted,
            "{kind}"
        );
    }
}

#[test]
fn random_eviction_is_uniform() {
    let mut victims = [0; 4];
    for seed in 0..4000 {
        victims[request(&mut Cache::new(Random, 4, seed), 0..5)[0] as usize] += 1;
    }
    assert!(
        victims.iter().all(|count| (850..1150).contains(count)),
        "{victims:?}"
    );
}

#[test]
fn a_scan_does_not_flush_s3_fifo() {
    let mut cache = Cache::new(S3Fifo, 100, 0);
    request(&mut cache, (0..50).chain(0..50).chain(1000..9000));
    assert!((0..50).all(|key| cache.contains(key)));
}

#[test]
fn k_hit_follows_a_change_in_popularity() {
    let mut cache = Cache::new(KHit, 10, 0);
    request(&mut cache, (0..10).cycle().take(100_000));
    request(&mut cache, (10..20).cycle().take(3000));
    assert!((10..20).all(|key| cache.contains(key)));
}

#[test]
fn every_policy_accounts_for_each_entry_within_its_capacity() {
    for kind in PolicyKind::ALL {
        for capacity in [0, 1, 40, 1000] {
            let mut rng = fastrand::Rng::with_seed(capacity);
            let mut cache = Cache::new(kind, capacity, 1);
            let mut model = HashMap::new();
            for _ in 0..10_000 {
                let (key, size) = (rng.u64(..200), rng.u64(..50));
                match rng.u8(..5) {
                    0 => assert_eq!(cache.remove(key), model.remove(&key).is_some()),
                    1 | 2 => assert_eq!(cache.lookup(key), model.contains_key(&key)),
                    _ => {
                        if cache.insert(key, size, |key, _| assert!(model.remove(&key).is_some())) {
                            model.insert(key, size);
                        }
                    }
                }
                assert_eq!(
                    (cache.len(), cache.used()),
                    (model.len(), model.values().sum()),
                    "{kind}"
                );
                assert!(cache.used() <= capacity, "{kind}");
            }
            assert_eq!(cache.entries().collect::<HashMap<_, _>>(), model);
        }
    }
}

#[test]
fn names_parse_as_people_write_them() {
    for kind in PolicyKind::ALL {
        assert_eq!(kind.to_string().parse(), Ok(kind));
    }
    assert_eq!("S3FIFO".parse(), Ok(S3Fifo));
    let error = "arc".parse::<PolicyKind>().unwrap_err().to_string();
    assert!(
        error.contains("\"arc\"") && error.contains("perfect-lfu"),
        "{error}"
    );
}
