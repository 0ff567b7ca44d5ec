//! Starting, changing and stopping the HTTP server of a node.

use std::collections::HashMap;
use std::net::TcpListener;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::Result;
use cache_node::Core;
use cluster::Config;
use parking_lot::Mutex;
use tokio::sync::{mpsc, watch};
use tokio::task::{LocalSet, spawn_blocking};

use crate::Counter;
use crate::access_log::{self, Log};
use crate::counters::Tally;
use crate::read::{Port, listen};
use crate::setup::Setup;
use crate::shared::Shared;
use crate::store::hot_files;
use crate::worker::Worker;

/// The longest that a stopping server waits for responses under way.
const MAX_DRAIN: Duration = Duration::from_secs(5);
/// Connections that may wait for their thread to take them.
const HANDOFF_QUEUE: usize = 64;
const CERTIFICATE_CHECK: Duration = Duration::from_secs(2);

/// A running HTTP server. Dropping it closes all connections; [`Server::shutdown`] is the gentle way.
pub struct Server {
    shared: Arc<Shared>,
    tallies: Vec<Arc<Tally>>,
    stop: watch::Sender<Option<Instant>>,
    threads: Mutex<Vec<JoinHandle<()>>>,
}

/// What a server has counted.
#[derive(Clone, Debug, Default)]
pub struct Stats {
    /// Each counter's total, in the order of [`Counter::ALL`].
    pub counters: Vec<(Counter, u64)>,
    /// The connections that are open now, from clients and from members.
    pub connections: u64,
}

impl Stats {
    /// One counter's total.
    pub fn get(&self, counter: Counter) -> u64 {
        self.counters.get(counter as usize).map_or(0, |pair| pair.1)
    }
}

impl Server {
    /// Serves the HTTP origins of the node's cluster file, from the node's store. A node that
    /// `is_member` of a cluster listens for the others too. `steered` has the connections to
    /// routers' `http` and `https`.
    pub fn start(
        core: Arc<Core>,
        is_member: bool,
        steered: Option<[TcpListener; 2]>,
    ) -> Result<Self> {
        let shared = Arc::new(Shared::new(core)?);
        let setup = shared.setup.get();
        let ports = [
            (Port::Http, setup.node.http),
            (Port::Https, setup.node.https),
            (Port::Members, is_member.then_some(setup.node.listen)),
        ];
        let mut listeners: Vec<_> = [Port::Http, Port::Https]
            .into_iter()
            .zip(steered.into_iter().flatten())
            .collect();
        for (port, address) in ports {
            if let Some(listener) = address.map(listen::bind).transpose()? {
                let (address, scheme) = (
                    listener.local_addr()?,
                    if port == Port::Https { "https" } else { "http" },
                );
                if port != Port::Members {
                    tracing::info!("listening on {scheme}://{address}");
                }
                listeners.push((port, listener));
            }
        }
        let room = listen::room_for_connections();
        if room < setup.config.http.max_connections as usize {
            tracing::info!("the limit on open files leaves room for {room} HTTP connections");
        }
        let mut server = Self {
            shared,
            tallies: Vec::new(),
            stop: watch::Sender::new(None),
            threads: Mutex::default(),
        };
        server.start_threads(listeners, room)?;
        Ok(server)
    }

