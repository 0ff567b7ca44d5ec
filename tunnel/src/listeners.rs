//! The sockets that accept steered connections.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, TcpListener};

use router_common::ip::ip_bytes;
use router_common::tcp::TCP_BYTES;
use router_common::tunnel;
use socket2::{Domain, SockRef, Socket, Type};

const BACKLOG: i32 = 4096;
/// No packet is routed to these (RFC 7600 and RFC 6666), so only the tunnel reaches a listener.
const NOWHERE_V4: Ipv4Addr = Ipv4Addr::new(192, 0, 0, 8);
const NOWHERE_V6: Ipv6Addr = Ipv6Addr::new(0x100, 0, 0, 0, 0, 0, 0, 8);
/// The most that `TCP_MAXSEG` takes.
const MAX_MSS: usize = 32_767;

/// One whose connections may have an address that this machine lacks.
pub(crate) fn bind(v6: bool) -> io::Result<TcpListener> {
    let nowhere: IpAddr = if v6 {
        NOWHERE_V6.into()
    } else {
        NOWHERE_V4.into()
    };
    let address = (nowhere, 0).into();
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    // It is one flag of the socket in both versions of IP.
    socket.set_ip_transparent_v4(true)?;
    // Accepted sockets inherit these. The first lets a router on this machine bind their port.
    socket.set_reuse_address(true)?;
    socket.set_tcp_nodelay(true)?;
    socket.set_nonblocking(true)?;
    socket.bind(&address.into())?;
    socket.listen(BACKLOG)?;
    Ok(socket.into())
}

/// Asks new clients for segments that still fit `mtu` once they are wrapped.
pub(crate) fn fit(listener: &TcpListener, v6: bool, mtu: usize) -> io::Result<()> {
    let mss = mtu.saturating_sub(tunnel::overhead(v6) + ip_bytes(v6) + TCP_BYTES);
    SockRef::from(listener).set_tcp_mss(mss.min(MAX_MSS) as u32)
}
