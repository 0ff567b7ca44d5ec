//! Routes, and the next hops that they resolve to.

use std::net::{IpAddr, SocketAddr};

use router_common::ethernet::UdpFrame;
use router_common::maps::LOOPBACK;

use super::interface::Interface;

/// How a frame leaves for an address.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct NextHop {
    /// The interface to send on.
    pub ifindex: u32,
    /// The source MAC address.
    pub own_mac: [u8; 6],
    /// The MAC address of the destination, or of the gateway toward it.
    pub next_mac: [u8; 6],
    /// The route's MTU.
    pub mtu: u32,
    /// The VLAN to tag with, or 0.
    pub vlan: u16,
}

impl NextHop {
    /// To an address of this machine.
    pub const LOCAL: Self = Self {
        ifindex: LOOPBACK,
        own_mac: [0; 6],
        next_mac: [0; 6],
        mtu: u16::MAX as u32,
        vlan: 0,
    };

    /// A datagram in a frame for this next hop.
    #[inline]
    pub fn frame<'a>(
        &self,
        from: SocketAddr,
        to: SocketAddr,
        payload: [&'a [u8]; 2],
    ) -> UdpFrame<'a> {
        UdpFrame {
            macs: [self.next_mac, self.own_mac],
            vlan: self.vlan,
            from,
            to,
            payload,
        }
    }
}

/// What the kernel's routing tables say of an address.
pub struct Route {
    /// The interface to send on.
    pub ifindex: u32,
    /// The gateway, or else the address itself.
    pub neighbour: IpAddr,
    /// The route's own MTU.
    pub mtu: Option<u32>,
    /// Whether this machine has the address.
    pub is_local: bool,
}

impl Route {
    /// Its next hop, given its interface and its neighbour's MAC address.
    pub fn next_hop(&self, device: &Interface, next_mac: [u8; 6]) -> NextHop {
        NextHop {
            ifindex: device.index,
            own_mac: device.mac,
            next_mac,
            mtu: self.mtu.unwrap_or(u32::MAX).min(device.mtu),
            vlan: 0,
        }
    }
}
