//! Invalidations that reach every node and outlast restarts. `docs/invalidation.md` gives the rules.
//!
//! ```text
//! record ─▶ log ─▶ replica ─▶ peer, contact      what nodes tell each other, and who waits for whom
//!                     │
//!                   state ──▶ saved              no I/O down to here, so a simulation can drive it
//!                     │
//! purge, intent ─▶ service ─▶ permit, recent     stop fetches under way from storing
//!                     ├─────▶ trust, bans        keep hits from what may be invalid
//!                     ├─────▶ sweeper            takes purged entries out of the store
//!                     └─────▶ journal            keeps the log on disk
//! ```

mod bans;
mod clock;
mod contact;
mod intent;
mod journal;
mod log;
mod message;
mod peer;
mod permit;
mod purge;
mod recent;
mod record;
mod replica;
mod saved;
mod service;
#[cfg(test)]
mod simulation;
mod state;
mod sweeper;
#[cfg(test)]
mod tests;
mod threads;
mod trust;

pub use self::bans::{Bans, Verdict};
pub use self::intent::Intent;
pub use self::permit::StorePermit;
pub use self::purge::{PurgeOrder, Scope};
pub use self::recent::{PurgeCount, RecentPurges};
pub use self::service::{Invalidations, Progress};
pub(crate) use self::threads::Threads;
pub use self::trust::{Standing, Trust, TrustEpoch};
