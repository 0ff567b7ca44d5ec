//! Everything that decides one run.

use std::sync::Arc;

use anyhow::{Result, ensure};
use cache_policy::strategy::{Member, Params, StrategyKind, Tuning};
use rustc_hash::FxHashMap;

use super::placement::Placement;
use crate::topology::Network;
use crate::workload::Workload;

/// How a cluster finds the home of an object that has no pin.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Assignment {
    /// As a live cluster does: the name's hash, through buckets weighted by capacity.
    #[default]
    Hash,
    /// The key, modulo the number of the cluster's caches.
    Modulo,
}

/// One run. Lists by router are in the order of the topology's nodes.
#[derive(Clone, Debug)]
pub struct Scenario {
    /// The map, its clients and its origins.
    pub network: Network,
    /// What the clients ask for.
    pub workload: Arc<Workload>,
    /// What every router runs.
    pub strategy: StrategyKind,
    /// Its settings, and the replacement policy of every cache.
    pub params: Params,
    /// The size of each router's cache in the workload's units; 0 where there is none.
    pub capacities: Vec<u64>,
    /// The cluster of each router for hash-routing, and its domain for random walks.
    pub clusters: Vec<u16>,
    /// Hash-routing: how homes are found.
    pub assignment: Assignment,
    /// Hash-routing: by cluster, the objects whose homes are given. May be shorter than the clusters.
    pub pins: Vec<FxHashMap<u64, Member>>,
    /// `static`: what the caches hold.
    pub placement: Placement,
    /// BIG: by router, the room that each edge has there. If empty, edges share equally.
    pub allotments: Vec<FxHashMap<Member, u64>>,
    /// Random walk: the objects with settings of their own.
    pub tunings: FxHashMap<u64, Tuning>,
    /// Random walk: steps use up exponential times with this mean, as in the model, and not their
    /// links' delays.
    pub walk_step_ms: Option<f64>,
    /// Decides the requests, the origin of each object and every random choice.
    pub seed: u64,
}

impl Scenario {
    /// LRU caches of `capacity` at every router, in one cluster unless the map has domains.
    pub fn new(
        network: Network,
        workload: Arc<Workload>,
        strategy: StrategyKind,
        capacity: u64,
    ) -> Self {
        let nodes = &network.topology.nodes;
        let domains = nodes
            .iter()
            .map(|node| node.domain.filter(|_| !strategy.is_hash_routing()));
        Self {
            capacities: vec![capacity; nodes.len()],
            clusters: domains.map(Option::unwrap_or_default).collect(),
            network,
            workload,
            strategy,
            params: Params::default(),
            assignment: Assignment::default(),
            pins: Vec::new(),
            placement: Placement::default(),
            allotments: Vec::new(),
            tunings: FxHashMap::default(),
            walk_step_ms: None,
            seed: 1,
        }
    }

    pub(super) fn has_cache(&self, router: Member) -> bool {
        self.capacities[usize::from(router)] > 0
    }

    pub(crate) fn cluster_count(&self) -> usize {
        let last = self.clusters.iter().max();
        last.map_or(0, |&last| usize::from(last) + 1)
    }

    /// The routers that have caches, in ascending order.
    pub fn caches(&self) -> impl Iterator<Item = Member> {
        (0..self.capacities.len() as Member).filter(|&router| self.has_cache(router))
    }

    pub(super) fn check(&self) -> Result<()> {
        self.params.check()?;
        let network = &self.network;
        let routers = network.routers();
        let listed = self.capacities.len() == routers && self.clusters.len() == routers;
        ensure!(
            listed,
            "each of the {routers} routers needs a capacity and a cluster"
        );
        let fits = self.capacities.iter().all(|&capacity| capacity <= 1 << 50);
        ensure!(fits, "a cache can hold at most 2^50 objects or bytes");
        let known = |&router: &Member| usize::from(router) < routers;
        ensure!(
            self.clusters.iter().all(known),
            "clusters must be numbered below {routers}"
        );
        ensure!(!network.origins.is_empty(), "no router has an origin");
        let placed = network.origins.iter().chain(&network.clients).all(known);
        ensure!(
            placed,
            "an origin or a client is at a router that the map lacks"
        );
        let mut homes = self.pins.iter().flat_map(FxHashMap::values);
        let cached = homes.all(|home| known(home) && self.has_cache(*home));
        ensure!(cached, "a pin names a router with no cache");
        ensure!(
            [0, routers].contains(&self.allotments.len()),
            "each router needs its allotments"
        );
        for delay in [
            network.access_delay_ms,
            network.origin_delay_ms,
            self.walk_step_ms.unwrap_or(0.0),
        ] {
            ensure!(
                (0.0..=1e6).contains(&delay),
                "a delay must be from 0 to 1000000 ms, not {delay}"
            );
        }
        for tuning in self.tunings.values() {
            ensure!(
                tuning.counter_decay > 0.0,
                "a counter's decay must be above 0"
            );
        }
        ensure!(
            self.workload.measured() > 0,
            "no request is left to measure"
        );
        Ok(())
    }
}
