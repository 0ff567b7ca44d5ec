//! Topologies, workloads, models, optimisers and the simulator.

pub mod cli;
pub mod flags;
mod input;
pub mod model;
pub mod names;
pub mod plan;
mod random;
mod report;
pub mod sim;
pub mod topology;
pub mod workload;
