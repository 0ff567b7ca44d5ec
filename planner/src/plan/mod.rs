//! Optimisers: where caches go, how they are grouped, and what they hold.

mod allotment;
mod clustering;
mod counters;
pub(crate) mod deployment;
pub(crate) mod design;
mod medoids;
mod osc;
mod packing;
pub(crate) mod search;
mod sites;
pub(crate) mod stores;

pub use allotment::{Stream, allot, big_allotments};
pub use clustering::{Clustering, POPULARITY_WEIGHT};
pub use counters::{SearchCosts, best_search_time, most_popular, square_root};
pub use deployment::Deployment;
pub use osc::{Stationary, Tree, TreeNode};
pub use packing::{PACKING_SLACK, bin_pack};
pub use sites::{edge_sites, hashing_sites};

use crate::workload::Demand;

/// The requests from each router, as weights.
pub fn router_weights(demand: &Demand) -> Vec<f64> {
    demand.by_router.iter().map(|&count| count as f64).collect()
}
