//! Replacement policies and cooperation strategies, free of I/O.

mod replacement;
pub mod strategy;

pub use replacement::{Cache, Policy, PolicyKind, Slots, UnknownPolicy, grow_to_hold};
