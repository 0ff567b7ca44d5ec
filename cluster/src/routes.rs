//! Where each name lives, given a cluster file and which nodes are up.

use std::collections::VecDeque;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use rustc_hash::FxHashMap;

use crate::{Buckets, Config, Keys, NodeId, Pins, Router, RuleSet};

const DEFAULT_HANDOVER: Duration = Duration::from_mins(10);
/// How many earlier revisions are asked for a previous home.
const MAX_EARLIER: usize = 4;

/// A cluster file's tables, and the nodes that are up. Cheap to clone.
#[derive(Clone)]
pub struct Routes {
    layout: Arc<Layout>,
    up: Arc<[bool]>,
}

/// What follows from the file alone.
struct Layout {
    config: Arc<Config>,
    ids: FxHashMap<String, NodeId>,
    cluster_of: Vec<usize>,
    clusters: Vec<Cluster>,
    rules: OnceLock<RuleSet>,
}

struct Cluster {
    name: String,
    nodes: Vec<NodeId>,
    /// Built at first use, since a member steers to few of the clusters.
    tables: OnceLock<(Buckets, Pins)>,
}

impl Routes {
    /// The tables of a valid file, with every node up.
    pub fn new(config: Arc<Config>) -> Self {
        let mut clusters = Vec::<Cluster>::new();
        let mut cluster_of = Vec::new();
        for (id, node) in (0..).zip(&config.nodes) {
            let index = clusters
                .iter()
                .position(|cluster| cluster.name == node.cluster)
                .unwrap_or_else(|| {
                    clusters.push(Cluster {
                        name: node.cluster.clone(),
                        nodes: Vec::new(),
                        tables: OnceLock::new(),
                    });
                    clusters.len() - 1
                });
            clusters[index].nodes.push(id);
            cluster_of.push(index);
        }
        let ids = config
            .nodes
            .iter()
            .map(|node| node.name.clone())
            .zip(0..)
            .collect();
        let up = vec![true; config.nodes.len()].into();
        Self {
            layout: Arc::new(Layout {
                config,
                ids,
                cluster_of,
                clusters,
                rules: OnceLock::new(),
            }),
            up,
        }
    }

    /// The same tables with other nodes up.
    #[must_use]
    pub fn with_up(&self, is_up: impl FnMut(NodeId) -> bool) -> Self {
        Self {
            layout: self.layout.clone(),
            up: self.ids().map(is_up).collect(),
        }
    }

    /// The file.
    pub fn config(&self) -> &Arc<Config> {
        &self.layout.config
    }

