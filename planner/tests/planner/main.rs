//! The planner's tests, in one binary.

mod deployment;
mod icarus;
mod maps;
mod models;
mod optimisers;
mod plan_command;
mod sim_command;
mod strategies;
mod support;
mod traces;
mod workloads;
