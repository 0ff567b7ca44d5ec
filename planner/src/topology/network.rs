//! A map with its routes, its clients and its origins.

use std::cmp::Reverse;
use std::sync::Arc;

use cache_policy::strategy::Member;

use super::{Routes, Topology};

/// Where requests come from and where they can end. Cloning shares the map and its routes.
#[derive(Clone, Debug)]
pub struct Network {
    /// The map.
    pub topology: Arc<Topology>,
    /// Its shortest paths.
    pub routes: Arc<Routes>,
    /// The routers that have clients. Never empty.
    pub clients: Vec<Member>,
    /// The routers that have an origin behind them. Never empty.
    pub origins: Vec<Member>,
    /// Whether every origin has every object, so that a request takes the nearest. Otherwise each
    /// object is at one, chosen at random.
    pub any_origin: bool,
    /// The one-way delay between a client and its router.
    pub access_delay_ms: f64,
    /// The one-way delay between an origin and its router.
    pub origin_delay_ms: f64,
    /// The cost of carrying one unit of size from an origin to its router.
    pub origin_cost: f64,
}

impl Network {
    /// The default one-way delay to an origin.
    pub const ORIGIN_DELAY_MS: f64 = 34.0;

    /// Clients at every router, and origins at the tenth of them with the most links. A generated
    /// hierarchy has its origins at the top and its clients at the bottom.
    pub fn new(topology: Topology) -> Self {
        let all = || 0..topology.nodes.len() as Member;
        let depth = |&node: &Member| topology.nodes[usize::from(node)].depth;
        let deepest = all().filter_map(|node| depth(&node)).max();
        let origins = if deepest.is_some() {
            all().filter(|node| depth(node) == Some(0)).collect()
        } else {
            let neighbours = topology.neighbours();
            let mut by_degree: Vec<_> = all().collect();
            by_degree.sort_by_key(|&node| Reverse(neighbours[usize::from(node)].len()));
            by_degree.truncate((by_degree.len() / 10).max(1));
            by_degree
        };
        Self {
            clients: all().filter(|node| depth(node) == deepest).collect(),
            origins,
            any_origin: topology.nodes.iter().any(|node| node.domain.is_some()),
            access_delay_ms: 0.0,
            origin_delay_ms: Self::ORIGIN_DELAY_MS,
            origin_cost: 1.0,
            routes: Arc::new(Routes::new(&topology)),
            topology: Arc::new(topology),
        }
    }

    /// The number of routers.
    pub fn routers(&self) -> usize {
        self.topology.nodes.len()
    }

    /// The index in `origins` of the origin that serves `key` to `router`, in the run with `seed`.
    #[inline]
    pub fn origin_index(&self, key: u64, router: Member, seed: u64) -> usize {
        if self.any_origin {
            let delays = self.routes.delays_ms(router);
            let delay = |&index: &usize| delays[usize::from(self.origins[index])].to_bits();
            return (0..self.origins.len()).min_by_key(delay).unwrap_or(0);
        }
        let mixed = crate::random::mix(key ^ seed.wrapping_mul(0x2545_f491_4f6c_dd1d));
        (((mixed >> 32) * self.origins.len() as u64) >> 32) as usize
    }

    /// Each router's betweenness, with every client group and origin counted as a node.
    pub fn betweenness(&self) -> Vec<f64> {
        let mut leaves = vec![0.0; self.routers()];
        for &router in self.clients.iter().chain(&self.origins) {
            leaves[usize::from(router)] += 1.0;
        }
        self.topology.betweenness(&leaves)
    }
}
