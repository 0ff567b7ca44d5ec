//! The store through its public interface, on real files.

mod allocation;
mod basics;
mod crash;
mod damage;
mod folders;
mod hit_ratio;
mod model;
mod support;
