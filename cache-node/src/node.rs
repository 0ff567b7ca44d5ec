//! Starting, changing and stopping a node.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use cache_policy::PolicyKind;
use cache_policy::strategy::Strategy;
use cache_store::Store;
use cluster::{Config, ReplyMode, Size};
use ndn::Name;
use parking_lot::Mutex;

use crate::forwarder::{LaneState, Shards};
use crate::monitor::{self, Picture, Presence};
use crate::{Core, Counter, NDN_NAMESPACE, NameDemand};

/// The longest that a stopping node waits for pending requests.
const MAX_DRAIN: Duration = Duration::from_secs(5);
/// No member can have this name.
const PASS_THROUGH: &str = "(pass-through)";

/// A running node. Dropping it stops its threads at once; [`Node::shutdown`] is the gentle way.
pub struct Node {
    name: String,
    /// The router that this is the last resort of.
    stands_in_for: Option<String>,
    core: Arc<Core>,
    picture: Arc<Mutex<Picture>>,
    presence: Arc<Presence>,
    shards: Option<Shards>,
    monitor: Option<JoinHandle<()>>,
}

/// What a node's NDN server has counted.
#[derive(Clone, Debug, Default)]
pub struct NodeStats {
    /// Each counter's total, in the order of [`Counter::ALL`].
    pub counters: Vec<(Counter, u64)>,
    /// Requests that wait for an answer now.
    pub waiting: u64,
    /// Clients' requests, by shard.
    pub requests_by_shard: Vec<u64>,
    /// Whether its sockets run on `io_uring`.
    pub io_uring: bool,
    /// How its `af_xdp` is doing.
    pub af_xdp: LaneState,
}

impl NodeStats {
    /// One counter's total.
    pub fn get(&self, counter: Counter) -> u64 {
        self.counters
            .get(counter as usize)
            .map_or(0, |&(_, total)| total)
    }
}

impl Node {
    /// Opens the store of the node `name` and starts serving.
    pub fn start(config: Arc<Config>, name: &str) -> Result<Self> {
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
        Self::run(config, me, Some(store), None)
    }

    /// Starts a forwarder with no store beside the router `router`, for when no node is up.
    pub fn pass_through(config: &Config, router: &str) -> Result<Self> {
        Self::run(
            pass_through_config(config, router)?,
            0,
            None,
            Some(router.to_owned()),
        )
    }

    fn run(
        config: Arc<Config>,
        me: u16,
        store: Option<Store>,
        stands_in_for: Option<String>,
    ) -> Result<Self> {
        let name = config.node(me).name.clone();
        let is_alone = config.nodes.len() == 1 && config.routers.is_empty();
        let picture = Picture::new(config, me);
        let core = Arc::new(Core::new(store, picture.snapshot()));
        let presence = Arc::new(Presence::default());
        let needs_udp = !is_alone || !core.snapshot().origins.is_empty();
        let shards = needs_udp
            .then(|| Shards::start(&core, &presence))
            .transpose()?;
        let socket = shards.as_ref().map(Shards::socket).transpose()?;
        let picture = Arc::new(Mutex::new(picture));
        let monitor = thread::Builder::new().name("monitor".into()).spawn({
            let (core, picture, presence) = (core.clone(), picture.clone(), presence.clone());
            move || monitor::run(&core, &picture, &presence, socket.as_ref())
        })?;
        Ok(Self {
            name,
            stands_in_for,
            core,
            picture,
            presence,
            shards,
            monitor: Some(monitor),
        })
    }

    /// What its servers share.
    pub fn core(&self) -> &Arc<Core> {
        &self.core
    }

    /// Its UDP address. A lone node with only HTTP origins has none.
    pub fn address(&self) -> Option<SocketAddr> {
        self.shards.as_ref().map(|shards| shards.address)
    }

    /// Takes up another cluster file in one step, or refuses it and keeps the old one.
    pub fn apply(&self, config: Arc<Config>) -> Result<()> {
        let config = match &self.stands_in_for {
            Some(router) => pass_through_config(&config, router)?,
            None => config,
        };
        let mut picture = self.picture.lock();
        if *picture.config() == config {
            return Ok(());
        }
        picture
            .config()
            .check_reload(&config, &self.name)
            .map_err(anyhow::Error::msg)?;
        let me = config
            .node_id(&self.name)
            .context("it is no longer a node")?;
        picture.follow(config, me);
        let snapshot = picture.snapshot();
        let needs_udp = snapshot.config().nodes.len() > 1 || !snapshot.origins.is_empty();
        if needs_udp && self.shards.is_none() {
            tracing::warn!(
                "this node started alone and without NDN: restart it so that other members can reach it"
            );
        }
        self.core.publish(snapshot);
        Ok(())
    }

    /// Durably removes the Data with this name, or all under it. Blocks, and gives the number removed.
    pub fn purge(&self, name: &Name, as_prefix: bool) -> Result<u64> {
        let (name, _) = ndn::name::split_digest(name.as_bytes());
        Ok(self
            .core
            .purge(&[&[NDN_NAMESPACE], name].concat(), as_prefix)?)
    }

    /// The NDN server's counters.
    pub fn stats(&self) -> NodeStats {
        self.shards.as_ref().map(Shards::stats).unwrap_or_default()
    }

    /// The NDN names that clients asked for most, by the member that they asked.
    /// Each shard gives its `most` busiest.
    pub fn demand(&self, most: usize) -> Vec<NameDemand> {
        let demand = |shards: &Shards| shards.demand(&self.core.snapshot(), most);
        self.shards.as_ref().map(demand).unwrap_or_default()
    }

    /// Tells other members that it is stopping, serves until they have heard and nothing is
    /// pending, and flushes the store. Blocks for at most about five seconds.
    pub fn shutdown(&self) -> Result<()> {
        self.presence.stopping.store(true, Relaxed);
        let config = self.picture.lock().config().clone();
        let deadline = Instant::now() + MAX_DRAIN;
        if self.stands_in_for.is_none() && config.nodes.len() + config.routers.len() > 1 {
            thread::sleep((config.health.interval.0 * config.health.fall).min(MAX_DRAIN));
        }
        while self.stats().waiting > 0 && Instant::now() < deadline {
            thread::sleep(Duration::from_millis(10));
        }
        self.core
            .store()
            .map(Store::flush)
            .transpose()
            .context("cannot flush the store")?;
        Ok(())
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        self.presence.stopped.store(true, Relaxed);
        self.shards = None;
        if let Some(monitor) = self.monitor.take() {
            monitor.thread().unpark();
            let _ = monitor.join();
        }
    }
}

/// A cluster of the router and one node on a free port beside it.
fn pass_through_config(config: &Config, router: &str) -> Result<Arc<Config>> {
    let router = config
        .router(router)
        .with_context(|| format!("no router is named {router:?}"))?;
    let mut node = cluster::Node::new(
        PASS_THROUGH,
        SocketAddr::new(router.own_ip(), 0),
        "".into(),
        Size(0),
    );
    node.threads = Some(1);
    Ok(Arc::new(Config {
        seed: config.seed,
        reply: ReplyMode::ViaRouter,
        link_mtu: config.link_mtu,
        origins: config.origins.clone(),
        routers: vec![cluster::Router {
            address: router.address,
            ..cluster::Router::new(&router.name, &router.interface, router.listen)
        }],
        nodes: vec![node],
        ..Config::new(config.allow.clone())
    }))
}
