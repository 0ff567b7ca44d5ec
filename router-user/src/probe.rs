//! Sends health probes the way that requests go.

use std::net::{SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;

use nix::sys::socket::{LinkAddr, MsgFlags, SockaddrLike, sendto};
use router_common::{audit, header, ip};
use socket2::{Domain, Socket, Type};

use crate::Way;

const VLAN: u16 = 0x8100;

pub(crate) struct Prober {
    /// Sends whole frames past the router's own routing and firewall, as XDP does.
    frames: Option<Socket>,
    round: u64,
}

impl Prober {
    pub(crate) fn new(has_xdp: bool) -> Self {
        let open = || {
            Socket::new(Domain::PACKET, Type::RAW, None).inspect_err(|error| {
                tracing::warn!(%error, "without CAP_NET_RAW, probes take the slow path and not XDP's");
            })
        };
        Self {
            frames: has_xdp.then(open).and_then(Result::ok),
            round: 0,
        }
    }

    /// Probes each node once. One that cannot be sent goes unanswered, which says enough.
    pub(crate) fn probe(
        &mut self,
        socket: &UdpSocket,
        router: SocketAddr,
        nodes: &[cluster::Node],
        ways: &[Option<Way>],
    ) {
        self.round += 1;
        let from = SocketAddr::new(
            router.ip(),
            header::source_port(router_common::hash::mix(self.round)),
        );
        let probe = audit::probe();
        for (index, node) in nodes.iter().enumerate() {
            let way = ways.get(index).copied().flatten();
            match self
                .frames
                .as_ref()
                .zip(way.filter(|&way| way != Way::LOCAL))
            {
                Some((frames, way)) => {
                    send_frame(frames, &way, from, node.listen, &probe);
                }
                None => drop(socket.send_to(&probe, node.listen)),
            }
        }
    }
}

fn send_frame(socket: &Socket, way: &Way, from: SocketAddr, to: SocketAddr, payload: &[u8]) {
    let mut frame = [way.next_mac, way.own_mac].concat();
    if way.vlan != 0 {
        frame.extend([VLAN, way.vlan].map(u16::to_be_bytes).concat());
    }
    let ether_type = if to.is_ipv4() {
        libc::ETH_P_IP
    } else {
        libc::ETH_P_IPV6
    } as u16;
    frame.extend(ether_type.to_be_bytes());
    ip::packets(from, to, payload, usize::MAX, 0, |headers, payload| {
        frame.extend([headers, payload].concat());
    });
    let raw = libc::sockaddr_ll {
        sll_family: libc::AF_PACKET as u16,
        sll_protocol: 0,
        sll_ifindex: way.ifindex as i32,
        sll_hatype: 0,
        sll_pkttype: 0,
        sll_halen: 0,
        sll_addr: [0; 8],
    };
    // SAFETY: the pointer is to a whole address of the family that it names.
    if let Some(address) = unsafe { LinkAddr::from_raw((&raw const raw).cast(), None) } {
        let _ = sendto(socket.as_raw_fd(), &frame, &address, MsgFlags::MSG_DONTWAIT);
    }
}
