//! The planner's commands. Each has its `Args` and a `run`.

pub mod inputs;
pub mod model;
pub mod output;
pub mod plan;
pub mod sim;
