//! Accepts the connections that the kernel does not steer, and copies their bytes to and from nodes.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use anyhow::{Context, Result};
use cluster::Router;
use nix::sys::resource::{Resource, getrlimit};
use proxy_header::ProxiedAddress;
use socket2::{Domain, SockRef, Socket, TcpKeepalive, Type};
use tokio::io::{AsyncWriteExt, BufReader, copy_buf};
use tokio::net::tcp::{ReadHalf, WriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::Runtime;
use tokio::time::{sleep, timeout};

use super::introduction;
use crate::slow_path::SlowPath;

const MAX_THREADS: usize = 4;
const BACKLOG: i32 = 4096;
const ACCEPT_PAUSE: Duration = Duration::from_millis(50);
/// The buffer of each connection toward its client, and toward its node.
const BUFFER_BYTES: [usize; 2] = [64 << 10, 8 << 10];
/// How long it reads on after a node's last byte, lest unread bytes reset the client's connection.
const LINGER: Duration = Duration::from_secs(2);
/// Descriptors that are left for the rest of the router.
const RESERVED_DESCRIPTORS: u64 = 256;

/// The connections that a router's process has carried.
#[derive(Clone, Copy, Debug, Default)]
pub struct CarrierStats {
    /// Those that are open now.
    pub open: u64,
    /// Those that a node has taken.
    pub carried: u64,
    /// Those that were closed because too many were open.
    pub overloaded: u64,
    /// Those that no node has taken.
    pub no_node: u64,
}

#[derive(Default)]
struct Counts {
    open: AtomicU64,
    /// Those of them from other machines, whose packets XDP may meet.
    remote: AtomicU64,
    carried: AtomicU64,
    overloaded: AtomicU64,
    no_node: AtomicU64,
}

/// Dropping it closes its connections.
pub(super) struct Carrier {
    counts: Arc<Counts>,
    _runtime: Runtime,
}

impl Carrier {
    pub(super) fn start(slow_path: &Arc<SlowPath>, router: &Router) -> Result<Self> {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let runtime = tokio::runtime::Builder::new_multi_thread()
            .worker_threads(cores.min(MAX_THREADS))
            .thread_name("carrier")
            .enable_all()
            .build()?;
        let counts = Arc::<Counts>::default();
        let room = descriptor_limit().saturating_sub(RESERVED_DESCRIPTORS) / 2;
        for (address, is_tls) in router.services() {
            let _inside = runtime.enter();
            let listener =
                bind(address).with_context(|| format!("cannot listen for HTTP on {address}"))?;
            runtime.spawn(accept(
                listener,
                is_tls,
                room,
                slow_path.clone(),
                counts.clone(),
            ));
            tracing::info!(
                "listening on {}://{address}",
                if is_tls { "https" } else { "http" }
            );
        }
        Ok(Self {
            counts,
            _runtime: runtime,
        })
    }

    pub(super) fn has_remote_clients(&self) -> bool {
        self.counts.remote.load(Relaxed) > 0
    }

    pub(super) fn stats(&self) -> CarrierStats {
        CarrierStats {
            open: self.counts.open.load(Relaxed),
            carried: self.counts.carried.load(Relaxed),
            overloaded: self.counts.overloaded.load(Relaxed),
            no_node: self.counts.no_node.load(Relaxed),
        }
    }
}

fn descriptor_limit() -> u64 {
    getrlimit(Resource::RLIMIT_NOFILE).map_or(0, |(soft, _)| soft)
}

fn bind(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    // The machine may be yet to be given the address. It is one flag in both versions of IP.
    socket.set_freebind_v4(true)?;
    socket.set_reuse_address(true)?;
    socket.set_tcp_nodelay(true)?;
    socket.set_nonblocking(true)?;
    socket.bind(&address.into())?;
    socket.listen(BACKLOG)?;
    TcpListener::from_std(socket.into())
}

async fn accept(
    listener: TcpListener,
    is_tls: bool,
    room: u64,
    slow_path: Arc<SlowPath>,
    counts: Arc<Counts>,
) {
    loop {
        let accepted = listener.accept().await;
        let ends = |(client, from): (TcpStream, _)| {
            Ok((ProxiedAddress::stream(from, client.local_addr()?), client))
        };
        let (ends, mut client) = match accepted.and_then(ends) {
            Ok(accepted) => accepted,
            Err(error) => {
                tracing::warn!("cannot accept an HTTP connection: {error}");
                sleep(ACCEPT_PAUSE).await;
                continue;
            }
        };
        let steering = slow_path.steering.lock().clone();
        let config = steering.routes.config();
        // The nodes close what is idle, so it takes as many as all of them do.
        let most = u64::from(config.http.max_connections) * config.nodes.len() as u64;
        if counts.open.load(Relaxed) >= most.min(room) {
            counts.overloaded.fetch_add(1, Relaxed);
            reset(&client);
            continue;
        }
        let (counts, remote) = (
            counts.clone(),
            u64::from(ends.source.ip() != ends.destination.ip()),
        );
        let secrets = slow_path.sealer.secrets().clone();
        counts.open.fetch_add(1, Relaxed);
        counts.remote.fetch_add(remote, Relaxed);
        tokio::spawn(async move {
            let patience = steering.routes.config().http.client_timeout.0;
            let node = introduction::connect(&steering, &secrets, ends, is_tls).await;
            drop(steering);
            if let Some(mut node) = node {
                counts.carried.fetch_add(1, Relaxed);
                if carry(&mut client, &mut node, patience).await.is_err() {
                    // Or a body that has broken off could pass for a whole one.
                    reset(&client);
                    reset(&node);
                }
            } else {
                counts.no_node.fetch_add(1, Relaxed);
                reset(&client);
            }
            counts.open.fetch_sub(1, Relaxed);
            counts.remote.fetch_sub(remote, Relaxed);
        });
    }
}

/// Has the connection end with a reset once it is dropped.
fn reset(stream: &TcpStream) {
    let _ = SockRef::from(stream).set_linger(Some(Duration::ZERO));
}

/// The node keeps the timeouts. Those here end a connection whose other end has vanished.
async fn carry(client: &mut TcpStream, node: &mut TcpStream, patience: Duration) -> io::Result<()> {
    SockRef::from(&*client).set_tcp_user_timeout(Some(patience))?;
    SockRef::from(&*node).set_tcp_keepalive(&TcpKeepalive::new().with_time(patience))?;
    let ((from_client, to_client), (from_node, to_node)) = (client.split(), node.split());
    let down = copy(from_node, to_client, BUFFER_BYTES[0]);
    let up = copy(from_client, to_node, BUFFER_BYTES[1]);
    tokio::pin!(down, up);
    tokio::select! {
        outcome = &mut down => {
            outcome?;
            let _ = timeout(LINGER, up).await;
            Ok(())
        }
        outcome = &mut up => {
            // A node that has stopped reading may still have answered.
            if outcome.is_err() {
                return timeout(LINGER, down).await?;
            }
            down.await
        }
    }
}

/// Passes the end on too.
async fn copy(from: ReadHalf<'_>, mut to: WriteHalf<'_>, buffer_bytes: usize) -> io::Result<()> {
    copy_buf(&mut BufReader::with_capacity(buffer_bytes, from), &mut to).await?;
    to.shutdown().await
}
