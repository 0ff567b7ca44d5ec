//! Starting, changing and stopping a node.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use cache_policy::PolicyKind;
use cache_policy::strategy::Strategy;
use cache_store::{Store, now_ms};
use cluster::{Config, NodeId};
use cluster_secret::Secrets;
use parking_lot::Mutex;

use crate::core::Core;
use crate::invalidation::Threads;
use crate::membership::Membership;
use crate::monitor;

/// The longest that a stopping node waits for pending requests.
const MAX_DRAIN: Duration = Duration::from_secs(5);
const MAX_CATCH_UP: Duration = Duration::from_secs(2);

/// A node, less its servers. Open it, start those on its [`Core`], and then start its monitor.
/// Dropping it stops the monitor at once; [`Node::shutdown`] is the gentle way.
pub struct Node {
    name: String,
    core: Arc<Core>,
    membership: Arc<Mutex<Membership>>,
    monitor: Option<JoinHandle<()>>,
    invalidation_threads: Mutex<Option<Threads>>,
}

impl Node {
    /// Opens the store of the node `name`.
    pub fn open(config: Arc<Config>, name: &str, secrets: Secrets) -> Result<Self> {
        let me = config.node_id(name).with_context(|| {
            let names: Vec<_> = config
                .nodes
                .iter()
                .take(10)
                .map(|node| node.name.as_str())
                .collect();
            format!(
                "no node is named {name:?}; the file has {}",
                names.join(", ")
            )
        })?;
        let node = config.node(me);
        let evicts_itself =
            !Strategy::new(config.strategy, &config.params(), node.capacity.0).is_stateless();
        let policy = if evicts_itself {
            PolicyKind::Lru
        } else {
            config.policy
        };
        let options = cache_store::Options {
            capacity: node.capacity.0,
            policy,
            ..cache_store::Options::default()
        };
        let store = Store::open(&node.store, options)?;
        Ok(Self::new(config, me, Some(store), secrets))
    }

    /// The node `me`, which stores nothing and which no member probes.
    pub fn without_store(config: Arc<Config>, me: NodeId) -> Self {
        Self::new(config, me, None, Secrets::default())
    }

    fn new(config: Arc<Config>, me: NodeId, store: Option<Store>, secrets: Secrets) -> Self {
        let name = config.node(me).name.clone();
        let membership = Membership::new(config, me);
        Self {
            name,
            core: Arc::new(Core::new(store, membership.snapshot(), secrets)),
            membership: Arc::new(Mutex::new(membership)),
            monitor: None,
            invalidation_threads: Mutex::default(),
        }
    }

    /// Starts to follow the other nodes' health and invalidations. Messages leave by the socket of
    /// [`Core::sealer`], and whoever reads that gives what comes to [`Core::take_probe_answer`] and
    /// [`Core::invalidations`]. Blocks while it catches up, for at most two seconds.
    pub fn start_monitor(&mut self) -> Result<()> {
        let (core, membership) = (self.core.clone(), self.membership.clone());
        let run = move || monitor::run(&core, &membership);
        self.monitor = Some(thread::Builder::new().name("monitor".into()).spawn(run)?);
        if let Some(invalidations) = self.core.invalidations() {
            let sealer = Some(self.core.sealer().clone());
            *self.invalidation_threads.get_mut() = Some(Threads::start(invalidations, sealer)?);
            let deadline = Instant::now() + MAX_CATCH_UP;
            while !invalidations.trust().is_current(now_ms()) && Instant::now() < deadline {
                thread::sleep(Duration::from_millis(1));
            }
        }
        Ok(())
    }

    /// What its servers share.
    pub fn core(&self) -> &Arc<Core> {
        &self.core
    }

    /// Takes up another cluster file in one step, or refuses it and keeps the old one.
    pub fn apply(&self, config: Arc<Config>) -> Result<()> {
        let mut membership = self.membership.lock();
        if *membership.config() == config {
            return Ok(());
        }
        membership
            .config()
            .check_reload(&config, &self.name)
            .map_err(anyhow::Error::msg)?;
        let me = config
            .node_id(&self.name)
            .context("it is no longer a node")?;
        membership.follow(config, me);
        self.core.publish(membership.snapshot());
        Ok(())
    }

    /// Tells other members that it is stopping, waits until they have heard and its servers are
    /// no longer busy, and flushes the store. Blocks for at most about five seconds.
    pub fn shutdown(&self, is_busy: impl Fn() -> bool) -> Result<()> {
        self.core.lifecycle().stopping.store(true, Relaxed);
        let config = self.membership.lock().config().clone();
        let deadline = Instant::now() + MAX_DRAIN;
        if self.core.store().is_some() && config.nodes.len() + config.routers.len() > 1 {
            thread::sleep((config.health.interval.0 * config.health.fall).min(MAX_DRAIN));
        }
        while is_busy() && Instant::now() < deadline {
            thread::sleep(Duration::from_millis(10));
        }
        self.core
            .store()
            .map(Store::flush)
            .transpose()
            .context("cannot flush the store")?;
        Ok(())
    }

    /// Stops using the store, and tells the other nodes not to wait for this one. Call it last.
    pub fn leave(&self) {
        self.invalidation_threads.lock().take();
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        self.core.lifecycle().stopped.store(true, Relaxed);
        if let Some(monitor) = self.monitor.take() {
            monitor.thread().unpark();
            let _ = monitor.join();
        }
    }
}
