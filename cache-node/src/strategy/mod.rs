//! Drives the I/O-free strategy with the real clock, store and cluster.

mod driver;
mod host;
pub(crate) mod shared;

pub use driver::StrategyDriver;
pub use host::{ClusterView, Object, OutgoingTransfer};