    /// The keys of names under the file's rules.
    pub fn keys(&self) -> Keys<'_> {
        let compile = || RuleSet::new(&self.config().http.rules).expect("the file is valid");
        Keys::with(self.config(), self.layout.rules.get_or_init(compile))
    }

    /// Every node's id.
    pub fn ids(&self) -> std::ops::Range<NodeId> {
        0..self.up.len() as NodeId
    }

    /// The id of the node with this name.
    pub fn id(&self, name: &str) -> Option<NodeId> {
        self.layout.ids.get(name).copied()
    }

    /// Whether the node exists and answers probes.
    #[inline]
    pub fn is_up(&self, node: NodeId) -> bool {
        self.up.get(usize::from(node)) == Some(&true)
    }

    /// Whether the node is in the tables: up and not drained.
    #[inline]
    pub fn is_serving(&self, node: NodeId) -> bool {
        self.is_up(node) && !self.config().node(node).drained
    }

    /// The index of a node's cluster.
    #[inline]
    pub fn cluster_of(&self, node: NodeId) -> usize {
        self.layout.cluster_of[usize::from(node)]
    }

    /// The index of the cluster with this name.
    pub fn cluster_named(&self, name: &str) -> Option<usize> {
        self.layout
            .clusters
            .iter()
            .position(|cluster| cluster.name == name)
    }

    /// The nodes of a cluster, in ascending order.
    pub fn nodes_in(&self, cluster: usize) -> &[NodeId] {
        &self.layout.clusters[cluster].nodes
    }

    /// The cluster that a router steers to: its own, or else the first with a node serving.
    pub fn cluster_for(&self, router: &Router) -> usize {
        let nearest = router.node.as_deref().and_then(|name| self.id(name));
        let named = router
            .cluster
            .as_deref()
            .and_then(|name| self.cluster_named(name));
        let own = named.unwrap_or_else(|| self.cluster_of(nearest.unwrap_or(0)));
        let serves = |&cluster: &usize| {
            self.nodes_in(cluster)
                .iter()
                .any(|&node| self.is_serving(node))
        };
        std::iter::once(own)
            .chain(0..self.layout.clusters.len())
            .find(serves)
            .unwrap_or(own)
    }

    /// The one node that gets all of a router's requests, if the strategy starts at the nearest.
    pub fn entry_for(&self, router: &Router) -> Option<NodeId> {
        let nearest = self.id(router.node.as_deref()?)?;
        (!self.config().steers_to_home() && self.is_serving(nearest)).then_some(nearest)
    }

    /// The node that a router sends a hash to.
    pub fn steer(&self, router: &Router, hash: u64) -> Option<NodeId> {
        self.entry_for(router)
            .or_else(|| self.home(self.cluster_for(router), hash))
    }

    /// The bucket table and pins of a cluster, with all its nodes in them.
    pub fn tables(&self, cluster: usize) -> &(Buckets, Pins) {
        let (config, cluster) = (self.config(), &self.layout.clusters[cluster]);
        cluster.tables.get_or_init(|| {
            let nodes = || cluster.nodes.iter().map(|&id| (id, config.node(id)));
            let weighted =
                nodes().map(|(id, node)| (id, node.name.as_str(), node.weight.unwrap_or(1.0)));
            let mut keys = self.keys();
            let pins = nodes()
                .flat_map(|(id, node)| node.pins.iter().map(move |pin| (pin, id)))
                .filter_map(|(pin, id)| Some((keys.steering_hash(pin).ok()?, id)));
            (
                Buckets::new(weighted, config.seed),
                Pins::new(&pins.collect::<Vec<_>>()),
            )
        })
    }

    /// The home of a hash in a cluster, if any node there is serving.
    #[inline]
    pub fn home(&self, cluster: usize, hash: u64) -> Option<NodeId> {
        self.home_among(cluster, hash, |node| self.is_serving(node))
    }

    fn home_among(
        &self,
        cluster: usize,
        hash: u64,
        eligible: impl Fn(NodeId) -> bool,
    ) -> Option<NodeId> {
        let (buckets, pins) = self.tables(cluster);
        pins.get(hash)
            .filter(|&node| eligible(node))
            .or_else(|| buckets.home_among(hash, eligible))
    }
}

/// What one node remembers of earlier tables, to find a name's previous home.
#[derive(Clone)]
pub struct Handover {
    started: Instant,
    /// Newest first, each with the time that it was replaced.
    earlier: VecDeque<(Instant, Routes)>,
}

impl Handover {
    /// For a node that starts at `now`.
    pub fn new(now: Instant) -> Self {
        Self {
            started: now,
            earlier: VecDeque::new(),
        }
    }

    /// Notes that `replaced` went out of force at `now`.
    pub fn record(&mut self, replaced: Routes, now: Instant) {
        self.earlier.push_front((now, replaced));
        self.earlier.truncate(MAX_EARLIER);
    }

    /// The node that may hold `hash` from before it came to `me`, if one is up.
    pub fn previous_home(
        &self,
        routes: &Routes,
        me: NodeId,
        hash: u64,
        now: Instant,
    ) -> Option<NodeId> {
        let config = routes.config();
        let is_recent = |time: Instant| {
            now.duration_since(time) < config.handover.map_or(DEFAULT_HANDOVER, |span| span.0)
        };
        let is_other = |node: NodeId| node != me && routes.is_up(node);
        let cluster = routes.cluster_of(me);
        // A drained node, or one that a router has already taken out of its table.
        let ranked_first =
            routes.home_among(cluster, hash, |node| node == me || routes.is_up(node));
        let earlier = || {
            self.earlier
                .iter()
                .take_while(|(time, _)| is_recent(*time))
                .find_map(|(_, old)| {
                    let home = old.home(old.cluster_of(old.id(&config.node(me).name)?), hash)?;
                    routes
                        .id(&old.config().node(home).name)
                        .filter(|&node| is_other(node))
                })
        };
        let without_me =
            || is_recent(self.started).then(|| routes.home_among(cluster, hash, is_other))?;
        ranked_first
            .filter(|&node| node != me)
            .or_else(earlier)
            .or_else(without_me)
    }
}
