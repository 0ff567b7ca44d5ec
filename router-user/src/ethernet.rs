//! The packet socket by which the slow path hears and answers clients on plain Ethernet.

use std::io::{self, IoSliceMut};
use std::os::fd::AsRawFd;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use datapath::{Interface, Network};
use nix::sys::socket::{LinkAddr, MsgFlags, MultiHeaders, SockaddrLike, SockaddrStorage, recvmmsg};
use parking_lot::RwLock;
use router_common::Span;
use router_common::ethernet::{ETHERNET_BYTES, Mac};
use router_common::header::Header;
use router_common::ndn_ethernet::{self, ETHER_TYPE, GROUP, MIN_PAYLOAD_BYTES, Station};
use router_common::reason::Reason;
use socket2::{Domain, Protocol, Socket, Type};

use crate::outbox::{BATCH, DATAGRAM_BYTES, Outbox, SOCKET_BUFFER_BYTES};

/// A packet socket cannot be shut down, so its reader looks up this often.
const PATIENCE: Duration = Duration::from_millis(100);

/// The router's interface, or a VLAN interface on it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Link {
    pub(crate) index: u32,
    pub(crate) mac: [u8; 6],
    pub(crate) mtu: u32,
    /// As it is sent, or 0 for the router's interface.
    pub(crate) vlan: u16,
}

impl Link {
    pub(crate) fn new(interface: &Interface, vlan: u16) -> Self {
        Self {
            index: interface.index,
            mac: interface.mac,
            mtu: interface.mtu,
            vlan: vlan.to_be(),
        }
    }

    /// The sender and the NDN packet of a frame from which the stack has taken this link's tag.
    pub(crate) fn read(self, frame: &[u8]) -> Result<(Station, &[u8]), Reason> {
        let (station, start) = ndn_ethernet::sender(frame, Mac::of(&self.mac))?;
        let end = frame.len();
        let packet = ndn_ethernet::packet(frame, Span { start, end })?;
        let vlan = self.vlan;
        Ok((Station { vlan, ..station }, packet.of(frame)))
    }

    fn address(self) -> Option<SockaddrStorage> {
        let raw = libc::sockaddr_ll {
            sll_family: libc::AF_PACKET as u16,
            sll_protocol: ETHER_TYPE,
            sll_ifindex: self.index as i32,
            sll_hatype: 0,
            sll_pkttype: 0,
            sll_halen: 0,
            sll_addr: [0; 8],
        };
        // SAFETY: the pointer is to a whole address of the family that it names, and of that size.
        unsafe { SockaddrStorage::from_raw((&raw const raw).cast(), Some(size_of_val(&raw) as _)) }
    }
}

/// It is bound to NDN's `EtherType` and is no tap, so it gets a frame only after the kernel's
/// programs have passed it, and none that this machine sends. It is bound to no interface, since the
/// stack gives a tagged frame to its VLAN's.
pub(crate) struct EthernetSocket {
    socket: Socket,
    links: RwLock<Vec<Link>>,
}

impl EthernetSocket {
    pub(crate) fn open() -> Result<Self> {
        let open = || {
            let protocol = Protocol::from(i32::from(ETHER_TYPE));
            let socket = Socket::new(Domain::PACKET, Type::RAW, Some(protocol))?;
            socket.set_recv_buffer_size(SOCKET_BUFFER_BYTES)?;
            socket.set_send_buffer_size(SOCKET_BUFFER_BYTES)?;
            socket.set_read_timeout(Some(PATIENCE)).map(|()| socket)
        };
        Ok(Self {
            socket: open().context("ndn_ethernet needs a packet socket, and so CAP_NET_RAW")?,
            links: RwLock::default(),
        })
    }

