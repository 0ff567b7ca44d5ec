//! Starts a thread for each shard, adds up their counts, and stops them.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};

use anyhow::{Context, Result};
use cache_node::{Core, Demand, Latest, Published};
use parking_lot::Mutex;

use super::event_loop;
use crate::applications::Applications;
use crate::audit::xsk_guard::{self, XskGuard};
use crate::counters::Counter;
use crate::routing::Routing;
use crate::shard_handle::{ShardHandle, Shards};
use crate::stats::{Stats, XskState};
use crate::stream::Streams;
use crate::transport::{self, Sockets, Transport};

/// The running shards. Dropping this stops them.
pub(crate) struct Pool {
    address: SocketAddr,
    shards: Arc<[ShardHandle]>,
    applications: Arc<Applications>,
    streams: Mutex<Option<Streams>>,
    is_stopped: Arc<AtomicBool>,
    xsk_state: Arc<Mutex<XskState>>,
    threads: Vec<JoinHandle<()>>,
}

impl Pool {
    pub(crate) fn start(core: &Arc<Core>, routing: &Arc<Published<Routing>>) -> Result<Self> {
        let snapshot = core.snapshot();
        let node = snapshot.config().node(snapshot.me());
        let count = node.threads.map_or_else(
            || thread::available_parallelism().map_or(1, usize::from),
            usize::from,
        );
        let listeners = transport::listeners(node.listen, count)
            .with_context(|| format!("cannot listen on UDP {}", node.listen))?;
        core.sealer().attach(listeners[0].try_clone()?);
        let mut pool = Self {
            address: listeners[0].local_addr()?,
            shards: (0..count)
                .map(|_| ShardHandle::new())
                .collect::<nix::Result<_>>()?,
            applications: Arc::default(),
            streams: Mutex::default(),
            is_stopped: Arc::default(),
            xsk_state: Arc::default(),
            threads: Vec::new(),
        };
        let refuse = |state: &Mutex<XskState>, error: &_| state.lock().refuse(error);
        let group = node.af_xdp.as_deref().and_then(|interface| {
            let group = xsk_guard::attach(snapshot.config(), interface, pool.address);
            group
                .inspect_err(|error| refuse(&pool.xsk_state, error))
                .ok()
                .map(Arc::new)
        });
        let (starting, all_started) = mpsc::channel::<()>();
        for (own_index, listener) in listeners.into_iter().enumerate() {
            let sockets = Sockets::new(listener)?;
            let shards = Shards {
                all: pool.shards.clone(),
                own_index,
            };
            let (core, routing, starting) = (core.clone(), routing.clone(), starting.clone());
            let (group, state) = (group.clone(), pool.xsk_state.clone());
            let applications = pool.applications.clone();
            pool.spawn(format!("ndn-{own_index}"), move |is_stopped| {
                let xsks = group.as_ref().map(|group| group.open(own_index, count));
                let xsks =
                    xsks.and_then(|xsks| xsks.inspect_err(|error| refuse(&state, error)).ok()?);
                let reply_paths = routing.get().reply_paths.clone();
                let transport = Transport::new(sockets, xsks, reply_paths, core.sealer().clone());
                let routing = Latest::new(routing);
                event_loop::run(
                    &core,
                    routing,
                    &shards,
                    &applications,
                    transport,
                    is_stopped,
                    || {
                        drop(starting);
                    },
                );
            })?;
        }
        drop(starting);
        let _ = all_started.recv();
        if let Some(group) = group {
            let guard = XskGuard::new(group, pool.shards.clone(), pool.xsk_state.clone());
            pool.spawn("af-xdp".into(), move |is_stopped| guard.run(is_stopped))?;
        }
        if node.has_stream_faces() {
            let (shards, applications) = (&pool.shards, &pool.applications);
            *pool.streams.lock() = Some(Streams::start(core, routing, shards, applications)?);
        }
        Ok(pool)
    }

    fn spawn(
        &mut self,
        name: String,
        run: impl FnOnce(&AtomicBool) + Send + 'static,
    ) -> Result<()> {
        let (thread, is_stopped) = (thread::Builder::new().name(name), self.is_stopped.clone());
        self.threads.push(thread.spawn(move || run(&is_stopped))?);
        Ok(())
    }

    pub(crate) fn address(&self) -> SocketAddr {
        self.address
    }

    pub(crate) fn stats(&self) -> Stats {
        let counters = || self.shards.iter().map(|shard| &shard.counters);
        let by_shard = |counter| counters().map(move |counters| counters.get(counter));
        let of_streams = &self.applications.counters;
        Stats {
            counters: Counter::ALL
                .iter()
                .map(|&counter| {
                    (
                        counter,
                        by_shard(counter).sum::<u64>() + of_streams.get(counter),
                    )
                })
                .collect(),
            waiting: counters()
                .map(|counters| counters.waiting.load(Relaxed))
                .sum(),
            requests_by_shard: by_shard(Counter::Requests).collect(),
            io_uring: self.shards.iter().all(|shard| shard.io_uring.load(Relaxed)),
            af_xdp: self.xsk_state.lock().clone(),
        }
    }

    pub(crate) fn close_streams(&self) {
        self.streams.lock().take();
    }

    pub(crate) fn applications(&self) -> &Applications {
        &self.applications
    }

    pub(crate) fn demands(&self) -> impl Iterator<Item = &Mutex<Demand>> {
        self.shards.iter().map(|shard| &*shard.demand)
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        self.close_streams();
        self.is_stopped.store(true, Relaxed);
        self.shards.iter().for_each(|shard| shard.mailbox.wake());
        for thread in self.threads.drain(..) {
            thread.thread().unpark();
            let _ = thread.join();
        }
    }
}
