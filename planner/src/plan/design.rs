//! One setting of the knobs, and the scenario that it makes of a problem.

use std::sync::Arc;

use cache_policy::PolicyKind;
use cache_policy::strategy::{Member, StrategyKind as Kind};

use anyhow::Result;

use super::deployment::needs_egress;
use super::{
    Clustering, PACKING_SLACK, POPULARITY_WEIGHT, Stationary, big_allotments, bin_pack, edge_sites,
    hashing_sites, router_weights,
};
use crate::model::Popularity;
use crate::sim::{Placement, Scenario};
use crate::topology::Network;
use crate::workload::{Demand, Workload};

/// The most pins in a plan, over all its clusters.
pub(crate) const MOST_PINS: usize = 100_000;

/// What is given.
pub(crate) struct Problem {
    pub(crate) network: Network,
    pub(crate) workload: Arc<Workload>,
    pub(crate) seed: u64,
    /// That of the warm-up, so that no design is judged on the requests that it was made from.
    pub(crate) demand: Demand,
    /// The part of it whose names a cluster file can pin.
    pub(crate) pinnable: Demand,
    /// The routers that may have caches, in ascending order.
    pub(crate) sites: Vec<Member>,
    /// How many of them do.
    pub(crate) caches: usize,
    /// The size of each, in the workload's units.
    pub(crate) capacity: u64,
    pub(crate) policy: PolicyKind,
    pub(crate) storage_cost: f64,
}

/// What is chosen.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Design {
    pub(crate) strategy: Kind,
    pub(crate) clusters: usize,
    pub(crate) clustering: Clustering,
    pub(crate) local_fraction: f64,
    pub(crate) ask_each_cluster: bool,
    /// Bin packing for hash-routing, and allotment for BIG, in place of even shares.
    pub(crate) by_demand: bool,
    pub(crate) search_time_ms: f64,
}

impl Design {
    pub(crate) fn plain(strategy: Kind) -> Self {
        Self {
            strategy,
            clusters: 1,
            clustering: Clustering::Pam,
            local_fraction: 0.0,
            ask_each_cluster: false,
            by_demand: false,
            search_time_ms: 0.0,
        }
    }

    pub(super) fn knobs_turned(self) -> usize {
        let knobs = [
            self.clusters > 1,
            self.local_fraction > 0.0,
            self.ask_each_cluster,
            self.by_demand,
        ];
        knobs.into_iter().map(usize::from).sum()
    }
}

