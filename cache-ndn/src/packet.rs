//! What passes between the faces and the forwarder.

use std::net::SocketAddr;

use cache_policy::strategy::Note;
use cache_store::Entry;
use ndn::link::Headers;
use ndn::{Data, Interest};

use crate::counters::Outcome;
use crate::request::{Nack, Request};
use crate::table::fib::NextHop;
use crate::table::pit::EntryId;

/// What a face has received.
pub(crate) enum Incoming<'a, D> {
    /// Not yet parsed. A member may pass on a client's Interest, for the client's own face.
    Interest {
        wire: &'a [u8],
        request: Request<D>,
        is_from_member: bool,
    },
    /// From an origin or a producer.
    Data {
        from: NextHop,
        data: IncomingData<'a>,
    },
    Nack {
        from: NextHop,
        interest: Interest<'a>,
        nack: Nack,
    },
    MemberData {
        from: SocketAddr,
        entry: EntryId,
        data: IncomingData<'a>,
        note: Note,
    },
    MemberNack {
        from: SocketAddr,
        entry: EntryId,
        interest: Interest<'a>,
        nack: Nack,
    },
    /// A store that was peeked at has nothing.
    Absent { entry: EntryId },
    /// Data that nobody here asked for: a copy or a demotion.
    Transfer {
        from: SocketAddr,
        hash: u64,
        data: IncomingData<'a>,
        note: Note,
    },
}

impl<'a, D> Incoming<'a, D> {
    /// What an origin or a producer has sent under these link headers.
    pub(crate) fn answer(from: NextHop, headers: &Headers, wire: &'a [u8]) -> Outcome<Self> {
        let congestion_mark = headers.congestion_mark;
        if let Some(reason) = headers.nack {
            return Ok(Self::Nack {
                from,
                interest: Interest::parse(wire)?,
                nack: Nack {
                    reason,
                    congestion_mark,
                },
            });
        }
        let packet = Data::parse(wire)?;
        let data = IncomingData {
            packet,
            fresh_ms: packet.freshness_ms,
            no_cache: headers.no_cache,
            congestion_mark,
        };
        Ok(Self::Data { from, data })
    }
}

/// Data, and what its link says of it.
#[derive(Clone, Copy)]
pub(crate) struct IncomingData<'a> {
    pub(crate) packet: Data<'a>,
    /// What is left of its freshness.
    pub(crate) fresh_ms: u64,
    pub(crate) no_cache: bool,
    pub(crate) congestion_mark: bool,
}

/// What a downstream is sent.
pub(crate) enum Reply<'a> {
    Data(OutgoingData<'a>),
    Nack {
        interest: &'a [u8],
        nack: Nack,
    },
    /// The store lacks what a member has peeked for.
    Absent,
    /// The datagram with this `TxSequence` has come.
    Ack([u8; 8]),
}

pub(crate) struct OutgoingData<'a> {
    pub(crate) payload: Payload<'a>,
    pub(crate) fresh_ms: u64,
    pub(crate) no_cache: bool,
    pub(crate) congestion_mark: bool,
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
