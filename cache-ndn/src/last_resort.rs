//! A forwarder with no store beside a router, for when no node is up.

use std::net::SocketAddr;
use std::sync::Arc;

use anyhow::{Context, Result};
use cache_node::Node;
use cluster::{Config, ReplyMode, Size};

use crate::server::Server;

/// No member can have this name.
const PASS_THROUGH: &str = "(pass-through)";

/// It answers the router as a node does, from the origins.
pub struct LastResort {
    router: String,
    node: Node,
    server: Server,
}

impl LastResort {
    /// Starts it beside the router with this name.
    pub fn start(config: &Config, router: &str) -> Result<Self> {
        let mut node = Node::without_store(own_config(config, router)?, 0);
        let server = Server::start(node.core().clone())?;
        node.start_monitor()?;
        let router = router.to_owned();
        Ok(Self {
            router,
            node,
            server,
        })
    }

    /// Its server.
    pub fn server(&self) -> &Server {
        &self.server
    }

    /// Takes up another cluster file in one step, or refuses it and keeps the old one.
    pub fn apply(&self, config: &Config) -> Result<()> {
        self.node.apply(own_config(config, &self.router)?)
    }

    /// Waits for the pending requests, for at most five seconds.
    pub fn shutdown(&self) -> Result<()> {
        self.node.shutdown(|| self.server.is_busy())
    }
}

/// A cluster of the router and one node on a free port beside it.
fn own_config(config: &Config, router: &str) -> Result<Arc<Config>> {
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
            ndn_ethernet: router.ndn_ethernet,
            ..cluster::Router::new(&router.name, &router.interface, router.listen)
        }],
        nodes: vec![node],
        ..Config::new(config.allow.clone())
    }))
}
