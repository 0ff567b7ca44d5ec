//! What the slow path tells the control thread.

use cluster::NodeId;
use router_common::audit::{Audit, Echo};

pub(crate) enum Notice {
    /// An answer to a probe disagrees with the tables.
    Health,
    /// A node's answer to a peek.
    Envelope(Vec<u8>),
    Receipt(NodeId, Audit),
    Echo(Echo),
    Stop,
}
