//! Which URLs draw a large part of a node's recent demand, in fixed memory and without a lock.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

const ROWS: usize = 2;
const COLUMN_BITS: usize = 10;
/// Counts are in these parts of one, so that small ones decay as large ones do.
const SCALE: u64 = 256;
/// Four steps halve a count.
const STEPS_PER_HALF_LIFE: u64 = 4;
const KEPT_BY_STEP: f64 = 0.840_896_415;

const MIN_REQUESTS: u64 = 32;
const REQUESTS_HALF_LIFE_MS: u64 = 6000;
/// A long download is counted when it starts, and the next may be long in coming.
const MIN_BYTES: u64 = 32 << 20;
const BYTES_HALF_LIFE_MS: u64 = 16_000;
/// With one part in eight of a node's demand on one URL, that node sends 8/7 of what the others do.
const PARTS: u64 = 8;
/// Copies of a bulky body push out much else, so it must be plainly the node's main load.
const PARTS_IF_BULKY: u64 = 3;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Demand {
    pub(crate) requests: u64,
    pub(crate) bytes: u64,
}

/// What a URL must reach to be hot.
#[derive(Clone, Copy, Default)]
pub(crate) struct Threshold {
    pub(crate) is_bulky: bool,
    /// A URL that is copied already stays hot on less, so that it does not flap.
    pub(crate) is_copied: bool,
}

pub(crate) struct Heat {
    requests: Sketch,
    bytes: Sketch,
}

/// A count-min sketch whose counts decay. An estimate may be too high, by what shares its cells.
struct Sketch {
    cells: Box<[AtomicU64]>,
    total: AtomicU64,
    step_ms: u64,
    /// The step of time that the counts have decayed to.
    step: AtomicU64,
}

impl Demand {
    pub(crate) fn one(bytes: u64) -> Self {
        Self { requests: 1, bytes }
    }
}

impl Default for Heat {
    fn default() -> Self {
        Self {
            requests: Sketch::new(REQUESTS_HALF_LIFE_MS),
            bytes: Sketch::new(BYTES_HALF_LIFE_MS),
        }
    }
}

impl Heat {
    /// Counts demand for a URL that is at home here, or else only toward the total.
    #[inline]
    pub(crate) fn add(&self, hash: Option<u64>, demand: Demand, now: u64) {
        self.requests.add(hash, demand.requests, now);
        self.bytes.add(hash, demand.bytes, now);
    }

    pub(crate) fn requests(&self, hash: u64) -> u64 {
        self.requests.estimate(hash) / SCALE
    }

    /// Whether a URL is hot by its requests or by its bytes, with `owed` bytes that are not counted yet.
    #[inline]
    pub(crate) fn is_hot(&self, hash: u64, owed: u64, threshold: Threshold, now: u64) -> bool {
        let ease = 1 + u64::from(threshold.is_copied);
        let parts = if threshold.is_bulky {
            PARTS_IF_BULKY
        } else {
            PARTS
        };
        let reaches = |sketch: &Sketch, owed: u64, least: u64| {
            sketch.decay(now);
            let own = sketch.estimate(hash).saturating_add(scaled(owed));
            let total = sketch.total.load(Relaxed).saturating_add(scaled(owed));
            own >= scaled(least) / (ease * ease) && own >= total / (parts * ease)
        };
        reaches(&self.requests, 0, MIN_REQUESTS) || reaches(&self.bytes, owed, MIN_BYTES)
    }
}

/// Bounded, since an origin may state any length.
fn scaled(amount: u64) -> u64 {
    amount.min(1 << 38) * SCALE
}

impl Sketch {
    fn new(half_life_ms: u64) -> Self {
        Self {
            cells: (0..ROWS << COLUMN_BITS).map(|_| 0.into()).collect(),
            total: 0.into(),
            step_ms: half_life_ms / STEPS_PER_HALF_LIFE,
            step: 0.into(),
        }
    }

    /// From the hash's high bits, since its low ones have chosen this node.
    #[inline]
    fn cells_of(&self, hash: u64) -> impl Iterator<Item = &AtomicU64> {
        (0..ROWS).map(move |row| {
            let column = (hash << (row * COLUMN_BITS)) >> (64 - COLUMN_BITS);
            &self.cells[row << COLUMN_BITS | column as usize]
        })
    }

    #[inline]
    fn add(&self, hash: Option<u64>, amount: u64, now: u64) {
        self.decay(now);
        let own = hash.into_iter().flat_map(|hash| self.cells_of(hash));
        for cell in own.chain([&self.total]) {
            cell.fetch_add(scaled(amount), Relaxed);
        }
    }

