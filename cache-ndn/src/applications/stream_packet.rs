//! What a connection has sent, on its way to the shards.

use std::sync::atomic::AtomicBool;

use ndn::link::Headers;
use router_common::tlv::kind::DATA;
use tokio::sync::OwnedSemaphorePermit;

use super::connection::StreamFace;

/// Data goes to each shard that may be waiting for it.
pub(crate) struct StreamPacket {
    pub(crate) face: StreamFace,
    pub(crate) headers: Headers,
    pub(crate) wire: Vec<u8>,
    /// Whether some shard had a use for it.
    pub(crate) is_taken: AtomicBool,
    pub(crate) _in_transit: OwnedSemaphorePermit,
}

impl StreamPacket {
    pub(crate) fn is_interest(&self) -> bool {
        self.headers.nack.is_none() && self.wire.first() != Some(&(DATA as u8))
    }
}
