//! The most requested names, counted in bounded memory.

use std::hash::BuildHasher;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use rustc_hash::{FxBuildHasher, FxHashMap};

const MAX_NAMES: usize = 100_000;
const MAX_TEXT_BYTES: usize = 16 << 20;
const MAX_NAME_BYTES: usize = 2048;

struct Tally {
    name_at: u32,
    name_len: u32,
    requests: u64,
    bytes: u64,
    ingress: Option<SocketAddr>,
}

/// One thread's count of requests by name. Past 100,000 names it forgets the less requested half.
/// It has cache lines of its own, since every hit writes to it.
#[repr(align(64))]
pub struct Demand {
    tallies: FxHashMap<u64, Tally>,
    names: Vec<u8>,
    sampler: Sampler,
}

/// Counting a request costs a cache miss, so above about 20,000 a second only some are counted.
struct Sampler {
    /// How many requests each counted one stands for.
    weight: u64,
    left_in_window: u32,
    window_started: Instant,
    random: fastrand::Rng,
}

impl Sampler {
    const WINDOW: u32 = 1024;
    const BUSY_WINDOW: Duration = Duration::from_millis(50);
    /// The time between counted requests when it is busy.
    const BUSY_INTERVAL: Duration = Duration::from_micros(400);
    const MAX_WEIGHT: u64 = 64;

    /// What to count the next request as, if at all.
    #[inline]
    fn next(&mut self) -> Option<u64> {
        self.left_in_window -= 1;
        if self.left_in_window == 0 {
            let started = std::mem::replace(&mut self.window_started, Instant::now());
            let took = self.window_started - started;
            let weight = (Self::BUSY_INTERVAL * Self::WINDOW).div_duration_f32(took) as u64;
            self.weight = if took < Self::BUSY_WINDOW {
                weight.min(Self::MAX_WEIGHT)
            } else {
                1
            };
            self.left_in_window = Self::WINDOW;
        }
        (self.random.u64(..self.weight) == 0).then_some(self.weight)
    }
}

impl Default for Demand {
    /// Reserves all its room, so that counting allocates nothing. Pages are touched only as it fills.
    fn default() -> Self {
        let mut tallies = FxHashMap::default();
        tallies.reserve(MAX_NAMES);
        Self {
            tallies,
            names: Vec::with_capacity(MAX_TEXT_BYTES),
            sampler: Sampler {
                weight: 1,
                // A short run is counted exactly, however fast it is.
                left_in_window: MAX_NAMES as u32,
                window_started: Instant::now(),
                random: fastrand::Rng::with_seed(1),
            },
        }
    }
}

impl Demand {
    /// Counts one request for an object of `bytes`.
    #[inline]
    pub fn record(&mut self, hash: u64, name: &[u8], bytes: u64) {
        self.record_via(None, hash, name, bytes);
    }

    /// The same, for a request that entered the cluster at another member, `ingress`.
    #[inline]
    pub fn record_via(&mut self, ingress: Option<SocketAddr>, hash: u64, name: &[u8], bytes: u64) {
        let Some(requests) = self.sampler.next() else {
            return;
        };
        let hash = ingress.map_or(hash, |ingress| hash ^ FxBuildHasher.hash_one(ingress));
        if let Some(tally) = self.tallies.get_mut(&hash) {
            tally.requests += requests;
            tally.bytes = bytes;
        } else if name.len() <= MAX_NAME_BYTES {
            if self.tallies.len() == MAX_NAMES || self.names.len() + name.len() > MAX_TEXT_BYTES {
                self.forget_half();
            }
            let (name_at, name_len) = (self.names.len() as u32, name.len() as u32);
            self.tallies.insert(
                hash,
                Tally {
                    name_at,
                    name_len,
                    requests,
                    bytes,
                    ingress,
                },
            );
            self.names.extend_from_slice(name);
        }
    }

    #[cold]
    fn forget_half(&mut self) {
        let mut kept: Vec<_> = self.tallies.drain().collect();
        let half = kept.len() / 2;
        kept.select_nth_unstable_by_key(half, |(_, tally)| std::cmp::Reverse(tally.requests));
        kept.truncate(half);
        kept.sort_unstable_by_key(|(_, tally)| tally.name_at);
        let mut end = 0;
        for (hash, mut tally) in kept {
            let start = std::mem::replace(&mut tally.name_at, end as u32) as usize;
            self.names
                .copy_within(start..start + tally.name_len as usize, end);
            end += tally.name_len as usize;
            self.tallies.insert(hash, tally);
        }
        self.names.truncate(end);
    }

    /// The `most` names asked for most, in no order: each with its requests and its object's size.
    pub fn busiest(&self, most: usize) -> impl Iterator<Item = (&[u8], u64, u64)> {
        self.by_ingress(most).map(|(_, counts)| counts)
    }

    /// The same, with where the requests entered.
    pub fn by_ingress(
        &self,
        most: usize,
    ) -> impl Iterator<Item = (Option<SocketAddr>, (&[u8], u64, u64))> {
        let mut tallies: Vec<_> = self.tallies.values().collect();
        if most < tallies.len() {
            tallies.select_nth_unstable_by_key(most, |tally| std::cmp::Reverse(tally.requests));
        }
        tallies.into_iter().take(most).map(|tally| {
            let name = &self.names[tally.name_at as usize..][..tally.name_len as usize];
            (tally.ingress, (name, tally.requests, tally.bytes))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::{Demand, MAX_NAMES};

    #[test]
    fn a_popular_name_outlives_a_flood_of_others() {
        let (mut demand, requests) = (Demand::default(), 40 * MAX_NAMES as u64);
        for other in 1..=requests {
            demand.record(other, &other.to_be_bytes(), 1);
            if other % 100 == 0 {
                demand.record(0, b"popular", 7);
            }
        }
        assert!(demand.busiest(usize::MAX).count() <= MAX_NAMES);
        let (name, counted, bytes) = demand.busiest(1).last().unwrap();
        assert_eq!((name, bytes), (&b"popular"[..], 7));
        assert!(
            counted.abs_diff(requests / 100) < requests / 500,
            "{counted}"
        );
    }
}