    /// Serves the interface with this name and its VLANs, as they now are.
    pub(crate) fn follow(&self, network: &Network, name: &str) -> Result<()> {
        let interface = network.interface(name)?;
        ensure!(
            interface.is_ethernet,
            "ndn_ethernet needs an Ethernet interface, and {name} is not one"
        );
        let vlans = network.vlans_on(interface.index);
        let vlans = vlans.iter().map(|(vlan, one)| Link::new(one, *vlan));
        let links: Vec<_> = vlans.chain([Link::new(&interface, 0)]).collect();
        let known = std::mem::replace(&mut *self.links.write(), links.clone());
        let is_new = |link: &&Link| known.iter().all(|known| known.index != link.index);
        for link in links.iter().filter(is_new) {
            if let Err(error) = self.join_group(link) {
                tracing::warn!(%error, index = link.index, "an interface cannot join NDN's multicast group");
            }
        }
        Ok(())
    }

    /// Has the card let NDN's multicast in, for as long as the socket is open.
    fn join_group(&self, link: &Link) -> io::Result<()> {
        let mut request = libc::packet_mreq {
            mr_ifindex: link.index as i32,
            mr_type: libc::PACKET_MR_MULTICAST as u16,
            mr_alen: GROUP.len() as u16,
            mr_address: [0; 8],
        };
        request.mr_address[..GROUP.len()].copy_from_slice(&GROUP);
        let (socket, option) = (self.socket.as_raw_fd(), libc::PACKET_ADD_MEMBERSHIP);
        let (value, len) = ((&raw const request).cast(), size_of_val(&request) as _);
        // SAFETY: the pointer is to a whole request of that size, which is only read.
        let status = unsafe { libc::setsockopt(socket, libc::SOL_PACKET, option, value, len) };
        Ok(nix::Error::result(status).map(drop)?)
    }

    fn link(&self, is_wanted: impl Fn(&Link) -> bool) -> Option<Link> {
        self.links.read().iter().copied().find(is_wanted)
    }

    /// Waits a short while for a batch, and gives `take` each frame with the link that it came by.
    pub(crate) fn receive(
        &self,
        memory: &mut [u8],
        headers: &mut MultiHeaders<LinkAddr>,
        mut take: impl FnMut(Result<Link, Reason>, &[u8]),
    ) {
        let mut buffers = memory.chunks_mut(DATAGRAM_BYTES).map(IoSliceMut::new);
        let mut parts: [[_; 1]; BATCH] =
            std::array::from_fn(|_| [buffers.next().expect("there is one for each")]);
        let (socket, flags) = (self.socket.as_raw_fd(), MsgFlags::MSG_WAITFORONE);
        let messages = recvmmsg(socket, headers, &mut parts, flags, None);
        for message in messages.into_iter().flatten() {
            // The stack marks so a frame of a VLAN that has no interface, and drops its tag.
            let from = (message.address).filter(|from| from.pkttype() != libc::PACKET_OTHERHOST);
            let link =
                from.and_then(|from| self.link(|link| link.index as usize == from.ifindex()));
            let frame = message.iovs().next().unwrap_or_default();
            take(link.ok_or(Reason::OtherTraffic), frame);
        }
    }

    /// Puts the frame that takes `packet` to the header's client in `outbox`.
    pub(crate) fn push(
        &self,
        header: &Header,
        packet: &[u8],
        outbox: &mut Outbox,
    ) -> Result<(), Reason> {
        if packet.is_empty() || !ndn_ethernet::may_answer(Mac::of(&header.client_mac)) {
            return Err(Reason::Malformed);
        }
        let vlan = u16::from_ne_bytes(header.client_vlan);
        let link = self.link(|link| link.vlan == vlan);
        let link = link.ok_or(Reason::NotAllowed)?;
        let mut head = [0; ETHERNET_BYTES];
        head[..6].copy_from_slice(&header.client_mac);
        head[6..12].copy_from_slice(&link.mac);
        head[12..].copy_from_slice(&ETHER_TYPE.to_ne_bytes());
        let padding = &[0; MIN_PAYLOAD_BYTES][packet.len().min(MIN_PAYLOAD_BYTES)..];
        let to = link.address().ok_or(Reason::SendFailed)?;
        outbox.push_parts(to, &[&head, packet, padding]);
        Ok(())
    }
}

impl AsRawFd for EthernetSocket {
    fn as_raw_fd(&self) -> std::os::fd::RawFd {
        self.socket.as_raw_fd()
    }
}
