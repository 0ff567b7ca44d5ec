//! Che's approximation: a cache behaves as if it kept every object for one characteristic time.

use anyhow::{Result, bail};
use cache_policy::PolicyKind;

use crate::workload::{Demand, Zipf};

/// Newton's method gains a digit in a few steps, even from a time that is far too short.
const MOST_STEPS: usize = 500;

/// How often each object is asked for, under independent requests.
#[derive(Clone, Debug)]
pub struct Popularity {
    /// The share of all requests and the size of each object, most requested first.
    objects: Vec<(f64, f64)>,
}

/// What one cache does with a [`Popularity`].
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Che {
    /// The requests that pass while an object stays unasked. Infinite if nothing is ever evicted.
    pub characteristic_time: f64,
    /// The share of requests that hit.
    pub hit_ratio: f64,
    /// The same, by size.
    pub byte_hit_ratio: f64,
}

impl From<&Zipf> for Popularity {
    fn from(zipf: &Zipf) -> Self {
        let shares = zipf.probabilities().into_iter();
        Self {
            objects: shares.map(|share| (share, 1.0)).collect(),
        }
    }
}

impl From<&Demand> for Popularity {
    fn from(demand: &Demand) -> Self {
        let all = demand.by_router.iter().sum::<u64>() as f64;
        let objects = demand.objects.iter();
        Self {
            objects: objects
                .map(|object| (object.requests as f64 / all, object.size as f64))
                .collect(),
        }
    }
}

impl Popularity {
    /// One cache of `capacity` units.
    pub fn che(&self, capacity: u64, policy: PolicyKind) -> Result<Che> {
        self.sharded(capacity, 1, policy)
    }

    /// A hash-routed cluster, which acts as one cache for the objects that fit in a member.
    pub fn sharded(&self, each: u64, caches: u64, policy: PolicyKind) -> Result<Che> {
        // The chance of being held after `x` expected requests, and its slope.
        let held: fn(f64) -> (f64, f64) = match policy {
            PolicyKind::Lru => |x| (-(-x).exp_m1(), (-x).exp()),
            PolicyKind::Fifo | PolicyKind::Random => |x| (x / (1.0 + x), (1.0 + x).powi(-2)),
            other => bail!(
                "Che's approximation covers lru, fifo and random; use `sim` for {}",
                other.name()
            ),
        };
        let capacity = each as f64 * caches as f64;
        let fitting = || self.objects.iter().filter(|object| object.1 <= each as f64);
        let holds_all = fitting().map(|object| object.1).sum::<f64>() <= capacity;
        let mut time = 0.0;
        // The space taken is concave in the time, so steps from below never overshoot.
        for _ in 0..if holds_all { 0 } else { MOST_STEPS } {
            let (mut taken, mut slope) = (0.0, 0.0);
            for &(share, size) in fitting() {
                let (chance, rise) = held(share * time);
                taken += size * chance;
                slope += size * share * rise;
            }
            if capacity - taken <= 1e-10 * capacity || slope <= 0.0 {
                break;
            }
            time += (capacity - taken) / slope;
        }
        let (mut hits, mut hit_size) = (0.0, 0.0);
        for &(share, size) in fitting() {
            let chance = if holds_all { 1.0 } else { held(share * time).0 };
            hits += share * chance;
            hit_size += share * chance * size;
        }
        let mean_size: f64 = self.objects.iter().map(|(share, size)| share * size).sum();
        Ok(Che {
            characteristic_time: if holds_all && hits > 0.0 {
                f64::INFINITY
            } else {
                time
            },
            hit_ratio: hits,
            byte_hit_ratio: hit_size / mean_size,
        })
    }

    /// The share of all requests that each tier of a BIG cache under LRU answers, edge first.
    pub fn big_tiers(&self, capacities: &[u64]) -> Result<Vec<f64>> {
        let (mut so_far, mut below) = (0_u64, 0.0);
        let tier = |&capacity: &u64| {
            so_far = so_far.saturating_add(capacity);
            let hits = self.che(so_far, PolicyKind::Lru)?.hit_ratio;
            Ok(hits - std::mem::replace(&mut below, hits))
        };
        capacities.iter().map(tier).collect()
    }
}
