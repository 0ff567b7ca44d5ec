//! The simulator: a workload is run over a network, one request at a time, through the strategies
//! that live nodes run.

mod engine;
mod greedy;
mod homes;
mod latencies;
mod layout;
mod measure;
mod placement;
mod scenario;
mod traffic;
mod wiring;
mod world;

pub use latencies::Latencies;
pub use measure::{Outcome, RouterOutcome, variation};
pub use placement::Placement;
pub use scenario::{Assignment, Scenario};
