//! The forwarder's tables. Shards share the FIB and the store behind the content store; each has
//! its own PIT and measurements.

pub(crate) mod content_store;
pub(crate) mod fib;
pub(crate) mod measurements;
pub(crate) mod pit;
