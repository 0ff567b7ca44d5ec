//! Who wants an answer, and how that is told to another node.

use std::net::{IpAddr, SocketAddr};

use cache_policy::strategy::Note;
use ndn::link::PitToken;
use router_common::envelope::{Envelope, answer, op};
use router_common::header::{self, Header, kind};

/// Where an answer goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Requester {
    /// A client that spoke to this node, at `local` if the node has many addresses.
    Client {
        address: SocketAddr,
        local: Option<IpAddr>,
    },
    /// A client that spoke to the router, or other node, at `front`.
    Steered { front: SocketAddr, header: Header },
    /// Another member.
    Member { address: SocketAddr, ticket: u64 },
}

impl Requester {
    /// The client's address, unless it is a member that asks.
    pub(super) fn client(&self) -> Option<SocketAddr> {
        match self {
            Self::Client { address, .. } => Some(*address),
            Self::Steered { header, .. } => Some(header.client()),
            Self::Member { .. } => None,
        }
    }

    pub(super) fn is_same_as(&self, other: &Self) -> bool {
        self.client()
            .map_or_else(|| self == other, |client| other.client() == Some(client))
    }
}

/// What this node is to a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Role {
    /// The first node that the client reached, chosen without regard to the name.
    Entry,
    /// A router or a node chose it for this name.
    Chosen,
    /// One of many that keep a copy of a hot name, beside the strategy.
    Spread,
    /// It is only asked what its store holds.
    Peek,
}

/// All of a request but its Interest.
#[derive(Clone, Copy, Debug)]
pub(super) struct Asker {
    pub(super) requester: Requester,
    pub(super) token: PitToken,
    pub(super) nonce: [u8; 4],
    pub(super) note: Note,
    pub(super) role: Role,
    pub(super) hash: u64,
}

impl Asker {
    /// The headers that ask another node to answer this requester. `me` is this node's address.
    pub(super) fn to_wire(self, me: SocketAddr) -> (Header, Envelope) {
        let blank = Header::new(kind::PEER, self.hash);
        let (header, answer, address, ticket) = match self.requester {
            Requester::Client { address, .. } => {
                (blank.with_client(address), answer::CLIENT, me, 0)
            }
            Requester::Steered { front, header } => (
                Header {
                    kind: kind::PEER,
                    ..header
                },
                answer::CLIENT,
                front,
                0,
            ),
            Requester::Member { address, ticket } => (blank, answer::MEMBER, address, ticket),
        };
        let token = self.token.as_bytes();
        let mut envelope = Envelope {
            answer,
            answer_ip: header::mapped(address.ip()),
            answer_port: address.port().to_be_bytes(),
            token_len: token.len() as u8,
            note: self.note.to_bytes(),
            ..Envelope::new(
                if self.role == Role::Peek {
                    op::PEEK
                } else {
                    op::REQUEST
                },
                ticket,
                self.hash,
            )
        };
        envelope.token[..token.len()].copy_from_slice(token);
        (header, envelope)
    }

    /// Reads what [`Asker::to_wire`] wrote, and gives the member that it names. A peek is answered
    /// to its sender. The Nonce and hash are the Interest's to give.
    pub(super) fn from_wire(
        from: SocketAddr,
        header: &Header,
        envelope: &Envelope,
    ) -> Option<(Self, SocketAddr)> {
        let ticket = u64::from_be_bytes(envelope.ticket);
        if envelope.op == op::PEEK {
            return Some((
                Self::new(
                    Requester::Member {
                        address: from,
                        ticket,
                    },
                    Note::default(),
                    Role::Peek,
                ),
                from,
            ));
        }
        let address = header::socket_address(envelope.answer_ip, envelope.answer_port);
        let requester = match envelope.answer {
            answer::MEMBER => Requester::Member { address, ticket },
            answer::CLIENT => Requester::Steered {
                front: address,
                header: *header,
            },
            _ => return None,
        };
        let token = PitToken::new(envelope.token.get(..usize::from(envelope.token_len))?)?;
        Some((
            Self {
                token,
                ..Self::new(requester, Note::from_bytes(&envelope.note)?, Role::Chosen)
            },
            address,
        ))
    }

    #[inline]
    pub(super) fn new(requester: Requester, note: Note, role: Role) -> Self {
        Self {
            requester,
            token: PitToken::default(),
            nonce: [0; 4],
            note,
            role,
            hash: 0,
        }
    }
}
