//! What all threads know of the applications that are connected, here and at other nodes.

use crate::counters::Counters;
use crate::rib::Rib;
use crate::stream::FaceTable;

#[derive(Default)]
pub(crate) struct Applications {
    pub(crate) faces: FaceTable,
    pub(crate) rib: Rib,
    /// Of the thread that serves the connections.
    pub(crate) counters: Counters,
}
