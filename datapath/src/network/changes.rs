//! The kernel's notices of changed links, routes and neighbours.

use std::io;
use std::net::IpAddr;

use netlink_packet_core::{NetlinkMessage, NetlinkPayload};
use netlink_packet_route::RouteNetlinkMessage::{self, DelNeighbour, NewNeighbour};
use netlink_packet_route::neighbour::NeighbourAttribute;
use netlink_sys::protocols::NETLINK_ROUTE;
use netlink_sys::{Socket, SocketAddr};

const GROUPS: i32 =
    libc::RTMGRP_LINK | libc::RTMGRP_NEIGH | libc::RTMGRP_IPV4_ROUTE | libc::RTMGRP_IPV6_ROUTE;
const MAX_NOTICES: usize = 1024;

/// A subscription to them.
pub struct Changes(Socket);

impl Changes {
    /// Subscribes.
    pub fn watch() -> io::Result<Self> {
        let mut socket = Socket::new(NETLINK_ROUTE)?;
        socket.bind(&SocketAddr::new(0, GROUPS as u32))?;
        socket.set_non_blocking(true)?;
        Ok(Self(socket))
    }

    /// Reads the notices. Says whether any may concern the routes through these neighbours.
    pub fn take(&self, neighbours: &[IpAddr]) -> bool {
        let mut any = false;
        for _ in 0..MAX_NOTICES {
            match self.0.recv_from_full() {
                Ok((notice, _)) => any = any || matters(&notice, neighbours),
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => break,
                // Notices were lost.
                Err(_) => any = true,
            }
        }
        any
    }
}

fn matters(notice: &[u8], neighbours: &[IpAddr]) -> bool {
    let notice = NetlinkMessage::<RouteNetlinkMessage>::deserialize(notice);
    let Ok(NetlinkPayload::InnerMessage(NewNeighbour(entry) | DelNeighbour(entry))) =
        notice.map(|notice| notice.payload)
    else {
        return true;
    };
    let is_named = |&ip: &IpAddr| {
        entry
            .attributes
            .contains(&NeighbourAttribute::Destination(ip.into()))
    };
    neighbours.iter().any(is_named)
}
