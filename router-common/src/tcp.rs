//! Which TCP connection a packet for the cluster's one address belongs to.

use core::net::SocketAddr;

use bytemuck::{Pod, Zeroable};

use crate::header::socket_address;
use crate::ip::{self, IPV4_PLAIN, Ipv4, Ipv6, MORE_FRAGMENTS, Stack, Words, ip_bytes};
use crate::{Wire, checksum, hash};

/// The protocol number of TCP.
pub const TCP: u8 = 6;
/// The size of a TCP header with no options.
pub const TCP_BYTES: usize = size_of::<Tcp>();
const ICMP: u8 = 1;
const ICMP_V6: u8 = 58;
const ICMP_BYTES: usize = 8;
/// The least that a complaint quotes after the IP header.
const QUOTED_BYTES: usize = 8;
/// The type and code of "fragmentation needed", and of IPv6's "packet too big".
const TOO_BIG: [[u8; 2]; 2] = [[3, 4], [2, 0]];
const FRAGMENT_OFFSET: u16 = MORE_FRAGMENTS - 1;

/// The bits of [`Tcp::flags`].
#[allow(missing_docs)]
pub mod flag {
    pub const SYN: u8 = 2;
    pub const RST: u8 = 4;
    pub const ACK: u8 = 16;
}

/// A TCP header. Fields hold their bytes as they are sent.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C, packed)]
#[allow(missing_docs)]
pub struct Tcp {
    pub source: u16,
    pub destination: u16,
    pub sequence: u32,
    pub acknowledgement: u32,
    pub data_offset: u8,
    pub flags: u8,
    pub window: u16,
    pub checksum: u16,
    pub urgent: u16,
}

/// The two ends of a connection. Ports are as they are sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Pod, Zeroable)]
#[repr(C, packed)]
pub struct Flow {
    /// The client's address.
    pub client: Words,
    /// The address that it has connected to.
    pub service: Words,
    /// The client's port.
    pub client_port: u16,
    /// The port that it has connected to.
    pub service_port: u16,
}

impl Flow {
    /// The connection between these.
    pub fn new(client: SocketAddr, service: SocketAddr) -> Self {
        Self {
            client: ip::words_of(client.ip()),
            service: ip::words_of(service.ip()),
            client_port: client.port().to_be(),
            service_port: service.port().to_be(),
        }
    }

    /// The address and port that the client has connected to.
    pub fn service_address(&self) -> SocketAddr {
        let (ip, port) = (self.service, self.service_port);
        socket_address(bytemuck::cast(ip), port.to_ne_bytes())
    }

    /// The hash that picks its bucket, which is the same at every router.
    #[inline(always)]
    pub fn hash(&self, seed: u64) -> u64 {
        let [network, host] = self.client;
        let ports = u64::from(self.client_port) << 16 | u64::from(self.service_port);
        hash::mix(hash::mix(network ^ ports ^ seed) ^ host)
    }

    /// Gives `emit` an IP packet from the client with a bare TCP header, in two parts.
    pub fn bare_segment(&self, flags: u8, sequence: u32, mut emit: impl FnMut(&[u8])) {
        let (client, service) = (self.client, self.service);
        let mut tcp = Tcp {
            source: self.client_port,
            destination: self.service_port,
            sequence: sequence.to_be(),
            data_offset: (TCP_BYTES as u8 / 4) << 4,
            flags,
            ..Tcp::zeroed()
        };
        let sum = pseudo_sum(self, TCP_BYTES) + checksum::bytes(bytemuck::bytes_of(&tcp));
        tcp.checksum = !checksum::fold(sum);
        if self.service_address().is_ipv6() {
            emit(bytemuck::bytes_of(&Ipv6::new(
                client,
                service,
                TCP_BYTES as u16,
                TCP,
            )));
        } else {
            let mut header = Ipv4 {
                protocol: TCP,
                checksum: 0,
                ..Ipv4::new(client, service, TCP_BYTES as u16, 0, ip::DONT_FRAGMENT)
            };
            header.checksum = !checksum::fold(checksum::bytes(bytemuck::bytes_of(&header)));
            emit(bytemuck::bytes_of(&header));
        }
        emit(bytemuck::bytes_of(&tcp));
    }
}

#[inline(always)]
fn pseudo_sum(flow: &Flow, tcp_len: usize) -> u64 {
    ip::address_sum(flow.client)
        + ip::address_sum(flow.service)
        + checksum::number(TCP.into())
        + checksum::number(tcp_len as u16)
}

/// A TCP segment, or a router's word that one which went the other way was too big.
#[derive(Clone, Copy)]
pub struct Segment {
    /// Its connection.
    pub flow: Flow,
    /// The length of its IP packet.
    pub len: usize,
    /// The length of its IP and TCP headers.
    pub header_len: usize,
    /// Its [`flag`]s. A "too big" has none.
    pub flags: u8,
    /// Whether it is only the first IP fragment of a segment.
    pub is_fragment: bool,
    checksum: u16,
}

