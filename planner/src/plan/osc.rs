//! OSC: the stationary placement of least storage and transport cost, when space is unlimited.

use cache_policy::strategy::Member;
use rayon::prelude::*;
use rustc_hash::FxHashMap;

use crate::sim::Scenario;
use crate::workload::{Demand, ObjectDemand};

/// The routing tree of one object. Its root is the origin, which is not listed.
#[derive(Clone, Debug, Default)]
pub struct Tree {
    /// Every node comes after its parent.
    pub nodes: Vec<TreeNode>,
}

/// A node of a [`Tree`].
#[derive(Clone, Copy, Debug)]
pub struct TreeNode {
    /// Its parent's index in the tree, or `None` under the origin.
    pub parent: Option<usize>,
    /// The cost of carrying the object once from the parent.
    pub link_cost: f64,
    /// The cost of holding it here for a second; infinite where there is no cache.
    pub storage_cost: f64,
    /// Requests a second from its own clients.
    pub rate: f64,
}

impl Tree {
    /// The least cost a second, and which nodes then hold the object.
    pub fn osc(&self) -> (f64, Vec<bool>) {
        // By node, then by the depth of the nearest copy at or above it, the origin's being 0: the
        // cost of serving its own clients, to which each child adds the best for its subtree.
        let mut costs: Vec<Vec<f64>> = Vec::with_capacity(self.nodes.len());
        for node in &self.nodes {
            let above = node.parent.map_or(&[0.0][..], |parent| &costs[parent]);
            let paths = above.iter().map(|path| path + node.link_cost);
            costs.push(paths.chain([0.0]).collect());
        }
        for (costs, node) in costs.iter_mut().zip(&self.nodes) {
            for cost in costs {
                *cost *= node.rate;
            }
        }
        let holding = |node: &TreeNode, costs: &[f64]| node.storage_cost + costs[costs.len() - 1];
        let mut total = [0.0];
        for (index, node) in self.nodes.iter().enumerate().rev() {
            let (earlier, own) = costs.split_at_mut(index);
            let hold = holding(node, &own[0]);
            let above = node
                .parent
                .map_or(&mut total[..], |parent| &mut earlier[parent]);
            for (sum, fetch) in above.iter_mut().zip(&own[0]) {
                *sum += fetch.min(hold);
            }
        }
        let (mut copy_depths, mut holds) = (Vec::new(), Vec::new());
        for (node, costs) in self.nodes.iter().zip(&costs) {
            let above: usize = node.parent.map_or(0, |parent| copy_depths[parent]);
            let hold = holding(node, costs) < costs[above];
            copy_depths.push(if hold { costs.len() - 1 } else { above });
            holds.push(hold);
        }
        (total[0], holds)
    }
}

/// The best stationary placement of every object.
#[derive(Clone, Debug)]
pub struct Stationary {
    /// By router, the keys held with their sizes, as [`crate::sim::Placement::fixed`] takes them.
    pub held: Vec<FxHashMap<u64, u64>>,
    /// The storage and transport cost of each request.
    pub cost: f64,
}

impl Stationary {
    /// Runs OSC for each object. Copies go only to the scenario's caches, whatever their sizes.
    pub fn new(scenario: &Scenario, demand: &Demand) -> Self {
        let seconds = demand.seconds.max(1e-3);
        let place = |object: &ObjectDemand| {
            let (tree, mut routers) = tree_of(scenario, object, seconds);
            let (cost, holds) = tree.osc();
            let mut holds = holds.into_iter();
            routers.retain(|_| holds.next() == Some(true));
            (cost * object.size as f64, routers)
        };
        let placed: Vec<_> = demand.objects.par_iter().map(place).collect();
        let mut held = vec![FxHashMap::default(); scenario.network.routers()];
        for ((_, routers), object) in placed.iter().zip(&demand.objects) {
            for &router in routers {
                held[usize::from(router)].insert(object.key, object.size);
            }
        }
        let requests = demand.by_router.iter().sum::<u64>().max(1) as f64;
        let cost = placed.iter().map(|(cost, _)| cost).sum::<f64>() * seconds / requests;
        Self { held, cost }
    }
}

/// The paths from an object's clients to its origins, for one unit of size, and each node's router.
fn tree_of(scenario: &Scenario, object: &ObjectDemand, seconds: f64) -> (Tree, Vec<Member>) {
    let network = &scenario.network;
    let (mut tree, mut routers) = (Tree::default(), Vec::new());
    let mut indices = FxHashMap::<Member, usize>::default();
    for &(client, requests) in &object.by_router {
        let origin = network.origins[network.origin_index(object.key, client, scenario.seed)];
        let mut hops = network.routes.path(client, origin);
        let (mut branch, mut at) = (Vec::new(), Some(client));
        while let Some(router) = at.filter(|router| !indices.contains_key(router)) {
            let hop = hops.next();
            let cost = hop.map_or(network.origin_cost, |hop| {
                network.topology.links[hop.link].cost
            });
            branch.push((router, cost));
            at = hop.map(|hop| hop.to);
        }
        let mut parent = at.map(|router| indices[&router]);
        for (router, link_cost) in branch.into_iter().rev() {
            let has_cache = scenario.capacities[usize::from(router)] > 0;
            tree.nodes.push(TreeNode {
                parent,
                link_cost,
                storage_cost: if has_cache {
                    scenario.params.storage_cost
                } else {
                    f64::INFINITY
                },
                rate: 0.0,
            });
            indices.insert(router, routers.len());
            parent = Some(routers.len());
            routers.push(router);
        }
        tree.nodes[indices[&client]].rate = requests as f64 / seconds;
    }
    (tree, routers)
}
