//! What a node's servers share, whichever protocol they speak: the store, the view of the cluster,
//! the strategy, demand, health and invalidations.

mod contents;
mod core;
mod counters;
mod demand;
pub mod invalidation;
mod lifecycle;
mod membership;
mod monitor;
pub mod namespace;
mod node;
mod published;
mod snapshot;
mod strategy;
mod tunnel_end;

pub use self::contents::Contents;
pub use self::core::Core;
pub use self::demand::Demand;
pub use self::lifecycle::Lifecycle;
pub use self::node::Node;
pub use self::published::{Latest, Published};
pub use self::snapshot::Snapshot;
pub use self::strategy::{ClusterView, Object, OutgoingTransfer, StrategyDriver};
pub use self::tunnel_end::TunnelEnd;