    fn start_threads(
        &mut self,
        mut listeners: Vec<(Port, TcpListener)>,
        room: usize,
    ) -> Result<()> {
        let (log, batches) = access_log::channel();
        let writer = thread::Builder::new().name("http-log".into());
        let writer = writer.spawn(|| access_log::write_batches(batches))?;
        self.threads.get_mut().push(writer);
        let (senders, receivers): (Vec<_>, Vec<_>) = (0..self.shared.threads)
            .map(|_| mpsc::channel(HANDOFF_QUEUE))
            .unzip();
        for (index, accepted) in receivers.into_iter().enumerate() {
            let runtime = tokio::runtime::Builder::new_current_thread()
                .enable_all()
                .build()?;
            let (shared, tally, log) = (self.shared.clone(), Arc::<Tally>::default(), log.clone());
            self.tallies.push(tally.clone());
            // The first thread accepts for all.
            let (listeners, senders) = (std::mem::take(&mut listeners), senders.clone());
            let stop = self.stop.subscribe();
            let run = move || {
                let tasks = LocalSet::new();
                for (port, listener) in listeners {
                    tasks.spawn_local(listen::accept(
                        listener,
                        port,
                        senders.clone(),
                        stop.clone(),
                    ));
                }
                if index == 0 {
                    tasks.spawn_local(follow_certificates(shared.clone()));
                    tasks.spawn_local(age_hot_files(shared.clone()));
                }
                let worker = Worker::new(shared, tally, Log::new(log));
                tasks.block_on(
                    &runtime,
                    listen::serve(
                        worker.clone(),
                        room,
                        (senders[index].clone(), accepted),
                        stop,
                    ),
                );
                drop(tasks);
                worker.flush();
                runtime.shutdown_background();
            };
            let thread = thread::Builder::new()
                .name(format!("http-{index}"))
                .spawn(run)?;
            self.threads.get_mut().push(thread);
        }
        Ok(())
    }

    /// Takes up another cluster file together with the node, which `apply_to_node` gives it to.
    /// If either refuses it, neither changes.
    pub fn apply(
        &self,
        config: Arc<Config>,
        apply_to_node: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        let setup = self.shared.load(config)?;
        apply_to_node()?;
        self.shared.install(setup, None);
        Ok(())
    }

    /// Its counters.
    pub fn stats(&self) -> Stats {
        let total = |counter| match counter {
            Counter::Invalidated => self.shared.storage.invalidations.removed(),
            _ => (self.tallies.iter().map(|tally| tally.counters.get(counter))).sum(),
        };
        Stats {
            counters: Counter::ALL
                .iter()
                .map(|&counter| (counter, total(counter)))
                .collect(),
            connections: self.tallies.iter().map(|tally| tally.connections()).sum(),
        }
    }

    /// The URLs that clients asked for most: each with its requests and its size in bytes.
    /// Each thread gives its `most` busiest.
    pub fn demand(&self, most: usize) -> Vec<(String, u64, u64)> {
        let mut all = HashMap::<String, (u64, u64)>::new();
        for tally in &self.tallies {
            for (url, requests, bytes) in tally.demand.lock().busiest(most) {
                let sum = all.entry(String::from_utf8_lossy(url).into()).or_default();
                *sum = (sum.0 + requests, sum.1.max(bytes));
            }
        }
        let rows = all
            .into_iter()
            .map(|(url, (requests, bytes))| (url, requests, bytes));
        rows.collect()
    }

    /// Stops accepting, and blocks for at most five seconds while responses under way are finished.
    pub fn shutdown(&self) {
        self.stop_by(Instant::now() + MAX_DRAIN);
    }

    fn stop_by(&self, deadline: Instant) {
        self.stop.send_replace(Some(deadline));
        for thread in self.threads.lock().drain(..).rev() {
            let _ = thread.join();
        }
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.stop_by(Instant::now());
    }
}

async fn age_hot_files(shared: Arc<Shared>) {
    loop {
        tokio::time::sleep(hot_files::PERIOD).await;
        let shared = shared.clone();
        let _ = spawn_blocking(move || shared.hot_files.age()).await;
    }
}

/// Takes up renewed certificates. Until both files of a pair are in place, the old pair stays.
async fn follow_certificates(shared: Arc<Shared>) {
    loop {
        tokio::time::sleep(CERTIFICATE_CHECK).await;
        let setup = shared.setup.get();
        if setup.to_clients.is_none() {
            continue;
        }
        let renew = spawn_blocking({
            let setup = setup.clone();
            move || {
                setup.is_outdated().then(|| {
                    Setup::load(
                        setup.config.clone(),
                        &setup.node.name,
                        setup.secrets.clone(),
                    )
                })
            }
        });
        match renew.await {
            Ok(Some(Ok(renewed))) => shared.install(renewed, Some(&setup)),
            Ok(Some(Err(error))) => tracing::warn!("the old certificates stay in use: {error:#}"),
            _ => {}
        }
    }
}
