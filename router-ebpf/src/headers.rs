//! Our own addresses, and writing the headers of a packet that we send.

use bytemuck::Pod;
use router_common::ethernet::{Ethernet, Mac, ether_type};
use router_common::ip::{Udp, Words};

use crate::frame::Frame;
use crate::maps::setting;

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
pub fn xsk_ip<const V6: bool>() -> Words {
    [
        if V6 { setting!(xsk_ip[0]) } else { 0 },
        setting!(xsk_ip[1]),
    ]
}

#[inline(always)]
pub fn put_ethernet<const V6: bool>(frame: Frame, to: Mac, from: Mac, vlan: u16) -> Option<()> {
    frame
        .first::<Ethernet>()?
        .set(to, from, vlan, ether_type(V6));
    Some(())
}

/// Writes the IP and UDP headers of a datagram at `at`, and `rest` after them.
#[inline(always)]
pub fn put_datagram<const V6: bool, Rest: Pod>(
    frame: Frame,
    at: usize,
    ends: [Words; 2],
    udp: Udp,
    rest: Rest,
) -> Option<()> {
    if V6 {
        *frame.at(at)? = udp.in_ipv6(ends, rest);
    } else {
        *frame.at(at)? = udp.in_ipv4(ends, rest);
    }
    Some(())
}
