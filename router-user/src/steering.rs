//! The cluster as a router sees it at one moment. A change makes a new one.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, AtomicU64};

use anyhow::{Context, Result};
use cluster::{Members, NodeId, ProbeAnswers, Router, Routes};

#[derive(Clone)]
pub(crate) struct Steering {
    pub(crate) routes: Routes,
    pub(crate) router: Router,
    pub(crate) members: Arc<Members>,
    pub(crate) answers: ProbeAnswers,
    /// The requests that the slow path has sent to each node.
    pub(crate) steered: Arc<[Arc<AtomicU64>]>,
    /// What each node said of itself when it last answered a probe.
    pub(crate) abilities: Arc<[AtomicU8]>,
    entry: Option<NodeId>,
    cluster: usize,
}

impl Steering {
    /// For the router `name`. Nodes that `earlier` has too keep their counts.
    pub(crate) fn new(
        routes: Routes,
        name: &str,
        answers: ProbeAnswers,
        earlier: Option<&Self>,
    ) -> Result<Self> {
        let config = routes.config();
        let router = config.router(name).with_context(|| {
            let names: Vec<_> = config
                .routers
                .iter()
                .take(10)
                .map(|router| router.name.as_str())
                .collect();
            format!(
                "no router is named {name:?}; the file has [{}]",
                names.join(", ")
            )
        })?;
        let counts: BTreeMap<_, _> = earlier.into_iter().flat_map(Self::counts).collect();
        let count = |node: &cluster::Node| {
            counts
                .get(node.name.as_str())
                .map(|&count| count.clone())
                .unwrap_or_default()
        };
        Ok(Self {
            router: router.clone(),
            members: Arc::new(Members::new(config)),
            answers,
            steered: config.nodes.iter().map(count).collect(),
            abilities: config.nodes.iter().map(|_| AtomicU8::new(0)).collect(),
            entry: routes.entry_for(router),
            cluster: routes.cluster_for(router),
            routes,
        })
    }

    /// The same, with other nodes up.
    pub(crate) fn with_up(&self, is_up: impl FnMut(NodeId) -> bool) -> Self {
        let routes = self.routes.with_up(is_up);
        Self {
            entry: routes.entry_for(&self.router),
            cluster: routes.cluster_for(&self.router),
            routes,
            ..self.clone()
        }
    }

    /// The node for a hash, if any is serving.
    pub(crate) fn node_for(&self, hash: u64) -> Option<NodeId> {
        self.entry.or_else(|| self.routes.home(self.cluster, hash))
    }

    /// Each node's name, and its count of requests from the slow path.
    pub(crate) fn counts(&self) -> impl Iterator<Item = (&str, &Arc<AtomicU64>)> {
        let names = self
            .routes
            .config()
            .nodes
            .iter()
            .map(|node| node.name.as_str());
        names.zip(self.steered.iter())
    }
}
