//! Unix, TCP and WebSocket connections, all served by one thread.
//!
//! ```text
//! listen.rs ─▶ locality.rs ─▶ bytes.rs or websocket.rs ─▶ ingress.rs ─▶ a shard, or management
//!                                  ▲                                        │
//!                                  └──────── the connection's queue ◀───────┘
//! ```

mod announcer;
mod bytes;
mod ingress;
mod listen;
mod locality;
mod unix_socket;
mod websocket;

use std::sync::Arc;
use std::thread::{self, JoinHandle};

use anyhow::Result;
use cache_node::{Core, Published};
use tokio::sync::{Notify, Semaphore, oneshot};

use self::listen::Listeners;
use crate::applications::Applications;
use crate::routing::Routing;
use crate::shard_handle::ShardHandle;

/// Packets on their way to shards. Connections take turns for these, so that they neither shut each
/// other out nor fill the mailboxes that UDP needs too.
const MAX_IN_TRANSIT: usize = 1024;

/// What the thread's tasks share.
pub(crate) struct Context {
    pub(crate) core: Arc<Core>,
    pub(crate) routing: Arc<Published<Routing>>,
    pub(crate) shards: Arc<[ShardHandle]>,
    pub(crate) applications: Arc<Applications>,
    /// The URIs that it listens at.
    pub(crate) channels: Vec<String>,
    pub(crate) started_ms: u64,
    pub(crate) routes_changed: Notify,
    in_transit: Arc<Semaphore>,
}

/// The running thread. Dropping this closes every connection.
pub(crate) struct Streams {
    stop: Option<oneshot::Sender<()>>,
    thread: Option<JoinHandle<()>>,
}

impl Streams {
    /// Listens where the node's table says.
    pub(crate) fn start(
        core: &Arc<Core>,
        routing: &Arc<Published<Routing>>,
        shards: &Arc<[ShardHandle]>,
        applications: &Arc<Applications>,
    ) -> Result<Self> {
        let runtime = tokio::runtime::Builder::new_current_thread()
            .max_blocking_threads(2)
            .enable_all()
            .build()?;
        let snapshot = core.snapshot();
        let listeners = {
            let _entered = runtime.enter();
            Listeners::bind(snapshot.config().node(snapshot.me()))?
        };
        let context = Arc::new(Context {
            core: core.clone(),
            routing: routing.clone(),
            shards: shards.clone(),
            applications: applications.clone(),
            channels: listeners.uris(),
            started_ms: cache_store::now_ms(),
            routes_changed: Notify::new(),
            in_transit: Arc::new(Semaphore::new(MAX_IN_TRANSIT)),
        });
        for address in &context.channels {
            tracing::info!(address, "listening for NDN applications");
        }
        runtime.spawn(listeners.run(context.clone()));
        runtime.spawn(announcer::run(context));
        let (stop, stopped) = oneshot::channel();
        let run = move || _ = runtime.block_on(stopped);
        Ok(Self {
            stop: Some(stop),
            thread: Some(thread::Builder::new().name("streams".into()).spawn(run)?),
        })
    }
}

impl Drop for Streams {
    fn drop(&mut self) {
        self.stop.take();
        let _ = self.thread.take().map(JoinHandle::join);
    }
}
