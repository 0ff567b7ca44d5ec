//! The cluster's one address for HTTP: what members need for it, and whether it takes connections.

use std::collections::BTreeSet;
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

use cluster::{Config, Node};
use datapath::is_local;

use super::{Findings, machine};

const MAX_ADDRESSES: usize = 64;
/// Each comes from a new port, so that they reach several nodes.
const CONNECTIONS: usize = 16;
/// Long enough for one SYN to be lost while a router steps down.
const PATIENCE: Duration = Duration::from_millis(2500);

pub(super) fn node(config: &Config, node: &Node, findings: &mut Findings) {
    let lacking = machine::lacking_for_xdp();
    if config.has_one_address() && !lacking.is_empty() {
        let (lacking, name) = (lacking.join(", "), &node.name);
        findings.warn(
            "privileges",
            format!("without {lacking}, {name} has its HTTP connections carried by routers"),
            "run it from hashroute-node@.service, which grants these",
        );
    }
}

/// Only a client's machine shows a filter that is close to the clients.
pub(super) fn connect(config: &Config, findings: &mut Findings) {
    let services = config.routers.iter().flat_map(cluster::Router::services);
    let addresses: BTreeSet<SocketAddr> = services.map(|(address, _)| address).collect();
    for address in addresses.into_iter().take(MAX_ADDRESSES) {
        let connect = |_| TcpStream::connect_timeout(&address, PATIENCE).map(drop);
        match (0..CONNECTIONS).try_for_each(connect) {
            Ok(()) if is_local(address.ip()) => findings.ok("http", format!("{address} takes connections; XDP meets only those of other machines")),
            Ok(()) => findings.ok("http", format!("{address} has taken {CONNECTIONS} connections")),
            Err(error) => findings.fail(
                "http",
                format!("a connection to {address} failed: {error}"),
                "start its router, and let TCP reach it; if nodes' replies from that address are filtered, set reply = \"via-router\"",
            ),
        }
    }
}
