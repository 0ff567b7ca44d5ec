//! What members put between the steering header and an NDN packet that they send each other.

use bytemuck::{Pod, Zeroable};

use crate::packet::MAX_TOKEN_BYTES;

/// The size of a strategy's note.
pub const NOTE_BYTES: usize = 24;

/// What the envelope asks or says.
pub mod op {
    /// An Interest, for the strategy.
    pub const REQUEST: u8 = 1;
    /// An Interest, to be answered from the store or with [`ABSENT`].
    pub const PEEK: u8 = 2;
    /// The Data that answers a ticket.
    pub const DATA: u8 = 3;
    /// The Interest of a ticket, refused.
    pub const NACK: u8 = 4;
    /// The store does not have what a ticket peeked for.
    pub const ABSENT: u8 = 5;
    /// Data that was not asked for: a copy or a demotion.
    pub const TRANSFER: u8 = 6;
    /// An Interest, for the receiver's own producers. Only a node that has announced a prefix gets one.
    pub const PRODUCE: u8 = 7;
}

/// Who gets the answer to a request.
pub mod answer {
    /// The member at `answer_ip`, in an envelope with the same ticket.
    pub const MEMBER: u8 = 0;
    /// The header's client, which spoke to the router or node at `answer_ip`.
    pub const CLIENT: u8 = 1;
    /// In an answer, which has no other use for the field: it carries a congestion mark.
    pub const MARKED: u8 = 1;
}

/// The envelope. Numbers are big-endian.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Envelope {
    /// One of [`op`].
    pub op: u8,
    /// One of [`answer`].
    pub answer: u8,
    /// 1 if the Data must not be cached.
    pub no_cache: u8,
    /// The length of `token`.
    pub token_len: u8,
    /// The port that goes with `answer_ip`.
    pub answer_port: [u8; 2],
    /// The address of the member that `answer` speaks of, IPv4-mapped if need be.
    pub answer_ip: [u8; 16],
    /// The asker's number for its request.
    pub ticket: [u8; 8],
    /// The steering hash of the Interest's name, which the Data's own may extend.
    pub hash: [u8; 8],
    /// The milliseconds for which Data stays fresh, a Nack's reason, or an Interest's congestion mark.
    pub number: [u8; 8],
    /// The strategy's note.
    pub note: [u8; NOTE_BYTES],
    /// The client's `PitToken`.
    pub token: [u8; MAX_TOKEN_BYTES],
}

impl Envelope {
    /// An envelope with only these fields set.
    pub fn new(op: u8, ticket: u64, hash: u64) -> Self {
        Self {
            op,
            ticket: ticket.to_be_bytes(),
            hash: hash.to_be_bytes(),
            ..Self::zeroed()
        }
    }

    /// The envelope that starts `bytes`, and the packet in it.
    pub fn split(bytes: &[u8]) -> Option<(&Self, &[u8])> {
        let (envelope, packet) = bytes.split_at_checked(size_of::<Self>())?;
        Some((bytemuck::from_bytes(envelope), packet))
    }

    /// The envelope as it is sent.
    pub fn as_bytes(&self) -> &[u8] {
        bytemuck::bytes_of(self)
    }
}