    #[inline]
    fn estimate(&self, hash: u64) -> u64 {
        let counts = self.cells_of(hash).map(|cell| cell.load(Relaxed));
        counts.min().unwrap_or(0)
    }

    #[inline]
    fn decay(&self, now: u64) {
        let (step, last) = (now / self.step_ms, self.step.load(Relaxed));
        // Another thread may have read the clock a moment later. Further back, the clock was set.
        if (step > last || step + 1 < last)
            && (self.step.compare_exchange(last, step, Relaxed, Relaxed)).is_ok()
        {
            self.shrink(KEPT_BY_STEP.powf(step.abs_diff(last) as f64));
        }
    }

    #[cold]
    fn shrink(&self, kept: f64) {
        for cell in self.cells.iter().chain([&self.total]) {
            let _ = cell.fetch_update(Relaxed, Relaxed, |count| Some((count as f64 * kept) as u64));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const START: u64 = 1_735_689_600_000;

    fn is_hot(heat: &Heat, hash: u64, now: u64) -> bool {
        heat.is_hot(hash, 0, Threshold::default(), now)
    }

    #[test]
    fn a_large_share_is_hot_and_a_small_one_never_is() {
        for seed in 0..20 {
            let (heat, mut random) = (Heat::default(), fastrand::Rng::with_seed(seed));
            let urls: Vec<_> = (0..random.usize(100..20_000))
                .map(|_| random.u64(..))
                .collect();
            let (by_requests, by_bytes, mut now) = (random.u64(..), random.u64(..), START);
            for turn in 0..20_000 {
                now += random.u64(..3);
                let (hash, bytes) = match random.u8(..100) {
                    ..25 => (by_requests, 1),
                    25 => (by_bytes, 1 << 30),
                    _ => (*random.choice(&urls).unwrap(), random.u64(..100_000)),
                };
                heat.add(Some(hash), Demand::one(bytes), now);
                if hash == by_requests || hash == by_bytes {
                    assert!(turn < 1000 || is_hot(&heat, hash, now), "seed {seed}");
                } else {
                    assert!(!is_hot(&heat, hash, now), "seed {seed}");
                }
            }
        }
    }

    #[test]
    fn an_estimate_follows_the_exact_decayed_count() {
        let (sketch, mut random) = (Sketch::new(1000), fastrand::Rng::with_seed(1));
        let mut exact = [(); 50].map(|()| (random.u64(..), 0.0));
        let mut now = START;
        for _ in 0..20_000 {
            let next = now + random.u64(..20);
            let kept = 0.5_f64.powf((next / 250 - now / 250) as f64 / 4.0);
            for (_, count) in &mut exact {
                *count *= kept;
            }
            now = next;
            let ((hash, count), amount) = (&mut exact[random.usize(..50)], random.u64(..1000));
            *count += amount as f64;
            sketch.add(Some(*hash), amount, now);
            let estimate = sketch.estimate(*hash) as f64 / SCALE as f64;
            assert!((estimate - *count).abs() < 1.0, "{estimate} for {count}");
        }
    }

    #[test]
    fn a_url_cools_by_time_or_beside_other_demand_and_later_if_it_is_copied() {
        let copied = Threshold {
            is_copied: true,
            ..Threshold::default()
        };
        let heated = || {
            let heat = Heat::default();
            (0..64).for_each(|_| heat.add(Some(7), Demand::one(1), START));
            assert!(is_hot(&heat, 7, START));
            heat
        };
        let heat = heated();
        assert!(!is_hot(&heat, 7, START + 12_000) && heat.is_hot(7, 0, copied, START + 12_000));
        assert!(!heat.is_hot(7, 0, copied, START + 24_000));
        let heat = heated();
        (0..600).for_each(|_| heat.add(None, Demand::one(1), START));
        assert!(!is_hot(&heat, 7, START) && heat.is_hot(7, 0, copied, START));
        assert!(!is_hot(&heated(), 7, START - 3_600_000));
    }

    #[test]
    fn a_bulky_body_needs_a_larger_share() {
        let heat = Heat::default();
        (0..5).for_each(|url| heat.add(Some(url << 54 | url << 44), Demand::one(1 << 30), START));
        let bulky = Threshold {
            is_bulky: true,
            ..Threshold::default()
        };
        assert!(is_hot(&heat, 0, START) && !heat.is_hot(0, 0, bulky, START));
        assert!(heat.is_hot(0, 2 << 30, bulky, START));
    }
}
