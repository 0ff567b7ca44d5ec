//! Which TCP and WebSocket peers are local: those whose user could have used the Unix socket.

use std::ffi::CString;
use std::fmt::Write;
use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::net::{IpAddr, SocketAddr};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use nix::unistd::{Gid, Uid, User, geteuid, getgrouplist};
use tokio_tungstenite::tungstenite::handshake::server::Request;
use tokio_tungstenite::tungstenite::http::Uri;

/// Of a peer on loopback. With no Unix socket, only root and the node's own user are. It may block.
pub(super) fn is_local_peer(peer: SocketAddr, own: SocketAddr, socket: Option<&Path>) -> bool {
    let may_register = |user: Uid| match socket {
        _ if user.is_root() => true,
        Some(socket) => may_connect(user, socket),
        None => user == geteuid(),
    };
    owner(peer, own).is_some_and(may_register)
}

/// The user of the socket at `peer` that is connected to `own`.
fn owner(peer: SocketAddr, own: SocketAddr) -> Option<Uid> {
    const ESTABLISHED: &str = "01";
    let find = |table: &str, octets: fn(IpAddr) -> Option<Vec<u8>>| {
        // The kernel prints an address as words in the machine's own byte order.
        let text = |end: SocketAddr| {
            let mut text = String::new();
            for &word in octets(end.ip())?.as_chunks().0 {
                write!(text, "{:08X}", u32::from_ne_bytes(word)).ok()?;
            }
            Some(format!("{text}:{:04X}", end.port()))
        };
        // One that has closed is listed as root's.
        let wanted = format!(": {} {} {ESTABLISHED} ", text(peer)?, text(own)?);
        let mut lines = BufReader::new(File::open(table).ok()?)
            .lines()
            .map_while(Result::ok);
        let line = lines.find(|line| line.contains(&wanted))?;
        line.split_whitespace()
            .nth(7)?
            .parse()
            .ok()
            .map(Uid::from_raw)
    };
    let v4 = |ip| match ip {
        IpAddr::V4(ip) => Some(ip.octets().to_vec()),
        IpAddr::V6(_) => None,
    };
    let v6 = |ip| Some(router_common::header::mapped(ip).to_vec());
    find("/proc/net/tcp", v4).or_else(|| find("/proc/net/tcp6", v6))
}

/// By the modes of the socket and of the folders above it.
fn may_connect(user: Uid, socket: &Path) -> bool {
    const WRITE: u32 = 2;
    const SEARCH: u32 = 1;
    let groups = || {
        let user = User::from_uid(user).ok()??;
        getgrouplist(&CString::new(user.name).ok()?, user.gid).ok()
    };
    let groups = groups().unwrap_or_default();
    let allows = |path: &Path, access: u32| {
        fs::metadata(path).is_ok_and(|file| {
            let shift = match () {
                () if file.uid() == user.as_raw() => 6,
                () if groups.contains(&Gid::from_raw(file.gid())) => 3,
                () => 0,
            };
            file.mode() >> shift & access != 0
        })
    };
    socket.canonicalize().is_ok_and(|socket| {
        allows(&socket, WRITE) && socket.ancestors().skip(1).all(|up| allows(up, SEARCH))
    })
}

/// A browser opens a WebSocket for any site's page, and a proxy for any client, as its own user.
pub(super) fn is_local_request(request: &Request) -> bool {
    let is_loopback = |origin: Uri| {
        let host = origin.host().unwrap_or_default().trim_matches(['[', ']']);
        host == "localhost" || host.parse().is_ok_and(|ip: IpAddr| ip.is_loopback())
    };
    let (fields, by_proxy) = (
        request.headers(),
        ["forwarded", "x-forwarded-for", "x-real-ip", "via"],
    );
    !by_proxy.into_iter().any(|field| fields.contains_key(field))
        && fields.get_all("origin").iter().all(|origin| {
            origin == "file://" || Uri::try_from(origin.as_bytes()).is_ok_and(is_loopback)
        })
}
