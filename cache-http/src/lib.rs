//! The HTTP cache of a node. `docs/http.md` describes what it does.
//!
//! A request comes in through `front`, is judged by `rules`, answered by `cache`, and fetched by
//! `upstream`. Each thread has a `worker` with connections of its own.

mod access_log;
mod ask;
mod body;
mod cache;
mod counters;
mod front;
mod reply;
mod rules;
mod server;
mod shared;
mod site;
mod tls;
mod upstream;
mod worker;

pub use counters::Counter;
pub use server::{Server, Stats};
