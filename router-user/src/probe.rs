//! Sends health probes the way that requests go.

use std::net::{SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;

use nix::sys::socket::{LinkAddr, MsgFlags, SockaddrLike, sendto};
use router_common::{audit, header};
use socket2::{Domain, Socket, Type};

use crate::Way;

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
    let frame = way.frame(from, to, [payload, &[]]);
    let mut bytes = vec![0; frame.frame_bytes()];
    frame.write(&mut bytes);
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
        let _ = sendto(socket.as_raw_fd(), &bytes, &address, MsgFlags::MSG_DONTWAIT);
    }
}
