//! All that is known of an Interest beside its own bytes: who asked, and what for.

use std::net::SocketAddr;

use cache_policy::strategy::Note;
use ndn::link::PitToken;

/// The face that an Interest came by, as far as the tables and pipelines care.
pub(crate) trait Downstream: Copy + Send + 'static {
    /// Whether another member asks for itself, and not a client.
    fn is_member(&self) -> bool;

    /// Whether both lead to one consumer.
    fn is_same_as(&self, other: &Self) -> bool;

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
            nonce: [0; 4],
            hash: 0,
        }
    }
}
