//! The router's process: it loads the XDP program, keeps its maps in step with the cluster, and
//! steers what XDP cannot.

mod control;
mod guard;
mod hot;
mod kernel;
mod lane;
mod loss;
mod network;
mod outbox;
mod probe;
mod router;
mod slow_path;
mod steering;

pub use kernel::{Program, Surroundings, pin_folder, require_own_pins, unload};
pub use lane::{Lane, Lanes};
pub use loss::{Fault, LossMeter, ROUND, Reading, Retry, Trouble};
pub use network::{Interface, Kind, Network, Offloads, Way, is_local};
pub use router::{Router, RouterStats};

#[cfg(test)]
mod tests;
