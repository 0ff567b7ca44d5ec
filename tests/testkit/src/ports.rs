//! Ports that stay free until the test uses them.

use std::fs;
use std::net::{Ipv4Addr, SocketAddr};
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
        let name = net::SocketAddr::from_abstract_name(format!("hashroute-test-port-{port}"));
        let claim = UnixDatagram::bind_addr(&name.ok()?).ok()?;
        are_unused(&[port, port + ADMIN_OFFSET]).then_some((port, claim))
    };
    let draw = || 12_000 + 2 * ADMIN_OFFSET * fastrand::u16(..3) + fastrand::u16(..ADMIN_OFFSET);
    let found = (0..1000).find_map(|_| claim(draw()));
    let (port, claim) = found.expect("a free port");
    CLAIMS.lock().expect("no holder panics").push(claim);
    (Ipv4Addr::LOCALHOST, port).into()
}

/// Whether no socket has any of these ports.
///
/// It reads the kernel's tables. A socket bound as a trial could outlive its closing, in a child
/// that another test has just forked.
pub fn are_unused(ports: &[u16]) -> bool {
    let table = |name| fs::read_to_string(format!("/proc/thread-self/net/{name}"));
    let sockets = ["tcp", "tcp6", "udp", "udp6"].map(table);
    let sockets: String = sockets.into_iter().flatten().collect();
    let is_listed = |port| sockets.contains(&format!(":{port:04X} "));
    !ports.iter().any(is_listed)
}
