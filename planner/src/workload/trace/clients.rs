//! The router at which each client of a log is put.

use cache_policy::strategy::Member;
use fastrand::Rng;
use rustc_hash::FxHashMap;
use xxhash_rust::xxh64::xxh64;

use crate::random;
use crate::topology::Network;

/// Puts a client that is named after a router there, and any other at a client router of its own.
pub(in crate::workload) struct Clients {
    pub(super) named: FxHashMap<u64, Member>,
    routers: Vec<Member>,
    seed: u64,
    rng: Rng,
}

impl Clients {
    pub(in crate::workload) fn new(network: &Network, seed: u64) -> Self {
        let nodes = network.topology.nodes.iter();
        let mut named = FxHashMap::default();
        // `demand` gives the names that a planned cluster file has for these places.
        for (node, router) in crate::names::of_nodes(&network.topology).iter().zip(0..) {
            named.insert(Self::hash(node), router);
            named.insert(Self::hash(&crate::names::of_router(node)), router);
        }
        named.extend(nodes.map(|node| Self::hash(&node.name)).zip(0..));
        Self {
            named,
            routers: network.clients.clone(),
            seed: random::mix(seed),
            rng: random::rng(seed, "clients"),
        }
    }

    pub(in crate::workload) fn hash(client: &str) -> u64 {
        if client.bytes().any(|byte| byte.is_ascii_uppercase()) {
            return Self::hash(&client.to_ascii_lowercase());
        }
        xxh64(client.as_bytes(), 0)
    }

    pub(in crate::workload) fn router(&mut self, client: Option<u64>) -> Member {
        if let Some(&router) = client.and_then(|client| self.named.get(&client)) {
            return router;
        }
        let draw = client.map_or_else(
            || self.rng.u64(..),
            |client| random::mix(client ^ self.seed),
        );
        self.routers[(draw % self.routers.len() as u64) as usize]
    }
}
