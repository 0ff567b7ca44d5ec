//! The steering header, which starts every datagram between members.

use core::net::{IpAddr, Ipv6Addr, SocketAddr};

use bytemuck::{Pod, Zeroable};

/// The first byte. No NDN packet starts with it.
pub const MAGIC: u8 = 0x48;
/// The version of the header and of all that follows it.
pub const VERSION: u8 = 1;
/// The header's size.
pub const HEADER_BYTES: usize = size_of::<Header>();
/// The unit of [`Header::mtu_units`].
pub const MTU_UNIT_BYTES: usize = 64;
const FIRST_SOURCE_PORT: u16 = 61_000;
const SOURCE_PORTS: u16 = 64;
/// Where a router that has an `address` of its own hears from members. Linux gives no socket a port
/// this high unasked.
pub const MEMBER_PORT: u16 = FIRST_SOURCE_PORT + SOURCE_PORTS;

/// Starts the `client_ip` of a client on plain Ethernet. It is multicast, so no IP client has it.
pub const ETHERNET_CLIENT: [u8; 8] = [0xFF, 0, 0x86, 0x24, 0, 0, 0, 0];

const _: () = assert!(HEADER_BYTES == 32);

/// What follows the header.
pub mod kind {
    /// Router to node: a client's request, for its home or entry node.
    pub const REQUEST: u8 = 1;
    /// Router to node: a request for a hot name, sent to any node to share the load.
    pub const SPREAD: u8 = 2;
    /// Node to router: a UDP payload for the client.
    pub const REPLY: u8 = 3;
    /// Node to router: a finished IP packet for the client, which XDP only unwraps.
    pub const FRAME: u8 = 4;
    /// Any member to a node: a health probe, with the prober's [`ability`](crate::audit::ability).
    pub const PROBE: u8 = 5;
    /// The answer to a probe: 1 if the node is serving and 0 if it is stopping, then its own
    /// abilities if the probe gave any.
    pub const PROBE_ACK: u8 = 6;
    /// Member to member: an envelope, then an NDN packet.
    pub const PEER: u8 = 7;
    /// Router to node: an [`Audit`](crate::audit::Audit).
    pub const AUDIT: u8 = 8;
    /// Node to router: that audit, filled in.
    pub const RECEIPT: u8 = 9;
    /// Member to member: an [`Echo`](crate::audit::Echo).
    pub const ECHO: u8 = 10;
    /// From a router's machine to a node: a [`trial`](crate::trial) Interest to send to that router.
    pub const TRIAL: u8 = 11;
    /// Node to node: what the sender has of the log of invalidations, or part of that log.
    pub const INVALIDATIONS: u8 = 12;
    /// Node to node: a page of the prefixes that the sender's producers have registered, or a
    /// request for more pages.
    pub const PREFIXES: u8 = 13;
    /// Member to node: a client's IP packet of TCP, in the [`tunnel`](crate::tunnel).
    pub const SEGMENT: u8 = 14;
    /// Node to node: a [`Claim`](crate::tunnel::Claim).
    pub const CLAIM: u8 = 15;
}

/// The steering header. Numbers are big-endian.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Header {
    /// [`MAGIC`].
    pub magic: u8,
    /// [`VERSION`].
    pub version: u8,
    /// One of [`kind`].
    pub kind: u8,
    /// The MTU toward the client if XDP steered the request, else 0. A segment has its stage here.
    pub mtu_units: u8,
    /// The client's UDP port.
    pub client_port: [u8; 2],
    /// Bits of the name's hash that pick the node's shard.
    pub shard_key: [u8; 2],
    /// The neighbour that the request came from, so that a reply needs no route look-up. For a
    /// request to NDN's multicast group on plain Ethernet it is that group, where the reply goes.
    pub client_mac: [u8; 6],
    /// The VLAN that the request came in on, or 0.
    pub client_vlan: [u8; 2],
    /// The client's address, IPv4-mapped if need be. On plain Ethernet: [`ETHERNET_CLIENT`], then
    /// the client's MAC address and `client_vlan`, so that the address alone tells clients apart.
    pub client_ip: [u8; 16],
}

impl Header {
    /// A header that names no client.
    #[inline(always)]
    pub fn new(kind: u8, hash: u64) -> Self {
        Self {
            magic: MAGIC,
            version: VERSION,
            kind,
            shard_key: shard_key(hash).to_be_bytes(),
            ..Self::zeroed()
        }
    }

    /// This header, naming `client`.
    #[must_use]
    pub fn with_client(self, client: SocketAddr) -> Self {
        Self {
            client_ip: mapped(client.ip()),
            client_port: client.port().to_be_bytes(),
            ..self
        }
    }

    /// The client's address.
    pub fn client(&self) -> SocketAddr {
        socket_address(self.client_ip, self.client_port)
    }

    /// Whether the client is on plain Ethernet, and has no IP address.
    #[inline(always)]
    pub fn is_ethernet(&self) -> bool {
        let [start, _]: [u64; 2] = bytemuck::cast(self.client_ip);
        start == u64::from_ne_bytes(ETHERNET_CLIENT)
    }

    /// Whether it starts with [`MAGIC`] and [`VERSION`].
    #[inline(always)]
    pub fn is_of_this_version(&self) -> bool {
        u16::from_ne_bytes([self.magic, self.version]) == u16::from_ne_bytes([MAGIC, VERSION])
    }

    /// The header and the rest of `datagram`, if it is whole and of this version.
    pub fn split(datagram: &[u8]) -> Option<(&Self, &[u8])> {
        let (bytes, rest) = datagram.split_first_chunk::<HEADER_BYTES>()?;
        let header: &Self = bytemuck::cast_ref(bytes);
        header.is_of_this_version().then_some((header, rest))
    }

    /// The header as it is sent.
    pub fn as_bytes(&self) -> &[u8] {
        bytemuck::bytes_of(self)
    }
}

/// The 16-byte form of an address.
pub fn mapped(ip: IpAddr) -> [u8; 16] {
    match ip {
        IpAddr::V4(ip) => ip.to_ipv6_mapped().octets(),
        IpAddr::V6(ip) => ip.octets(),
    }
}

/// The address of these fields.
pub fn socket_address(ip: [u8; 16], port: [u8; 2]) -> SocketAddr {
    SocketAddr::new(Ipv6Addr::from(ip).to_canonical(), u16::from_be_bytes(port))
}

/// The hash bits that pick a shard. They are not those that pick a bucket, so one node's names
/// still cover all its shards.
#[inline(always)]
pub fn shard_key(hash: u64) -> u16 {
    (hash >> 24) as u16
}

/// The source port of a request that XDP steers. It varies so that a node's NIC uses all its queues.
#[inline(always)]
pub fn source_port(hash: u64) -> u16 {
    FIRST_SOURCE_PORT + shard_key(hash) % SOURCE_PORTS
}
