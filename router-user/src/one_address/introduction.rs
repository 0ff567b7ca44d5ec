//! Opens the connection to a node over which a client's is carried.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use cluster_secret::{Secrets, Service};
use nix::sys::socket::{setsockopt, sockopt};
use proxy_header::{ProxiedAddress, ProxyHeader, SslInfo, Tlv};
use router_common::hash::mix;
use router_common::tcp::Flow;
use router_common::tunnel::CARRIED_TAKEN;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpSocket, TcpStream};
use tokio::time::timeout;
use tokio_rustls::TlsConnector;

use crate::steering::Steering;

/// The nodes that a connection is offered to, and the time that each has to accept it.
const ATTEMPTS: usize = 3;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
/// The draws among the nodes by which those are found.
const DRAWS: usize = 16;

/// Connects to the node that the kernel would pick, or else to another, and names the client to it.
pub(super) async fn connect(
    steering: &Steering,
    secrets: &Secrets,
    ends: ProxiedAddress,
    is_tls: bool,
) -> Option<TcpStream> {
    let (config, mut tried) = (steering.routes.config(), Vec::new());
    let first = Flow::new(ends.source, ends.destination).hash(config.seed);
    let tls = Tlv::Ssl(SslInfo::new(is_tls, false, false, 0));
    let mut header = Vec::new();
    ProxyHeader::with_tlvs(Some(ends), [tls])
        .encode_v2(&mut header)
        .ok()?;
    for hash in std::iter::successors(Some(first), |&hash| Some(mix(hash))).take(DRAWS) {
        let node = steering.node_for(hash)?;
        if tried.contains(&node) || tried.len() == ATTEMPTS {
            continue;
        }
        tried.push(node);
        let attempt = introduce(steering, secrets, config.node(node).listen, &header);
        if let Ok(Ok(stream)) = timeout(CONNECT_TIMEOUT, attempt).await {
            return Some(stream);
        }
    }
    None
}

/// With a secret the header goes inside TLS, which then ends: the client's bytes need no more cover
/// here than they have had on their way to the router.
async fn introduce(
    steering: &Steering,
    secrets: &Secrets,
    node: SocketAddr,
    header: &[u8],
) -> io::Result<TcpStream> {
    let socket = if node.is_ipv4() {
        TcpSocket::new_v4()
    } else {
        TcpSocket::new_v6()
    }?;
    // So that the ports of the router's address are not shared among all the nodes.
    setsockopt(&socket, sockopt::IpBindAddressNoPort, &true)?;
    socket.bind((steering.router.own_ip(), 0).into())?;
    let mut stream = socket.connect(node).await?;
    stream.set_nodelay(true)?;
    let tls = secrets.keyring().tls_client(Service::Node(node));
    if let Some(tls) = tls {
        let mut proven = TlsConnector::from(tls)
            .connect(node.ip().into(), &mut stream)
            .await?;
        proven.write_all(header).await?;
        proven.flush().await?;
    } else {
        stream.write_all(header).await?;
    }
    let is_taken = stream.read_u8().await? == CARRIED_TAKEN;
    is_taken
        .then_some(stream)
        .ok_or(io::ErrorKind::PermissionDenied.into())
}
