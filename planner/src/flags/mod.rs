//! The flags for a network and a workload, which the planner's commands and `replay` share.

mod network;
mod numbers;
mod sweep;
mod workload;

pub use network::NetworkArgs;
pub(crate) use network::find_routers;
pub use numbers::amount;
pub(crate) use numbers::{fraction, milliseconds, share};
pub(crate) use sweep::{MAX_RUNS, Sweep};
pub use workload::WorkloadArgs;
pub(crate) use workload::whole_demand;
