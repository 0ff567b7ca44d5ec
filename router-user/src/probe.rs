//! Sends health probes the way that requests go.

use std::net::SocketAddr;
use std::os::fd::AsRawFd;

use cluster_secret::Sealer;
use datapath::NextHop;
use nix::sys::socket::{LinkAddr, MsgFlags, SockaddrLike, sendto};
use router_common::{audit, header};
use socket2::{Domain, Socket, Type};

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
        sealer: &Sealer,
        router: SocketAddr,
        nodes: &[cluster::Node],
        next_hops: &[Option<NextHop>],
    ) {
        self.round += 1;
        let from = SocketAddr::new(
            router.ip(),
            header::source_port(router_common::hash::mix(self.round)),
        );
        let probe = audit::probe();
        for (index, node) in nodes.iter().enumerate() {
            let next_hop = next_hops.get(index).copied().flatten();
            match self
                .frames
                .as_ref()
                .zip(next_hop.filter(|&next_hop| next_hop != NextHop::LOCAL))
            {
                Some((frames, next_hop)) => {
                    let mut probe = probe.to_vec();
                    if sealer.seal(node.listen, &mut probe) {
                        send_frame(frames, &next_hop, from, node.listen, &probe);
                    }
                }
                None => sealer.send(node.listen, &[&probe]),
            }
        }
    }
}

fn send_frame(
    socket: &Socket,
    next_hop: &NextHop,
    from: SocketAddr,
    to: SocketAddr,
    payload: &[u8],
) {
    let frame = next_hop.frame(from, to, [payload, &[]]);
    let mut bytes = vec![0; frame.frame_bytes()];
    frame.write(&mut bytes);
    let raw = libc::sockaddr_ll {
        sll_family: libc::AF_PACKET as u16,
        sll_protocol: 0,
        sll_ifindex: next_hop.ifindex as i32,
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
