//! What all threads know of the applications that are connected, here and at other nodes.

mod connection;
mod face_table;
mod stream_packet;

pub(crate) use self::connection::{Connection, StreamFace};
pub(crate) use self::face_table::FIRST_FACE_ID;
use self::face_table::FaceTable;
pub(crate) use self::stream_packet::StreamPacket;
use crate::counters::Counters;
use crate::rib::Rib;

#[derive(Default)]
pub(crate) struct Applications {
    pub(crate) faces: FaceTable,
    pub(crate) rib: Rib,
    /// Of the thread that serves the connections.
    pub(crate) counters: Counters,
}
