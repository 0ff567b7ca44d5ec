//! The server's threads: a pool of shards, each with a loop that sorts out what arrives.

mod demux;
mod event_loop;
mod gate;
mod pool;

pub(crate) use pool::Pool;
