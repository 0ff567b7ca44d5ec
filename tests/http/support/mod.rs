//! Caches to test, and the two ends of the wire.

mod cache;
mod http2;
mod origin;
mod programs;
mod wire;

pub(crate) use cache::{Cache, has_program, hashroute, run};
pub(crate) use http2::Http2Client;
pub(crate) use origin::{FRESH, Gate, OLD_DATE, Origin, pattern, reply, send_file, send_file_with};
pub(crate) use programs::{certify, curl};
pub(crate) use wire::{Client, Message};
