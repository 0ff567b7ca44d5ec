//! The Ethernet, IP, UDP and steering headers of a packet that we send.

use bytemuck::{Pod, Zeroable};
use router_common::header::{HEADER_BYTES, MAGIC, VERSION};
use router_common::ip::{self, Ipv4, Ipv6, UDP_BYTES, Udp, Words};

use crate::frame::Frame;
use crate::maps::setting;

pub const ETHERNET_BYTES: usize = 14;
pub const TAG_BYTES: usize = 4;
pub const VLAN: u16 = 0x8100_u16.to_be();
pub const OUTER_VLAN: u16 = 0x88A8_u16.to_be();
pub const VLAN_ID: u16 = 0x0FFF_u16.to_be();

/// A MAC address, in the pieces that BPF moves it in.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C, packed)]
pub struct Mac(pub u32, pub u16);

/// An Ethernet header, and what follows it if it has a tag.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C, packed)]
pub struct Link {
    pub to: Mac,
    pub from: Mac,
    pub kind: u16,
    pub tag: u16,
    pub inner_kind: u16,
}

/// [`router_common::header::Header`], in the pieces that BPF moves it in.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C, packed)]
pub struct Header {
    pub magic_and_version: u16,
    pub kind: u8,
    pub mtu_units: u8,
    pub client_port: u16,
    pub shard_key: u16,
    pub client_mac: Mac,
    pub client_vlan: u16,
    pub client_ip: Words,
}

pub const MAGIC_AND_VERSION: u16 = u16::from_ne_bytes([MAGIC, VERSION]);
const _: () = assert!(size_of::<Header>() == HEADER_BYTES);

#[inline(always)]
pub const fn ether_type(v6: bool) -> u16 {
    u16::to_be(if v6 { 0x86DD } else { 0x0800 })
}

#[inline(always)]
pub const fn ip_bytes(v6: bool) -> usize {
    if v6 {
        size_of::<Ipv6>()
    } else {
        size_of::<Ipv4>()
    }
}

/// The size of a link header with the tag `vlan`, or with none if that is 0.
#[inline(always)]
pub fn link_bytes(vlan: u16) -> usize {
    ETHERNET_BYTES + if vlan == 0 { 0 } else { TAG_BYTES }
}

/// The address that clients use.
#[inline(always)]
pub fn router_ip<const V6: bool>() -> Words {
    [if V6 { setting!(ip[0]) } else { 0 }, setting!(ip[1])]
}

/// The address that members know the router by.
#[inline(always)]
pub fn member_ip<const V6: bool>() -> Words {
    [
        if V6 { setting!(member_ip[0]) } else { 0 },
        setting!(member_ip[1]),
    ]
}

/// The address of the node that has `AF_XDP` sockets.
#[inline(always)]
pub fn lane_ip<const V6: bool>() -> Words {
    [
        if V6 { setting!(lane_ip[0]) } else { 0 },
        setting!(lane_ip[1]),
    ]
}

#[inline(always)]
pub fn put_link<const V6: bool>(frame: Frame, to: Mac, from: Mac, vlan: u16) -> Option<()> {
    let link: &mut Link = frame.first()?;
    (link.to, link.from) = (to, from);
    if vlan == 0 {
        link.kind = ether_type(V6);
    } else {
        (link.kind, link.tag, link.inner_kind) = (VLAN, vlan, ether_type(V6));
    }
    Some(())
}

/// A header and what follows it, so that one bounds check covers both.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C, packed)]
pub struct Stack<First, Rest>(pub First, pub Rest);

/// Writes the IP and UDP headers of a datagram at `at`, and `rest` after them.
#[inline(always)]
pub fn put_datagram<const V6: bool, Rest: Pod>(
    frame: Frame,
    at: usize,
    [from, to]: [Words; 2],
    udp: Udp,
    rest: Rest,
) -> Option<()> {
    let len = u16::from_be(udp.len);
    if V6 {
        *frame.at(at)? = Stack(Ipv6::new(from, to, len, ip::UDP), Stack(udp, rest));
    } else {
        // A narrower link may cut it up, since no socket would hear that link's complaint.
        *frame.at(at)? = Stack(Ipv4::new(from, to, len, udp.checksum, 0), Stack(udp, rest));
    }
    Some(())
}

/// The bytes of IP and UDP header.
#[inline(always)]
pub const fn datagram_overhead(v6: bool) -> usize {
    ip_bytes(v6) + UDP_BYTES
}
