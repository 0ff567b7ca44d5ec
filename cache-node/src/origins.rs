//! The NDN origins, found by longest prefix.

use std::net::SocketAddr;
use std::sync::Arc;

use cluster::{NodeId, OriginUrl, Routes};
use ndn::Name;
use rustc_hash::FxHashMap;

/// The origins of one prefix.
#[derive(Default)]
pub(crate) struct OriginSet {
    /// In the order that they are tried.
    pub(crate) addresses: Vec<SocketAddr>,
    /// The first of their egress nodes that is serving.
    pub(crate) egress: Option<NodeId>,
}

pub(crate) struct Origins {
    by_prefix: FxHashMap<Vec<u8>, Arc<OriginSet>>,
    longest_prefix: usize,
    addresses: Vec<SocketAddr>,
}

impl Origins {
    pub(crate) fn new(routes: &Routes) -> Self {
        let mut sets = FxHashMap::<Vec<u8>, OriginSet>::default();
        for origin in &routes.config().origins {
            if let (OriginUrl::Udp(address), Ok(prefix)) =
                (&origin.url, origin.prefix.parse::<Name>())
            {
                let set = sets.entry(prefix.as_bytes().to_vec()).or_default();
                let egress = origin.egress.as_deref().and_then(|name| routes.id(name));
                set.addresses.push(*address);
                set.egress = set
                    .egress
                    .or(egress.filter(|&node| routes.is_serving(node)));
            }
        }
        let mut addresses: Vec<_> = sets
            .values()
            .flat_map(|set| set.addresses.iter().copied())
            .collect();
        addresses.sort_unstable();
        Self {
            longest_prefix: sets.keys().map(Vec::len).max().unwrap_or(0),
            by_prefix: sets
                .into_iter()
                .map(|(prefix, set)| (prefix, Arc::new(set)))
                .collect(),
            addresses,
        }
    }

    pub(crate) fn of(&self, name: &[u8]) -> Option<&Arc<OriginSet>> {
        let prefixes =
            ndn::name::prefixes(name).take_while(|prefix| prefix.len() <= self.longest_prefix);
        prefixes
            .filter_map(|prefix| self.by_prefix.get(prefix))
            .last()
    }

    pub(crate) fn has(&self, address: SocketAddr) -> bool {
        self.addresses.binary_search(&address).is_ok()
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.addresses.is_empty()
    }
}
