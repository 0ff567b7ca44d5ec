//! Replacement policies: which entry leaves a full cache.
//!
//! [`Policy`] orders entries that its owner numbers, and is what the store uses. [`Cache`] adds a
//! key table to it, for the simulator and the strategies.

mod cache;
mod frequency;
mod ghost;
mod kind;
mod list;
mod policy;
mod random;
mod s3fifo;
mod slots;
#[cfg(test)]
mod tests;

pub use cache::Cache;
pub use kind::{PolicyKind, UnknownPolicy};
pub use list::grow_to_hold;
pub use policy::Policy;
pub use slots::Slots;
