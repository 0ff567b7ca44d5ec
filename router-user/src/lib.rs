//! The router's process: it loads the XDP program, keeps its maps in step with the cluster, and
//! steers what XDP cannot.

mod client;
mod control;
mod ethernet;
mod ethernet_reader;
mod guard;
mod hot;
mod kernel;
mod lease;
mod notice;
mod one_address;
mod outbox;
mod probe;
mod router;
mod slow_path;
mod steering;
mod survey;

pub use kernel::{Forwarding, Program, pin_folder, require_own_pins, unload};
pub use one_address::{CarrierStats, Carrying};
pub use router::{Router, RouterStats};

#[cfg(test)]
mod tests;
