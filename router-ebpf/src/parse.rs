//! From an Ethernet frame to a UDP datagram of ours.

use bytemuck::Pod;
use router_common::ethernet::{ETHERNET_BYTES, OUTER_VLAN, TAG_BYTES, VLAN, ether_type};
use router_common::header::MAGIC;
use router_common::ip::{
    self, DONT_FRAGMENT, IPV4_PLAIN, Ipv4, Ipv6, Stack, UDP_BYTES, Udp, Words, ip_bytes,
};
use router_common::ranges::Address;
use router_common::reason::Reason;
use router_common::{Span, Wire, checksum};

use crate::buffer::Buffer;
use crate::frame::{Frame, opaque};
use crate::headers::{member_ip, router_ip, xsk_ip};
use crate::maps::{MAX_DATAGRAM_BYTES, setting};

const MAX_TAGS: usize = 2;

/// Whose datagrams are looked for.
#[derive(Clone, Copy)]
pub enum Destination {
    Router,
    /// The node that has `AF_XDP` sockets.
    Xsk,
}

/// A UDP datagram for a [`Destination`]. Only a member's may reach past the first buffer.
pub struct Datagram {
    /// Where the IP header starts.
    pub ip_at: usize,
    pub source: Words,
    /// As they are sent.
    pub source_port: u16,
    pub checksum: u16,
    pub payload: Span,
    pub first_byte: u8,
}

impl Datagram {
    #[inline(always)]
    pub fn source_address(&self) -> Address {
        Address::of_words(self.source)
    }

    /// With transmit offload, a sender on the same host leaves only the pseudo-header's sum as the
    /// checksum.
    #[inline(always)]
    pub fn is_unfinished(&self, destination: Words) -> bool {
        let len = (UDP_BYTES + self.payload.len()) as u16;
        checksum::is_fold_of(self.checksum, ip::pseudo_sum(self.source, destination, len))
    }
}

/// What an IP header says.
pub struct Packet {
    pub source: Words,
    pub destination: Words,
    pub payload_len: usize,
    /// Whether a UDP header follows at once, and the datagram is whole.
    pub is_plain_udp: bool,
    /// Whether it is UDP, or may be once it is put together.
    pub may_be_udp: bool,
}

/// The IP header at `at`, and the bytes after it as a `Rest`.
#[inline(always)]
pub fn packet<const V6: bool, Rest: Pod>(frame: Frame, at: usize) -> Option<(Packet, Rest)> {
    if V6 {
        let stack: &Stack<Ipv6, Rest> = frame.at(at)?;
        let header = &stack.0;
        let packet = Packet {
            source: header.source,
            destination: header.destination,
            payload_len: u16::from_be(header.payload_len).into(),
            is_plain_udp: header.next_header == ip::UDP,
            may_be_udp: header.next_header == ip::IPV6_FRAGMENT,
        };
        (u32::from_be(header.version_and_flow) >> 28 == 6).then_some((packet, stack.1))
    } else {
        let stack: &Stack<Ipv4, Rest> = frame.at(at)?;
        let header = &stack.0;
        // One number, so that the common case takes one branch.
        let oddities = u32::from(header.protocol ^ ip::UDP)
            | u32::from(header.version_and_len ^ IPV4_PLAIN)
            | u32::from(header.fragment & !DONT_FRAGMENT.to_be());
        let packet = Packet {
            source: ip::mapped(header.source),
            destination: ip::mapped(header.destination),
            payload_len: usize::from(u16::from_be(header.total_len)).wrapping_sub(ip_bytes(V6)),
            is_plain_udp: opaque!(oddities as usize, |= const 0) == 0,
            may_be_udp: header.protocol == ip::UDP,
        };
        Some((packet, stack.1))
    }
}

/// `unknown_zero` makes the offsets unknown to the verifier, so that it need not follow each
/// combination of header lengths to the program's end.
#[inline(always)]
pub fn datagram<const V6: bool>(
    buffer: &impl Buffer,
    destination: Destination,
    unknown_zero: usize,
) -> Result<Datagram, Reason> {
    let frame = buffer.frame();
    let ip_at = skip_link::<V6>(frame).ok_or(Reason::OtherTraffic)? + unknown_zero;
    let (packet, rest) = packet::<V6, Stack<Udp, u8>>(frame, ip_at).ok_or(Reason::OtherTraffic)?;
    let (udp, first_byte) = (rest.0, rest.1);
    let (own_ip, own_port, member_port) = match destination {
        Destination::Router => (router_ip::<V6>(), setting!(port), setting!(member_port)),
        Destination::Xsk => (xsk_ip::<V6>(), setting!(xsk_port), 0),
    };
    let is_from_member = member_port != 0
        && packet.is_plain_udp
        && (udp.destination, first_byte) == (member_port, MAGIC)
        && ip::is_same(packet.destination, member_ip::<V6>());
    if !is_from_member {
        if !ip::is_same(packet.destination, own_ip) {
            return Err(Reason::OtherTraffic);
        }
        if !packet.is_plain_udp {
            return Err(if packet.may_be_udp {
                Reason::IpFragment
            } else {
                Reason::OtherTraffic
            });
        }
        if udp.destination != own_port {
            return Err(Reason::OtherTraffic);
        }
    }
    let udp_at = ip_at + ip_bytes(V6);
    let len = usize::from(u16::from_be(udp.len));
    if len > MAX_DATAGRAM_BYTES {
        return Err(Reason::OverBound);
    }
    let payload = Span {
        start: udp_at + UDP_BYTES,
        end: udp_at + len,
    };
    if len <= UDP_BYTES || len > packet.payload_len || (V6 && udp.checksum == 0) {
        return Err(Reason::Malformed);
    }
    if frame.byte(payload.end - 1).is_none() {
        if buffer.len() < payload.end {
            return Err(Reason::Malformed);
        }
        if first_byte != MAGIC || matches!(destination, Destination::Xsk) {
            return Err(Reason::OverBound);
        }
    }
    Ok(Datagram {
        ip_at,
        source: packet.source,
        source_port: udp.source,
        checksum: udp.checksum,
        payload,
        first_byte,
    })
}

/// The length of the link header, if the cluster's version of IP follows it.
#[inline(always)]
pub fn skip_link<const V6: bool>(frame: Frame) -> Option<usize> {
    // No packet of ours is too short for this.
    let start: &[u8; ETHERNET_BYTES + MAX_TAGS * TAG_BYTES] = frame.first()?;
    let kind = |tags: usize| {
        start
            .array(ETHERNET_BYTES + tags * TAG_BYTES - 2)
            .map(|bytes| u16::from_ne_bytes(*bytes))
    };
    let is_tag = |tags| matches!(kind(tags), Some(VLAN | OUTER_VLAN));
    if kind(0)? == ether_type(V6) {
        Some(ETHERNET_BYTES)
    } else if is_tag(0) && kind(1)? == ether_type(V6) {
        Some(ETHERNET_BYTES + TAG_BYTES)
    } else if is_tag(0) && is_tag(1) && kind(2)? == ether_type(V6) {
        Some(ETHERNET_BYTES + 2 * TAG_BYTES)
    } else {
        None
    }
}
