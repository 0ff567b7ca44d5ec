//! The datagrams in which clients' TCP segments travel between members.

use bytemuck::{Pod, Zeroable};

use crate::header::{HEADER_BYTES, Header, MEMBER_PORT, kind};
use crate::ip::datagram_overhead;
use crate::tcp::Flow;

/// The client's port in a router's test of a node's tunnel. Linux gives no socket one this high unasked.
pub const HANDSHAKE_PORT: u16 = MEMBER_PORT + 1;

/// The byte with which a node takes a connection that a router's process carries.
pub const CARRIED_TAKEN: u8 = 1;

/// What wrapping adds to a packet.
#[inline(always)]
pub const fn overhead(v6: bool) -> usize {
    datagram_overhead(v6) + HEADER_BYTES
}

/// How far a segment has come, which says what a node does with it if the connection is not its own.
pub mod stage {
    /// From a router's kernel. The node looks for the owner.
    pub const STEERED: u8 = 0;
    /// The same from a member's process, so that audits do not count it.
    pub const RELAYED: u8 = 1;
    /// From a node that takes this one for the owner, and is told if it is not.
    pub const FORWARDED: u8 = 2;
    /// From a node that looks for the owner, and is told either way. It is never delivered.
    pub const SOUGHT: u8 = 3;
    /// Delivered all the same, so that the kernel answers it.
    pub const FINAL: u8 = 4;
}

const IS_TLS: u8 = 0x80;

impl Header {
    /// That of a segment at this [`stage`], for a router's `https` or else its `http`.
    #[inline(always)]
    pub fn of_segment(stage: u8, is_tls: bool, hash: u64) -> Self {
        Self {
            mtu_units: stage | if is_tls { IS_TLS } else { 0 },
            ..Self::new(kind::SEGMENT, hash)
        }
    }

    /// A segment's [`stage`].
    #[inline(always)]
    pub fn stage(&self) -> u8 {
        self.mtu_units & !IS_TLS
    }

    /// Whether a segment is for a router's `https`.
    #[inline(always)]
    pub fn is_tls(&self) -> bool {
        self.mtu_units & IS_TLS != 0
    }

    /// A segment's header at another stage.
    #[must_use]
    pub fn at_stage(self, stage: u8) -> Self {
        Self {
            mtu_units: self.mtu_units & IS_TLS | stage,
            ..self
        }
    }
}

/// A node's word on whether a connection is its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(C, packed)]
pub struct Claim {
    /// The connection.
    pub flow: Flow,
    /// 1 if it is.
    pub is_own: u8,
}

/// What a program leaves in the ring for its process, before the packet's bytes.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Spilt {
    /// The number of those bytes.
    pub len: u32,
    /// At a node: 1 if the connection is open on this machine.
    pub is_open: u32,
}
