//! Invalidations that reach every node and outlast restarts. `docs/invalidation.md` gives the rules.
//!
//! ```text
//! record ─▶ log ─▶ replica     what nodes tell each other; no I/O, so a simulation can drive it
//!                     │
//!                  service ─▶ permit, recent    stop fetches under way from storing
//!                     ├─────▶ trust             keeps hits from what may be invalid
//!                     ├─────▶ sweeper           takes purged entries out of the store
//!                     └─────▶ journal           keeps the log on disk
//! ```

mod journal;
mod log;
mod message;
mod peer;
mod permit;
mod recent;
mod record;
mod replica;
mod saved;
mod service;
#[cfg(test)]
mod simulation;
mod sweeper;
mod threads;
mod trust;

pub use self::permit::StorePermit;
pub use self::recent::{PurgeCount, RecentPurges};
pub use self::service::{Intent, Invalidations, Progress};
pub(crate) use self::threads::Threads;
pub use self::trust::{Standing, Trust, TrustEpoch};
