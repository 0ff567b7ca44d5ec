//! Ethernet frames. Fields hold their bytes as they are sent, so numbers need `to_be`.

use core::net::SocketAddr;

use bytemuck::{Pod, Zeroable};

use crate::checksum;
use crate::ip::{self, UDP_BYTES, Udp};

/// The size of a header with no tag.
pub const ETHERNET_BYTES: usize = 14;
/// The size of a VLAN tag.
pub const TAG_BYTES: usize = 4;
/// The `EtherType` of an 802.1Q tag.
pub const VLAN: u16 = 0x8100_u16.to_be();
/// The `EtherType` of an 802.1ad tag.
pub const OUTER_VLAN: u16 = 0x88A8_u16.to_be();
/// The bits of a tag that name the VLAN.
pub const VLAN_ID: u16 = 0x0FFF_u16.to_be();

/// A MAC address, in the pieces that BPF moves it in.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C, packed)]
pub struct Mac(pub u32, pub u16);

impl Mac {
    /// Reads it in place, since BPF would shift and mask six bytes that are passed by value.
    #[inline(always)]
    pub fn of(bytes: &[u8; 6]) -> Self {
        *bytemuck::cast_ref(bytes)
    }

    /// Whether they are equal.
    #[inline(always)]
    pub fn is(self, other: Self) -> bool {
        (self.0, self.1) == (other.0, other.1)
    }

    /// Whether one station can have it: it is neither a group's nor zero.
    #[inline(always)]
    pub fn is_unicast(self) -> bool {
        u32::from_le(self.0) & 1 == 0 && !self.is(Self(0, 0))
    }
}

/// An Ethernet header, and what follows it if it has a tag.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C, packed)]
#[allow(missing_docs)]
pub struct Ethernet {
    pub to: Mac,
    pub from: Mac,
    pub ether_type: u16,
    pub tag: u16,
    pub inner_ether_type: u16,
}

impl Ethernet {
    /// Fills it in. With no tag, what follows the header is left alone.
    #[inline(always)]
    pub fn set(&mut self, to: Mac, from: Mac, vlan: u16, ether_type: u16) {
        (self.to, self.from) = (to, from);
        if vlan == 0 {
            self.ether_type = ether_type;
        } else {
            (self.ether_type, self.tag, self.inner_ether_type) = (VLAN, vlan, ether_type);
        }
    }
}

/// The `EtherType` of IPv6, or else of IPv4.
#[inline(always)]
pub const fn ether_type(v6: bool) -> u16 {
    u16::to_be(if v6 { 0x86DD } else { 0x0800 })
}

/// The size of a header with the tag `vlan`, or with none if that is 0.
#[inline(always)]
pub fn header_bytes(vlan: u16) -> usize {
    ETHERNET_BYTES + if vlan == 0 { 0 } else { TAG_BYTES }
}

/// A UDP datagram in one frame, for a process to send past the network stack.
pub struct UdpFrame<'a> {
    /// The next hop's MAC address, then the sender's.
    pub macs: [[u8; 6]; 2],
    /// The VLAN's number, or 0.
    pub vlan: u16,
    /// The source.
    pub from: SocketAddr,
    /// The destination.
    pub to: SocketAddr,
    /// The payload, in two parts.
    pub payload: [&'a [u8]; 2],
}

impl UdpFrame<'_> {
    /// The size of its IP packet.
    #[inline]
    pub fn packet_bytes(&self) -> usize {
        ip::datagram_overhead(self.to.is_ipv6()) + self.payload[0].len() + self.payload[1].len()
    }

    /// The size of the whole frame.
    #[inline]
    pub fn frame_bytes(&self) -> usize {
        header_bytes(self.vlan) + self.packet_bytes()
    }

    /// Fills a buffer of just that size, and panics on any other.
    #[inline]
    pub fn write(&self, frame: &mut [u8]) {
        let (v6, ip_at) = (self.to.is_ipv6(), header_bytes(self.vlan));
        let (headers, payload) = frame.split_at_mut(ip_at + ip::datagram_overhead(v6));
        let (head, body) = payload.split_at_mut(self.payload[0].len());
        head.copy_from_slice(self.payload[0]);
        body.copy_from_slice(self.payload[1]);

        let [to, from] = self.macs.each_ref().map(Mac::of);
        let ethernet: &mut Ethernet =
            bytemuck::from_bytes_mut(&mut headers[..size_of::<Ethernet>()]);
        ethernet.set(to, from, self.vlan.to_be(), ether_type(v6));
        let [from, to] =
            [self.from, self.to].map(|end| (ip::words_of(end.ip()), end.port().to_be()));
        let len = (UDP_BYTES + payload.len()) as u16;
        let udp = Udp::new(from, to, len, checksum::bytes(payload));
        let (ip, ends) = (&mut headers[ip_at..], [from.0, to.0]);
        if v6 {
            ip.copy_from_slice(bytemuck::bytes_of(&udp.in_ipv6(ends, ())));
        } else {
            ip.copy_from_slice(bytemuck::bytes_of(&udp.in_ipv4(ends, ())));
        }
    }
}
