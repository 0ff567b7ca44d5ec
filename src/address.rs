//! Addresses on the command line.

use std::net::{SocketAddr, ToSocketAddrs};

use anyhow::{Context, Result};
use cluster::OriginUrl;

/// Where NDN is served and asked for by default.
pub(crate) const NDN: &str = "127.0.0.1:6363";

/// `HOST:PORT` or `http://HOST:PORT/`.
pub(crate) fn tcp(text: &str) -> Result<SocketAddr> {
    resolve(text.trim_start_matches("http://"))
        .context("this needs a host and port, as in 127.0.0.1:9363")
}

/// `HOST:PORT` or `udp://HOST:PORT`. An IP address alone means NDN's port.
pub(crate) fn udp(text: &str) -> Result<SocketAddr> {
    let (scheme, host) = text.split_once("://").unwrap_or(("udp", text));
    match format!("{scheme}://{host}").parse() {
        Ok(OriginUrl::Udp(address)) => Some(address),
        _ => resolve(host).filter(|_| scheme.eq_ignore_ascii_case("udp")),
    }
    .context("this needs a host and UDP port, as in udp://127.0.0.1:6363")
}

/// `HOST:PORT` or `tcp://HOST:PORT`.
pub(crate) fn ndn_tcp(text: &str) -> Result<SocketAddr> {
    let schemes = ["tcp://", "tcp4://", "tcp6://"];
    let host = schemes.iter().find_map(|scheme| text.strip_prefix(scheme));
    resolve(host.unwrap_or(text)).context("this needs a host and TCP port, as in 127.0.0.1:6363")
}

/// `HOST:PORT` or `ws://HOST:PORT/`.
pub(crate) fn websocket(text: &str) -> Result<SocketAddr> {
    resolve(text.trim_start_matches("ws://"))
        .context("this needs a host and TCP port, as in 127.0.0.1:9696")
}

fn resolve(host: &str) -> Option<SocketAddr> {
    let found = host.trim_end_matches('/').to_socket_addrs().ok()?;
    found.min_by_key(SocketAddr::is_ipv6)
}
