//! The planner's commands. Each has its `Args` and a `run`.

pub mod model;
pub mod plan;
pub mod sim;
