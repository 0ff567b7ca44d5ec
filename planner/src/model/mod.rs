//! Closed forms for hit ratio, latency and search. Each is tested against the simulator.

mod che;
mod latency;
mod search;

pub use che::{Che, Popularity};
pub use latency::{Delays, Egress, client_shares, home_round_trips_ms, symmetric_latency_ms};
pub use search::{Counter, Domain, Journey, Search};
