//! Accepts connections, within bounds, and opens a face for each.

use std::net::SocketAddr;
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context as _, Result};
use cluster::canonical;
use socket2::{SockRef, TcpKeepalive};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::ingress::Ingress;
use super::unix_socket::UnixSocket;
use super::{Context, bytes, locality, websocket};
use crate::congestion::THRESHOLD_BYTES;
use crate::counters::Counter;

/// Of each listener, so that remote clients cannot shut the Unix socket's out.
const MAX_FACES: usize = 1024;
const KEEPALIVE: Duration = Duration::from_secs(30);
/// After an error such as having no descriptor left.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, PartialEq)]
enum Protocol {
    Tcp,
    WebSocket,
}

impl Protocol {
    /// As NFD writes them: for the other end, and for this one.
    fn uris(self, peer: SocketAddr, own: SocketAddr) -> [String; 2] {
        let tcp = if peer.is_ipv4() { "tcp4" } else { "tcp6" };
        match self {
            Self::Tcp => [format!("{tcp}://{peer}"), format!("{tcp}://{own}")],
            Self::WebSocket => [format!("wsclient://{peer}"), format!("ws://{own}")],
        }
    }
}

pub(super) struct Listeners {
    unix: Option<UnixSocket>,
    tcp: Vec<(Protocol, SocketAddr, TcpListener)>,
}

impl Listeners {
    pub(super) fn bind(node: &cluster::Node) -> Result<Self> {
        let mut tcp = Vec::new();
        for (protocol, what, address) in [
            (Protocol::Tcp, "TCP", node.ndn_tcp),
            (Protocol::WebSocket, "WebSocket", node.ndn_websocket),
        ] {
            let Some(address) = address else { continue };
            let listener = bind_tcp(address)
                .with_context(|| format!("cannot listen for NDN over {what} on {address}"))?;
            tcp.push((protocol, listener.local_addr()?, listener));
        }
        let unix = node.ndn_socket.as_deref().map(|path| {
            UnixSocket::bind(path)
                .with_context(|| format!("cannot listen on the NDN socket {}", path.display()))
        });
        let unix = unix.transpose()?;
        Ok(Self { unix, tcp })
    }

    pub(super) fn uris(&self) -> Vec<String> {
        let tcp = self
            .tcp
            .iter()
            .map(|&(protocol, own, _)| protocol.uris(own, own)[1].clone());
        self.unix.iter().map(unix_uri).chain(tcp).collect()
    }

    pub(super) async fn run(self, context: Arc<Context>) {
        for (protocol, _, listener) in self.tcp {
            tokio::spawn(accept_tcp(context.clone(), listener, protocol));
        }
        if let Some(socket) = self.unix {
            accept_unix(&context, &socket).await;
        }
    }
}

fn unix_uri(socket: &UnixSocket) -> String {
    format!("unix://{}", socket.path.display())
}

fn bind_tcp(address: SocketAddr) -> std::io::Result<TcpListener> {
    let socket = if address.is_ipv4() {
        TcpSocket::new_v4()
    } else {
        TcpSocket::new_v6()
    }?;
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    socket.listen(MAX_FACES as u32)
}

fn take_place(context: &Context, places: &Arc<Semaphore>) -> Option<OwnedSemaphorePermit> {
    let refuse = |_: &_| context.applications.counters.count(Counter::TooManyFaces);
    places.clone().try_acquire_owned().inspect_err(refuse).ok()
}

async fn accept_unix(context: &Arc<Context>, socket: &UnixSocket) {
    let places = Arc::new(Semaphore::new(MAX_FACES));
    loop {
        let Ok((mut stream, _)) = socket.listener.accept().await else {
            tokio::time::sleep(ACCEPT_PAUSE).await;
            continue;
        };
        if let Some(place) = take_place(context, &places) {
            let uris = [format!("fd://{}", stream.as_raw_fd()), unix_uri(socket)];
            let ingress = Ingress::open(context, None, true, uris);
            tokio::spawn(async move {
                let (reader, writer) = stream.split();
                bytes::serve(ingress, reader, writer).await;
                drop(place);
            });
        }
    }
}

async fn accept_tcp(context: Arc<Context>, listener: TcpListener, protocol: Protocol) {
    let places = Arc::new(Semaphore::new(MAX_FACES));
    loop {
        let Ok((stream, peer)) = listener.accept().await else {
            tokio::time::sleep(ACCEPT_PAUSE).await;
            continue;
        };
        let peer = canonical(peer);
        if !peer.ip().is_loopback() && !context.core.snapshot().members.allows(peer.ip()) {
            context.applications.counters.count(Counter::NotAllowed);
        } else if let Some(place) = take_place(&context, &places) {
            let context = context.clone();
            tokio::spawn(async move {
                serve_tcp(&context, stream, peer, protocol).await;
                drop(place);
            });
        }
    }
}

async fn serve_tcp(
    context: &Arc<Context>,
    mut stream: TcpStream,
    peer: SocketAddr,
    protocol: Protocol,
) -> Option<()> {
    let (own, socket) = (canonical(stream.local_addr().ok()?), SockRef::from(&stream));
    socket.set_tcp_nodelay(true).ok()?;
    socket
        .set_tcp_keepalive(&TcpKeepalive::new().with_time(KEEPALIVE))
        .ok()?;
    // Or else the kernel would hide megabytes of the queue that congestion marks go by.
    socket.set_tcp_notsent_lowat(THRESHOLD_BYTES as u32).ok()?;
    let snapshot = context.core.snapshot();
    let unix = snapshot.config().node(snapshot.me()).ndn_socket.clone();
    drop(snapshot);
    let is_local = peer.ip().is_loopback() && {
        let is_local = move || locality::is_local_peer(peer, own, unix.as_deref());
        tokio::task::spawn_blocking(is_local).await.ok()?
    };
    let open =
        |is_local| Ingress::open(context, Some(peer.ip()), is_local, protocol.uris(peer, own));
    if protocol == Protocol::Tcp {
        let (reader, writer) = stream.split();
        bytes::serve(open(is_local), reader, writer).await;
    } else if let Some((socket, may_be_local)) = websocket::accept(stream).await {
        websocket::serve(open(is_local && may_be_local), socket).await;
    } else {
        context.applications.counters.count(Counter::Malformed);
    }
    Some(())
}
