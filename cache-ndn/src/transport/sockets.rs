//! A shard's sockets.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::os::fd::{AsRawFd, RawFd};
use std::time::{Duration, Instant};

use nix::sys::socket::{setsockopt, sockopt};
use router_common::header::{Header, MAGIC};
use socket2::{Domain, Socket, Type};

use super::outbox::Target;

const BUFFER_BYTES: usize = 8 << 20;
const BIND_PATIENCE: Duration = Duration::from_secs(3);

pub(crate) struct Sockets {
    /// For clients and members.
    listener: UdpSocket,
    /// Toward origins, so that their Data comes back to this shard.
    upstream_v4: UdpSocket,
    upstream_v6: Option<UdpSocket>,
    pub(super) address: SocketAddr,
}

impl Sockets {
    /// The index of the listener in [`Sockets::all`].
    pub(crate) const LISTENER: usize = 0;

    pub(crate) fn new(listener: UdpSocket) -> io::Result<Self> {
        let upstream = |any: SocketAddr| {
            let socket = udp_socket(Domain::for_address(any))?;
            if any.is_ipv6() {
                socket.set_only_v6(true)?;
            }
            socket.bind(&any.into()).map(|()| UdpSocket::from(socket))
        };
        Ok(Self {
            address: listener.local_addr()?,
            listener,
            upstream_v4: upstream((Ipv4Addr::UNSPECIFIED, 0).into())?,
            upstream_v6: upstream((Ipv6Addr::UNSPECIFIED, 0).into()).ok(),
        })
    }

    pub(super) fn all(&self) -> Vec<RawFd> {
        [&self.listener, &self.upstream_v4]
            .into_iter()
            .chain(&self.upstream_v6)
            .map(AsRawFd::as_raw_fd)
            .collect()
    }

    /// From the node's own address.
    #[inline]
    pub(super) fn to(&self, address: SocketAddr) -> Target {
        Target::new(self.listener.as_raw_fd(), address)
    }

    pub(super) fn to_origin(&self, origin: SocketAddr) -> Target {
        let socket = self
            .upstream_v6
            .as_ref()
            .filter(|_| origin.is_ipv6())
            .unwrap_or(&self.upstream_v4);
        Target::new(socket.as_raw_fd(), origin)
    }
}

/// A UDP socket with buffers that hold a burst of large segments.
pub(super) fn udp_socket(domain: Domain) -> io::Result<Socket> {
    let socket = Socket::new(domain, Type::DGRAM, None)?;
    enlarge(&socket)?;
    Ok(socket)
}

/// Past the system's limit with `CAP_NET_ADMIN`, else up to it.
pub(super) fn enlarge(socket: &Socket) -> io::Result<()> {
    setsockopt(socket, sockopt::RcvBufForce, &BUFFER_BYTES)
        .or_else(|_| socket.set_recv_buffer_size(BUFFER_BYTES))?;
    setsockopt(socket, sockopt::SndBufForce, &BUFFER_BYTES)
        .or_else(|_| socket.set_send_buffer_size(BUFFER_BYTES))
}

/// The kernel takes a process's `io_uring` down after the process has ended, and holds its sockets
/// until then, so a node that is restarted at once finds its own address in use. A child of this
/// process holds them too, until it calls exec.
fn once_free<T>(bind: impl Fn() -> io::Result<T>) -> io::Result<T> {
    let deadline = Instant::now() + BIND_PATIENCE;
    loop {
        match bind() {
            Err(error) if error.kind() == io::ErrorKind::AddrInUse && Instant::now() < deadline => {
                std::thread::sleep(Duration::from_millis(10));
            }
            outcome => return outcome,
        }
    }
}

/// `count` sockets on one address. The kernel gives a member's datagram to the one that its
/// steering header names, and a client's to any.
pub(crate) fn listeners(address: SocketAddr, count: usize) -> io::Result<Vec<UdpSocket>> {
    // Bound alone first: with port sharing, a second node on this address would not be refused.
    let address = once_free(|| UdpSocket::bind(address))?.local_addr()?;
    let listener = |_| {
        let socket = udp_socket(Domain::for_address(address))?;
        socket.set_reuse_port(count > 1)?;
        // A busy client's requests then cross the stack as one train. It is only a saving.
        let _ = setsockopt(&socket, sockopt::UdpGroSegment, &true);
        match address {
            SocketAddr::V4(_) if address.ip().is_unspecified() => {
                setsockopt(&socket, sockopt::Ipv4PacketInfo, &true)?;
            }
            SocketAddr::V6(_) if address.ip().is_unspecified() => {
                setsockopt(&socket, sockopt::Ipv6RecvPacketInfo, &true)?;
            }
            _ => {}
        }
        once_free(|| socket.bind(&address.into()))?;
        Ok(socket.into())
    };
    let listeners: Vec<UdpSocket> = (0..count).map(listener).collect::<io::Result<_>>()?;
    if count > 1 {
        pick_by_header(&listeners[0], count as u32)?;
    }
    Ok(listeners)
}

fn pick_by_header(listener: &UdpSocket, count: u32) -> nix::Result<()> {
    use libc::{BPF_A, BPF_ABS, BPF_ALU, BPF_B, BPF_H, BPF_JEQ, BPF_JMP, BPF_LD, BPF_MOD, BPF_RET};
    let step = |code: u32, skip_if_false, k| libc::sock_filter {
        code: code as u16,
        jt: 0,
        jf: skip_if_false,
        k,
    };
    let mut program = [
        step(BPF_LD | BPF_B | BPF_ABS, 0, 0),
        step(BPF_JMP | BPF_JEQ, 3, MAGIC.into()),
        step(
            BPF_LD | BPF_H | BPF_ABS,
            0,
            std::mem::offset_of!(Header, shard_key) as u32,
        ),
        step(BPF_ALU | BPF_MOD, 0, count),
        step(BPF_RET | BPF_A, 0, 0),
        // An index past the group leaves the choice to the kernel.
        step(BPF_RET, 0, u32::MAX),
    ];
    let program = libc::sock_fprog {
        len: program.len() as u16,
        filter: program.as_mut_ptr(),
    };
    setsockopt(listener, sockopt::AttachReusePortCbpf, &program)
}
