//! Caches to test, and the two ends of the wire.

mod cache;
mod origin;
mod wire;

pub(crate) use cache::{Cache, has_program, hashroute, run};
pub(crate) use origin::{FRESH, Gate, Origin, pattern, reply, send_file};
pub(crate) use wire::{Client, Message};
