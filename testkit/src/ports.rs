//! Ports that stay free until the test uses them.

use std::net::{Ipv4Addr, SocketAddr, TcpListener, UdpSocket};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{self, UnixDatagram};
use std::sync::Mutex;

/// A member's admin API is this far above its own port by default.
pub(crate) const ADMIN_OFFSET: u16 = 3000;

/// A loopback address whose port is free for TCP and UDP, as is its default admin port.
///
/// The port is below the range that the kernel hands out, and an abstract socket named after it
/// keeps other tests from choosing it while this process lives.
pub fn free_address() -> SocketAddr {
    static CLAIMS: Mutex<Vec<UnixDatagram>> = Mutex::new(Vec::new());
    let claim = |port: u16| {
        let name = net::SocketAddr::from_abstract_name(format!("hashroute-test-port-{port}"))?;
        let claim = UnixDatagram::bind_addr(&name)?;
        UdpSocket::bind((Ipv4Addr::LOCALHOST, port))?;
        TcpListener::bind((Ipv4Addr::LOCALHOST, port))?;
        TcpListener::bind((Ipv4Addr::LOCALHOST, port + ADMIN_OFFSET))?;
        std::io::Result::Ok((port, claim))
    };
    let draw = || 12_000 + 2 * ADMIN_OFFSET * fastrand::u16(..3) + fastrand::u16(..ADMIN_OFFSET);
    let found = (0..1000).find_map(|_| claim(draw()).ok());
    let (port, claim) = found.expect("a free port");
    CLAIMS.lock().expect("no holder panics").push(claim);
    (Ipv4Addr::LOCALHOST, port).into()
}
