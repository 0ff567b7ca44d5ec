//! The way from a key to its entry, in memory or on disk.

mod check;
pub(crate) mod cold;
pub(crate) mod lookup;
mod matching;
pub(crate) mod queue;
