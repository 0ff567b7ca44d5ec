//! The NDN server: one shard a core, each with its own faces and its own PIT.
//!
//! Any shard answers a hit, since the store is shared. A miss belongs to the shard that its name
//! hashes to, so that equal Interests meet in one PIT.
//!
//! A `shard` receives datagrams by its `transport`. A `face` makes each a packet for the
//! `forwarder`, whose pipelines use the `table`s and know no sockets.

mod audit;
mod batch;
mod counters;
mod face;
mod forwarder;
mod last_resort;
mod mailbox;
mod packet;
mod request;
mod routing;
mod server;
mod shard;
mod shard_handle;
mod stats;
mod table;
mod transport;

pub use counters::Counter;
pub use last_resort::LastResort;
pub use server::Server;
pub use stats::{NameDemand, Stats, XskState};