impl Problem {
    /// Why no cluster file could run `strategy` here as it would be simulated.
    pub(crate) fn obstacle(&self, strategy: Kind) -> Option<&'static str> {
        let (network, required) = (&self.network, self.required_sites(strategy));
        let is_one_tree = network.any_origin && !needs_egress(strategy);
        if strategy == Kind::Static && self.pinnable.objects.is_empty() {
            Some("names that a cluster file can pin")
        } else if required.len() > 1 && !is_one_tree {
            Some("a single --origin")
        } else if required.len() > self.caches
            || required.iter().any(|site| !self.sites.contains(site))
        {
            Some("a cache beside each origin")
        } else {
            None
        }
    }

    /// Whether live members would do as simulated ones.
    pub(super) fn allows(&self, design: Design) -> bool {
        let mut askers = (self.demand.by_router.iter().zip(0..)).filter(|(count, _)| **count > 0);
        // A live router has no local part to skip: it starts at the nearest node, however far.
        let mut all_have_caches = || {
            self.caches == self.sites.len()
                && askers.all(|(_, router)| self.sites.binary_search(&router).is_ok())
        };
        let packs = design.by_demand && design.strategy.is_hash_routing();
        let is_shared = design.clusters < self.caches;
        (1..=self.caches).contains(&design.clusters)
            && (design.clusters > 1 || design.clustering == Clustering::Pam)
            && (!design.ask_each_cluster || design.clusters > 1 && self.network.origins.len() == 1)
            && (design.local_fraction == 0.0 || is_shared && all_have_caches())
            && (!packs || is_shared && !self.pinnable.objects.is_empty())
    }

    pub(crate) fn scenario(&self, design: Design) -> Result<Scenario> {
        let (network, kind) = (&self.network, design.strategy);
        let mut scenario = Scenario::new(network.clone(), self.workload.clone(), kind, 0);
        scenario.seed = self.seed;
        let params = &mut scenario.params;
        (params.policy, params.climb) = (self.policy, self.policy == PolicyKind::Climb);
        params.storage_cost = self.storage_cost;
        params.local_fraction = design.local_fraction;
        params.ask_each_cluster = design.ask_each_cluster;
        if kind == Kind::RandomWalk {
            params.search_time = design.search_time_ms / 1e3;
            params.counter_decay = self.filling_decay();
        }
        if design.clusters > 1 {
            scenario.clusters = (design.clustering).split(
                network,
                &self.demand,
                design.clusters,
                POPULARITY_WEIGHT,
            );
        }
        let required = self.required_sites(kind);
        let sites = match kind {
            Kind::None => Vec::new(),
            _ if kind.is_hash_routing() => {
                self.homes(&scenario.clusters, design.clusters, required)?
            }
            _ => {
                let mut others = self.sites.clone();
                others.retain(|site| !required.contains(site));
                let (weights, count) = (router_weights(&self.demand), self.caches - required.len());
                [
                    edge_sites(network, &weights, &others, count),
                    required.to_vec(),
                ]
                .concat()
            }
        };
        for site in sites {
            scenario.capacities[usize::from(site)] = self.capacity;
        }
        match kind {
            Kind::Static => scenario.placement = self.placement(&scenario)?,
            Kind::Big if design.by_demand => {
                scenario.allotments = big_allotments(&scenario, &self.demand);
            }
            _ if design.by_demand => {
                let most = self
                    .objects_held(design.clusters)
                    .min(MOST_PINS / design.clusters);
                scenario.pins = bin_pack(&scenario, &self.pinnable, PACKING_SLACK, most);
            }
            _ => {}
        }
        Ok(scenario)
    }

    /// An egress, and the top of a tree, must be nodes.
    fn required_sites(&self, strategy: Kind) -> &[Member] {
        match strategy {
            Kind::Symmetric | Kind::Edge | Kind::None => &[],
            _ => &self.network.origins,
        }
    }

    fn cluster_capacity(&self, clusters: usize) -> u64 {
        self.capacity.saturating_mul(self.caches as u64) / clusters as u64
    }

    /// How many of the most requested objects a cluster could hold. Pinning more would only crowd
    /// the caches that are near.
    fn objects_held(&self, clusters: usize) -> usize {
        let mut room = self.cluster_capacity(clusters);
        let sizes = self.pinnable.objects.iter().map(|object| object.size);
        let fitting = sizes.filter(|&size| size <= self.capacity);
        fitting
            .map_while(|size| room.checked_sub(size).map(|left| room = left))
            .count()
    }

    /// Gives each cluster caches in proportion to its requests, at its best sites.
    fn homes(&self, clusters: &[u16], count: usize, required: &[Member]) -> Result<Vec<Member>> {
        let cluster_of = |router: Member| usize::from(clusters[usize::from(router)]);
        let che =
            Popularity::from(&self.demand).che(self.cluster_capacity(count), PolicyKind::Lru)?;
        let mut claims = Vec::new();
        for cluster in 0..count {
            let mut weights = router_weights(&self.demand);
            for (weight, router) in weights.iter_mut().zip(0..) {
                *weight *= f64::from(cluster_of(router) == cluster);
            }
            let mut sites = self.sites.clone();
            sites.retain(|&site| cluster_of(site) == cluster);
            let mut ranked =
                hashing_sites(&self.network, &weights, che.hit_ratio, &sites, sites.len());
            ranked.sort_by_key(|site| !required.contains(site));
            let requests = weights.iter().sum::<f64>();
            // The highest averages, after one for each cluster that asks.
            let claim = |(site, earlier): (Member, u32)| match earlier {
                _ if required.contains(&site) => (f64::INFINITY, site),
                0 if requests > 0.0 => (f64::MAX, site),
                _ => (requests / (f64::from(earlier) + 0.5), site),
            };
            claims.extend(ranked.into_iter().zip(0..).map(claim));
        }
        claims.sort_by(|a, b| b.0.total_cmp(&a.0));
        Ok(claims
            .iter()
            .take(self.caches)
            .map(|claim| claim.1)
            .collect())
    }

    /// OSC's placement if it fits, and otherwise the greedy one.
    fn placement(&self, scenario: &Scenario) -> Result<Placement> {
        let held = Stationary::new(scenario, &self.demand).held;
        if held
            .iter()
            .all(|held| held.values().sum::<u64>() <= self.capacity)
        {
            Ok(Placement::fixed(held))
        } else {
            Placement::from_warmup(scenario)
        }
    }

    /// The decay at which counters would just fill a cache with an even share of the requests.
    fn filling_decay(&self) -> f64 {
        let objects = self.demand.objects.iter();
        let asked: f64 = objects
            .map(|object| object.requests as f64 * object.size as f64)
            .sum();
        let room = self.cluster_capacity(1) as f64;
        (asked / self.demand.seconds.max(1e-3) / room).clamp(1e-9, 1e6)
    }
}
