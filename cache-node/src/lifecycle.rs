//! How far a node has come in starting and stopping, as its answers to probes tell it.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

/// Each of these becomes true once.
#[derive(Default)]
pub struct Lifecycle {
    pub(crate) settled: AtomicBool,
    pub(crate) stopping: AtomicBool,
    pub(crate) stopped: AtomicBool,
}

impl Lifecycle {
    /// Whether it knows which nodes are up, so that it can find previous homes.
    pub fn is_settled(&self) -> bool {
        self.settled.load(Relaxed)
    }

    /// Whether the others are to send it nothing more.
    pub fn is_stopping(&self) -> bool {
        self.stopping.load(Relaxed)
    }
}
