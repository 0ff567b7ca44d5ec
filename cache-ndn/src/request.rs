//! All that is known of an Interest beside its own bytes: who asked, and what for.

use std::net::SocketAddr;

use cache_policy::strategy::Note;
use ndn::link::{Headers, PitToken};

/// The number of a Unix, TCP or WebSocket face. It is never used again.
pub(crate) type FaceId = u64;

/// The face that an Interest came by, as far as the tables and pipelines care.
pub(crate) trait Downstream: Copy + Send + 'static {
    /// Whether another member asks for itself, and not a client.
    fn is_member(&self) -> bool;

    /// Whether both lead to one consumer.
    fn is_same_as(&self, other: &Self) -> bool;

    /// Whether both are one client or one member, which may have many requests.
    fn is_same_neighbour(&self, other: &Self) -> bool;

    /// Its number, if it is a connection to this node, which no other node can answer.
    fn stream(&self) -> Option<FaceId>;

    /// Whether it is one of this machine's applications, which may use `/localhost`.
    fn is_local(&self) -> bool;

    /// The member at which the request entered the cluster, unless that is this node.
    fn ingress(&self) -> Option<SocketAddr>;
}

/// What this node is to a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Role {
    /// The first node that the client reached, chosen without regard to the name.
    Entry,
    /// A router or a node chose it for this name.
    Chosen,
    /// One of many that keep a copy of a hot name, beside the strategy.
    Spread,
    /// It is only asked what its store holds.
    Peek,
    /// It passes the request on and the answer back, and keeps no copy.
    Relay,
    /// The same, but only to its own producers.
    Produce,
}

impl Role {
    /// Whether the strategy hears of the request and of a hit.
    #[inline]
    pub(crate) fn follows_strategy(self) -> bool {
        matches!(self, Self::Entry | Self::Chosen)
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Request<D> {
    pub(crate) downstream: D,
    pub(crate) token: PitToken,
    pub(crate) note: Note,
    pub(crate) role: Role,
    /// Whether the Interest has met a long queue.
    pub(crate) congestion_mark: bool,
    /// Whether its Nonce has gone upstream, which would take it for a loop a second time.
    pub(crate) is_nonce_used: bool,
    /// The Nonce and the steering hash are the Interest's, and the forwarder fills them in.
    pub(crate) nonce: [u8; 4],
    pub(crate) hash: u64,
}

impl<D> Request<D> {
    #[inline]
    pub(crate) fn new(downstream: D, token: PitToken, note: Note, role: Role) -> Self {
        Self {
            downstream,
            token,
            note,
            role,
            congestion_mark: false,
            is_nonce_used: false,
            nonce: [0; 4],
            hash: 0,
        }
    }

    /// A client's request, with what its link headers say.
    #[inline]
    pub(crate) fn of_client(downstream: D, headers: &Headers, note: Note, role: Role) -> Self {
        Self {
            congestion_mark: headers.congestion_mark,
            ..Self::new(downstream, headers.token, note, role)
        }
    }
}

/// Why a request is refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Nack {
    pub(crate) reason: u64,
    pub(crate) congestion_mark: bool,
}

impl From<u64> for Nack {
    fn from(reason: u64) -> Self {
        Self {
            reason,
            congestion_mark: false,
        }
    }
}
