//! The NDN server: one shard a core, each with its own faces and its own PIT.
//!
//! Any shard answers a hit, since the store is shared. A miss belongs to the shard that its name
//! hashes to, so that equal Interests meet in one PIT.
//!
//! A `shard` receives datagrams by its `transport`. A `face` makes each a packet for the
//! `forwarder`, whose pipelines use the `table`s and know no sockets. Applications connect by a
//! `stream`, and `management` puts the prefixes that they register in the `rib`.

mod applications;
mod audit;
mod batch;
mod congestion;
mod counters;
mod face;
mod forwarder;
mod last_resort;
mod mailbox;
mod management;
mod packet;
mod request;
mod rib;
mod routing;
mod server;
mod shard;
mod shard_handle;
mod stats;
mod stream;
mod table;
mod transport;

pub use counters::Counter;
pub use last_resort::LastResort;
pub use server::Server;
pub use stats::{NameDemand, Registrations, Stats, XskState};
