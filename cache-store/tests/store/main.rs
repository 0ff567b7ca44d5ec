//! The store through its public interface, on real files.

mod allocation;
mod basics;
mod crash;
mod damage;
mod failing_disk;
mod folders;
mod hit_ratio;
mod model;
mod support;
mod write_errors;