impl Segment {
    /// The one whose IP header starts at `at`.
    #[inline(always)]
    pub fn parse<const V6: bool, W: Wire + ?Sized>(wire: &W, at: usize) -> Option<Self> {
        let (packet, tcp) = read::<V6, W>(wire, at)?;
        let mut segment = Self {
            flow: Flow {
                client: packet.source,
                service: packet.destination,
                client_port: tcp.source,
                service_port: tcp.destination,
            },
            len: packet.len,
            header_len: ip_bytes(V6) + usize::from(tcp.data_offset >> 4) * 4,
            flags: tcp.flags,
            is_fragment: packet.has_more_fragments,
            checksum: tcp.checksum,
        };
        if packet.protocol == TCP {
            return Some(segment);
        }
        let is_too_big = packet.protocol == if V6 { ICMP_V6 } else { ICMP }
            && tcp.source == u16::from_ne_bytes(TOO_BIG[usize::from(V6)]);
        if !is_too_big || packet.len < 2 * ip_bytes(V6) + ICMP_BYTES + QUOTED_BYTES {
            return None;
        }
        let quote_at = at + ip_bytes(V6) + ICMP_BYTES;
        let quoted = Packet::read::<V6, W>(wire, quote_at)?;
        let [service_port, client_port] =
            *bytemuck::cast_ref::<_, [[u8; 2]; 2]>(wire.array::<4>(quote_at + ip_bytes(V6))?);
        segment.flow.client = quoted.destination;
        segment.flow.client_port = u16::from_ne_bytes(client_port);
        segment.flow.service_port = u16::from_ne_bytes(service_port);
        (segment.flags, segment.checksum) = (0, 0);
        (quoted.protocol == TCP && ip::is_same(quoted.source, packet.destination))
            .then_some(segment)
    }

    /// The one that starts `packet`, in either version of IP.
    pub fn of(packet: &[u8]) -> Option<Self> {
        Self::parse::<false, _>(packet, 0).or_else(|| Self::parse::<true, _>(packet, 0))
    }

    /// Whether it opens a connection.
    #[inline(always)]
    pub fn is_syn(&self) -> bool {
        self.flags & (flag::SYN | flag::ACK) == flag::SYN
    }

    /// With transmit offload, a sender on the same host leaves only the pseudo-header's sum as the
    /// checksum.
    #[inline(always)]
    pub fn is_unfinished<const V6: bool>(&self) -> bool {
        let sum = pseudo_sum(&self.flow, self.len.wrapping_sub(ip_bytes(V6)));
        checksum::is_fold_of(self.checksum, sum)
    }
}

/// What the IP header says of a packet that has no options, and is whole or a first fragment.
struct Packet {
    source: Words,
    destination: Words,
    len: usize,
    protocol: u8,
    has_more_fragments: bool,
}

impl Packet {
    #[inline(always)]
    fn read<const V6: bool, W: Wire + ?Sized>(wire: &W, at: usize) -> Option<Self> {
        if V6 {
            Self::of_ipv6(bytemuck::cast_ref(wire.array::<{ ip_bytes(true) }>(at)?))
        } else {
            Self::of_ipv4(bytemuck::cast_ref(wire.array::<{ ip_bytes(false) }>(at)?))
        }
    }

    #[inline(always)]
    fn of_ipv4(header: &Ipv4) -> Option<Self> {
        let is_plain =
            header.version_and_len == IPV4_PLAIN && header.fragment & FRAGMENT_OFFSET.to_be() == 0;
        is_plain.then_some(Self {
            source: ip::mapped(header.source),
            destination: ip::mapped(header.destination),
            len: u16::from_be(header.total_len).into(),
            protocol: header.protocol,
            has_more_fragments: header.fragment & MORE_FRAGMENTS.to_be() != 0,
        })
    }

    #[inline(always)]
    fn of_ipv6(header: &Ipv6) -> Option<Self> {
        (u32::from_be(header.version_and_flow) >> 28 == 6).then_some(Self {
            source: header.source,
            destination: header.destination,
            len: ip_bytes(true) + usize::from(u16::from_be(header.payload_len)),
            protocol: header.next_header,
            has_more_fragments: false,
        })
    }
}

/// An IP header and what follows it, as if that were TCP, under one bounds check.
#[inline(always)]
fn read<const V6: bool, W: Wire + ?Sized>(wire: &W, at: usize) -> Option<(Packet, &Tcp)> {
    if V6 {
        let stack: &Stack<Ipv6, Tcp> =
            bytemuck::cast_ref(wire.array::<{ ip_bytes(true) + TCP_BYTES }>(at)?);
        Some((Packet::of_ipv6(&stack.0)?, &stack.1))
    } else {
        let stack: &Stack<Ipv4, Tcp> =
            bytemuck::cast_ref(wire.array::<{ ip_bytes(false) + TCP_BYTES }>(at)?);
        Some((Packet::of_ipv4(&stack.0)?, &stack.1))
    }
}

/// The flow and the TCP header of a packet that a service has sent to its client.
pub fn reply(packet: &[u8]) -> Option<(Flow, &Tcp)> {
    let (packet, tcp) = read::<false, _>(packet, 0).or_else(|| read::<true, _>(packet, 0))?;
    let flow = Flow {
        client: packet.destination,
        service: packet.source,
        client_port: tcp.destination,
        service_port: tcp.source,
    };
    (packet.protocol == TCP).then_some((flow, tcp))
}
