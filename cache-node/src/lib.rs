//! A cache node: the core that its servers share, and the NDN server.

mod cooperation;
mod core;
mod counters;
mod counting;
mod demand;
mod forwarder;
mod io;
mod monitor;
mod node;
mod origins;
mod snapshot;

pub use self::core::Core;
pub use cooperation::{Cooperation, Object};
pub use counters::Counter;
pub use demand::{Demand, NameDemand};
pub use forwarder::LaneState;
pub use node::{Node, NodeStats};
pub use snapshot::{Snapshot, SnapshotCache};

/// The first byte of the store's keys for NDN names.
const NDN_NAMESPACE: u8 = b'n';
