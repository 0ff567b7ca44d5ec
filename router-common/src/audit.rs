//! The messages by which members find out whether what they send arrives. Numbers are big-endian.

use core::net::SocketAddr;

use bytemuck::{Pod, Zeroable};

use crate::header::{HEADER_BYTES, Header, kind, mapped, socket_address};

/// What a member says of itself in a probe or its answer. Earlier releases say nothing.
pub mod ability {
    /// It knows the messages of this module.
    pub const AUDITS: u8 = 1;
    /// The probing router's `listen` address is not this machine's, so packets from it can arrive.
    pub const WITNESSES: u8 = 2;
    /// The node keeps the log of invalidations.
    pub const INVALIDATIONS: u8 = 4;
}

/// A health probe, from a member that knows the messages of this module.
pub fn probe() -> [u8; HEADER_BYTES + 1] {
    let mut probe = [ability::AUDITS; HEADER_BYTES + 1];
    probe[..HEADER_BYTES].copy_from_slice(Header::new(kind::PROBE, 0).as_bytes());
    probe
}

/// The bits of [`Audit::flags`].
pub mod flag {
    /// Send an echo to the witness as a direct reply, and one plainly.
    pub const TEST_DIRECT: u8 = 1;
    /// Send an echo to the header's client as a reply through the router. A receipt keeps this bit
    /// only if that was done.
    pub const TEST_FRAME: u8 = 2;
    /// Reply through the router from now on.
    pub const NO_DIRECT: u8 = 4;
}

/// A router's question of how many of the requests that its kernel steered have reached a node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Audit {
    /// Counts the router's audits of this node.
    pub sequence: [u8; 8],
    /// The requests that the kernel had steered there when the router asked.
    pub steered: [u8; 8],
    /// In a receipt: those that have arrived.
    pub arrived: [u8; 8],
    /// In a receipt: a number that changes whenever the node starts counting anew.
    pub epoch: [u8; 8],
    /// The node that is to return the echoes of [`flag::TEST_DIRECT`], IPv4-mapped if need be.
    pub witness_ip: [u8; 16],
    /// Its port.
    pub witness_port: [u8; 2],
    /// The router's number for the node, which the echoes repeat.
    pub node: [u8; 2],
    /// Bits of [`flag`].
    pub flags: u8,
}

impl Audit {
    /// The witness's address.
    pub fn witness(&self) -> SocketAddr {
        socket_address(self.witness_ip, self.witness_port)
    }
}

/// How an echo is sent to its witness.
pub mod via {
    /// By a socket, to show that the witness would have returned the other echo too.
    pub const SOCKET: u8 = 0;
    /// As a direct reply.
    pub const DIRECT: u8 = 1;
    /// As a reply through the router.
    pub const FRAME: u8 = 2;
    /// Through `AF_XDP`.
    pub const AF_XDP: u8 = 3;
}

/// A packet that goes the way of replies to a witness, which passes it to the member that asked.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Echo {
    /// The member that asked, IPv4-mapped if need be.
    pub asker_ip: [u8; 16],
    /// Its port.
    pub asker_port: [u8; 2],
    /// See [`Audit::node`].
    pub node: [u8; 2],
    /// One of [`via`].
    pub via: u8,
    /// 1 once the witness has had it.
    pub is_returning: u8,
}

impl Echo {
    /// One on its way to a witness.
    pub fn new(asker: SocketAddr, node: [u8; 2], via: u8) -> Self {
        Self {
            asker_ip: mapped(asker.ip()),
            asker_port: asker.port().to_be_bytes(),
            node,
            via,
            is_returning: 0,
        }
    }

    /// The member that asked.
    pub fn asker(&self) -> SocketAddr {
        socket_address(self.asker_ip, self.asker_port)
    }

    /// What its witness sends on.
    #[must_use]
    pub fn returning(self) -> Self {
        Self {
            is_returning: 1,
            ..self
        }
    }
}

/// The message that starts `body`. A later release may add to its end.
pub fn read<T: Pod>(body: &[u8]) -> Option<T> {
    body.get(..size_of::<T>()).map(bytemuck::pod_read_unaligned)
}

/// A message as it is sent.
pub fn bytes<T: Pod>(message: &T) -> &[u8] {
    bytemuck::bytes_of(message)
}
