//! Accepts connections, deals them out to the threads, and runs each thread's share.

use std::cell::OnceCell;
use std::io::Write;
use std::net::{self, SocketAddr};
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use cache_node::Snapshot;
use nix::sys::resource::{Resource, getrlimit};
use socket2::{Domain, Type};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{mpsc, watch};
use tokio::time::{MissedTickBehavior, interval, sleep};

use super::activity::Activity;
use super::connection;
use super::peer::{Accepted, Peer, Port};
use super::socket::Socket;
use super::table::{TICK, Table};
use crate::Counter;
use crate::proxied::Client;
use crate::worker::Worker;

const BACKLOG: i32 = 4096;
/// Descriptors that are left for the store, the hot files, the admin API and NDN.
const RESERVED_DESCRIPTORS: u64 = 384;
const ACCEPT_PAUSE: Duration = Duration::from_millis(50);

/// Holds the time by which to have stopped, once there is one.
pub(crate) type Stop = watch::Receiver<Option<Instant>>;

pub(crate) fn bind(address: SocketAddr) -> Result<net::TcpListener> {
    let bind = || {
        let socket = socket2::Socket::new(Domain::for_address(address), Type::STREAM, None)?;
        socket.set_reuse_address(true)?;
        // Accepted sockets inherit this.
        socket.set_tcp_nodelay(true)?;
        socket.set_nonblocking(true)?;
        socket.bind(&address.into())?;
        socket.listen(BACKLOG)?;
        std::io::Result::Ok(socket.into())
    };
    bind().with_context(|| format!("cannot listen for HTTP on {address}"))
}

/// The connections that the limit on descriptors has room for. Each may need another upstream, and
/// members may bring as many again.
pub(crate) fn room_for_connections() -> usize {
    let limit = getrlimit(Resource::RLIMIT_NOFILE).map_or(1024, |(soft, _)| soft);
    (limit.saturating_sub(RESERVED_DESCRIPTORS) / 3) as usize
}

/// Hands each connection to the next thread, until the server stops.
pub(crate) async fn accept(
    listener: net::TcpListener,
    port: Port,
    threads: Vec<mpsc::Sender<Accepted>>,
    mut stop: Stop,
) -> std::io::Result<()> {
    let listener = TcpListener::from_std(listener)?;
    for thread in threads.iter().cycle() {
        let accepted = tokio::select! {
            accepted = listener.accept() => accepted,
            _ = stop.wait_for(Option::is_some) => break,
        };
        match accepted.and_then(|(stream, from)| Ok((stream.into_std()?, from))) {
            Ok((stream, from)) => _ = thread.send((stream, from.ip().to_canonical(), port)).await,
            Err(error) => {
                tracing::warn!(target: "cache_http::front::listen", "cannot accept an HTTP connection: {error}");
                sleep(ACCEPT_PAUSE).await;
            }
        }
    }
    Ok(())
}

/// One thread's connections. Members have a table of their own, which no flood of clients fills.
struct Connections {
    worker: Rc<Worker>,
    room: usize,
    /// Takes a connection back, as a client's, once a router has named that.
    own_queue: mpsc::Sender<Accepted>,
    /// As of the last tick.
    snapshot: Arc<Snapshot>,
    clients: Table,
    members: Table,
}

/// Serves the connections that come to this thread, until the server has stopped.
pub(crate) async fn serve(
    worker: Rc<Worker>,
    room: usize,
    (own_queue, mut accepted): (mpsc::Sender<Accepted>, mpsc::Receiver<Accepted>),
    mut stop: Stop,
) {
    let mut all = Connections {
        snapshot: worker.snapshot(),
        worker,
        room,
        own_queue,
        clients: Table::default(),
        members: Table::default(),
    };
    let mut ticks = interval(TICK);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    loop {
        tokio::select! {
            Some(connection) = accepted.recv() => all.admit(connection),
            _ = ticks.tick() => all.tick(),
            Ok(()) = stop.changed() => {}
        }
        all.worker
            .tally
            .counters
            .connections
            .store(all.len() as u64, Relaxed);
        if let Some(deadline) = *stop.borrow() {
            all.clients.close_idle();
            all.members.close_idle();
            if all.len() == 0 || Instant::now() >= deadline {
                return;
            }
        }
    }
}

impl Connections {
    fn len(&self) -> usize {
        self.clients.len() + self.members.len()
    }

    fn tick(&mut self) {
        let (worker, upstream) = (&self.worker, self.worker.upstream());
        let settings = &upstream.setup.config.http;
        let closed = self.clients.tick(settings) + self.members.tick(settings);
        upstream.close_idle();
        let snapshot = worker.snapshot();
        let before = std::mem::replace(&mut self.snapshot, snapshot.clone());
        if !snapshot.has_config_of(&before) {
            worker
                .tally
                .counters
                .add(Counter::NotAllowed, self.clients.close_refused());
            worker
                .tally
                .counters
                .add(Counter::NotAMember, self.members.close_refused());
        }
        (worker.tally.counters).add(Counter::NotAMember, self.members.close_unproven());
        worker.tally.counters.add(Counter::TimedOut, closed);
        worker.flush();
    }

    fn admit(&mut self, (mut stream, address, port): Accepted) {
        let (worker, snapshot) = (&self.worker, self.worker.snapshot());
        let setup = &worker.upstream().setup;
        let most = setup.config.http.max_connections as usize;
        let limit = most.min(self.room).div_ceil(worker.shared.threads);
        let table = match port {
            Port::Members => &mut self.members,
            _ => &mut self.clients,
        };
        let mut refuse = |reason, status: &str| {
            worker.count(reason);
            if port == Port::Http {
                let head =
                    format!("HTTP/1.1 {status}\r\nContent-Length: 0\r\nConnection: close\r\n\r\n");
                let _ = stream.write(head.as_bytes());
            }
        };
        if let Some(reason) = port.refusal(address, &snapshot, setup) {
            return refuse(reason, "403 Forbidden");
        }
        worker
            .tally
            .counters
            .add(Counter::Displaced, table.make_room(limit));
        if table.len() >= limit {
            return refuse(Counter::Overloaded, "503 Service Unavailable");
        }
        let Ok(stream) = TcpStream::from_std(stream) else {
            return worker.count(Counter::Overloaded);
        };
        let activity = Rc::new(Activity::default());
        let socket = Socket::new(stream, activity.clone());
        let peer = Rc::new(Peer {
            worker: worker.clone(),
            port,
            address,
            source: Client::direct(address, port == Port::Https).into(),
            activity,
            proof: OnceCell::new(),
        });
        let task = if port == Port::Members {
            let (peer, queue) = (peer.clone(), self.own_queue.clone());
            tokio::task::spawn_local(async move {
                if let Some(carried) = connection::serve_member(peer, socket).await {
                    let _ = queue.send(carried).await;
                }
            })
        } else {
            tokio::task::spawn_local(connection::serve(peer.clone(), socket))
        };
        table.add(peer, task.abort_handle());
    }
}
