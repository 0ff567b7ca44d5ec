//! What passes between the faces and the forwarder.

use std::net::SocketAddr;

use cache_policy::strategy::Note;
use cache_store::Entry;
use ndn::{Data, Interest};

use crate::request::Request;
use crate::table::pit::EntryId;

/// What a face has received.
pub(crate) enum Incoming<'a, D> {
    /// Not yet parsed. A member may pass on a client's Interest, for the client's own face.
    Interest {
        wire: &'a [u8],
        request: Request<D>,
        is_from_member: bool,
    },
    OriginData {
        origin: SocketAddr,
        data: IncomingData<'a>,
    },
    OriginNack {
        origin: SocketAddr,
        interest: Interest<'a>,
        reason: u64,
    },
    MemberData {
        entry: EntryId,
        data: IncomingData<'a>,
        note: Note,
    },
    MemberNack {
        entry: EntryId,
        reason: u64,
    },
    /// A previous home has nothing.
    Absent {
        entry: EntryId,
    },
    /// Data that nobody here asked for: a copy or a demotion.
    Transfer {
        from: SocketAddr,
        hash: u64,
        data: IncomingData<'a>,
        note: Note,
    },
}

/// Data, and what its link says of it.
#[derive(Clone, Copy)]
pub(crate) struct IncomingData<'a> {
    pub(crate) packet: Data<'a>,
    /// What is left of its freshness.
    pub(crate) fresh_ms: u64,
    pub(crate) no_cache: bool,
}

/// What a downstream is sent.
pub(crate) enum Reply<'a> {
    Data(OutgoingData<'a>),
    Nack {
        interest: &'a [u8],
        reason: u64,
    },
    /// The store lacks what a member has peeked for.
    Absent,
}

pub(crate) struct OutgoingData<'a> {
    pub(crate) payload: Payload<'a>,
    pub(crate) fresh_ms: u64,
    pub(crate) no_cache: bool,
    pub(crate) note: Note,
}

/// The bytes of a packet to send.
pub(crate) enum Payload<'a> {
    /// Sent from the store's own memory.
    Stored(Entry),
    Borrowed(&'a [u8]),
}

impl Payload<'_> {
    #[inline]
    pub(crate) fn bytes(&self) -> &[u8] {
        match self {
            Self::Stored(entry) => entry.as_ref(),
            Self::Borrowed(bytes) => bytes,
        }
    }
}
