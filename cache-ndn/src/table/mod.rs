//! The forwarder's tables. Shards share the FIB and the store behind the content store; each has
//! its own PIT, dead Nonces and measurements.

pub(crate) mod content_store;
pub(crate) mod dead_nonces;
pub(crate) mod fib;
pub(crate) mod measurements;
pub(crate) mod out_records;
pub(crate) mod pit;
pub(crate) mod pit_entry;
