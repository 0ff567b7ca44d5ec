//! A node's end of the cluster's one address. `docs/one-address.md` describes what it does.
//!
//! Routers wrap clients' TCP segments and send them to nodes, whose kernels unwrap them. This crate
//! keeps those programs attached, and gives a second chance to each segment that has come to the wrong
//! node because the tables have changed.

mod counters;
mod kernel;
mod listeners;
mod messages;
mod second_chance;
mod segments;
mod tunnel;

pub use self::counters::Counter;
pub use self::tunnel::Tunnel;
