//! Contents chosen ahead of time, for the `static` strategy.

use rustc_hash::FxHashMap;

/// What each cache holds, period by period. Loading it costs no traffic.
#[derive(Clone, Debug, Default)]
pub struct Placement {
    /// For each period: its start in seconds, and by router the keys held with their sizes.
    pub periods: Vec<(f64, Vec<FxHashMap<u64, u64>>)>,
}

impl Placement {
    /// One placement for the whole run: by router, the keys held with their sizes.
    pub fn fixed(held: Vec<FxHashMap<u64, u64>>) -> Self {
        Self {
            periods: vec![(0.0, held)],
        }
    }
}
