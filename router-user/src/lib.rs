//! The router's process: it loads the XDP program, keeps its maps in step with the cluster, and
//! steers what XDP cannot.

mod control;
mod hot;
mod kernel;
mod lane;
mod network;
mod probe;
mod router;
mod slow_path;
mod steering;

pub use kernel::{Program, Surroundings, unload};
pub use lane::{Lane, Lanes};
pub use network::{Interface, Network, Way};
pub use router::{Router, RouterStats};

#[cfg(test)]
mod tests;
