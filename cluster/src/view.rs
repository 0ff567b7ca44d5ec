//! The cluster as one node's strategy sees it.

use cache_policy::strategy::{Member, StrategyKind, View};
use rustc_hash::{FxHashMap, FxHashSet};

use crate::{NodeId, Routes};

/// One step toward the origin.
#[derive(Clone, Copy)]
enum Parent {
    Node(NodeId),
    Cluster(usize),
}

/// One node's view of the cluster, with the nodes that are down left out. Which node is the egress
/// depends on a name's origin, so the caller answers that.
pub struct NodeView {
    routes: Routes,
    me: NodeId,
    parents: Vec<Option<Parent>>,
    /// The clusters between this node's and the origin, nearest first.
    next_clusters: Vec<usize>,
    domain: Vec<NodeId>,
    ways: FxHashSet<(NodeId, NodeId)>,
    placed: FxHashSet<u64>,
    allotments: FxHashMap<NodeId, u64>,
    virtual_capacity: u64,
}

impl NodeView {
    /// The view of the node `me`.
    pub fn new(routes: Routes, me: NodeId) -> Self {
        let config = routes.config().clone();
        let node = config.node(me);
        let parent_named = |name: &str| {
            routes
                .id(name)
                .map(Parent::Node)
                .or_else(|| routes.cluster_named(name).map(Parent::Cluster))
        };
        let next_of = |name: &&String| {
            config
                .groups
                .iter()
                .find(|group| group.name == **name)?
                .next
                .as_ref()
        };
        let ways = node
            .ways
            .iter()
            .flat_map(|(ingress, homes)| homes.iter().map(move |home| (ingress, home)));
        let pins = node
            .pins
            .iter()
            .filter(|_| config.strategy == StrategyKind::Static);
        let mut view = Self {
            me,
            parents: config
                .nodes
                .iter()
                .map(|node| parent_named(node.parent.as_deref()?))
                .collect(),
            next_clusters: std::iter::successors(next_of(&&node.cluster), next_of)
                .filter_map(|name| routes.cluster_named(name))
                .collect(),
            domain: routes
                .nodes_in(routes.cluster_of(me))
                .iter()
                .copied()
                .filter(|&id| id == me || routes.is_serving(id))
                .collect(),
            ways: ways
                .filter_map(|(ingress, home)| routes.id(ingress).zip(routes.id(home)))
                .collect(),
            placed: {
                let mut keys = routes.keys();
                pins.filter_map(|pin| keys.steering_hash(pin).ok())
                    .collect()
            },
            allotments: FxHashMap::default(),
            virtual_capacity: 0,
            routes,
        };
        // Built now, so that no request waits for it.
        view.routes.tables(view.routes.cluster_of(me));
        if config.strategy == StrategyKind::Big {
            view.allotments = view.allotments_of(me);
            view.virtual_capacity = view
                .path(me)
                .filter_map(|tier| view.allotments_of(tier).get(&me).copied())
                .sum();
        }
        view
    }

    /// The tables behind the view.
    pub fn routes(&self) -> &Routes {
        &self.routes
    }

    /// A node and its ancestors, as far as each names a single parent.
    fn path(&self, from: NodeId) -> impl Iterator<Item = NodeId> {
        std::iter::successors(Some(from), |&node| match self.parents[usize::from(node)]? {
            Parent::Node(parent) => Some(parent),
            Parent::Cluster(_) => None,
        })
    }

    /// What the file says, or else equal parts for the leaves below `tier`.
    fn allotments_of(&self, tier: NodeId) -> FxHashMap<NodeId, u64> {
        let node = self.routes.config().node(tier);
        if !node.allotments.is_empty() {
            return node
                .allotments
                .iter()
                .filter_map(|(edge, size)| Some((self.routes.id(edge)?, size.0)))
                .collect();
        }
        let inner: FxHashSet<_> = self
            .routes
            .ids()
            .filter_map(|id| self.path(id).nth(1))
            .collect();
        let edges: Vec<_> = self
            .routes
            .ids()
            .filter(|id| !inner.contains(id) && self.path(*id).any(|up| up == tier))
            .collect();
        edges
            .iter()
            .map(|&edge| (edge, node.capacity.0 / edges.len() as u64))
            .collect()
    }
}

impl View for NodeView {
    fn me(&self) -> Member {
        self.me
    }

    fn home(&self, key: u64) -> Member {
        self.routes
            .home(self.routes.cluster_of(self.me), key)
            .unwrap_or(self.me)
    }

    fn next_cluster_home(&self, key: u64) -> Option<Member> {
        self.next_clusters
            .iter()
            .find_map(|&cluster| self.routes.home(cluster, key))
    }

    fn on_way(&self, home: Member, ingress: Member) -> bool {
        home == self.me || home == ingress || self.ways.contains(&(ingress, home))
    }

    fn upstream(&self, key: u64) -> Option<Member> {
        let mut child = self.me;
        // Validation rules out cycles, so skipping dead tiers ends.
        loop {
            child = match self.parents[usize::from(child)]? {
                Parent::Node(node) => node,
                Parent::Cluster(cluster) => self
                    .routes
                    .home(cluster, key)
                    .unwrap_or(self.routes.nodes_in(cluster)[0]),
            };
            if self.routes.is_serving(child) {
                return Some(child);
            }
        }
    }

    fn betweenness(&self) -> f32 {
        self.routes
            .config()
            .node(self.me)
            .betweenness
            .unwrap_or(0.0)
    }

    fn placed(&self, key: u64) -> bool {
        self.placed.contains(&key)
    }

    fn transport_cost(&self, _key: u64, from: Option<Member>) -> f32 {
        let links = self.path(self.me).take_while(|&node| Some(node) != from);
        links
            .map(|node| self.routes.config().node(node).link_cost.unwrap_or(1.0))
            .sum()
    }

    fn domain(&self) -> &[Member] {
        &self.domain
    }

    fn allotment(&self, edge: Member) -> u64 {
        self.allotments.get(&edge).copied().unwrap_or(0)
    }

    fn virtual_capacity(&self) -> u64 {
        self.virtual_capacity
    }
}
