//! The FIB: the origins of each prefix.

use std::net::SocketAddr;
use std::sync::Arc;

use cluster::{NodeId, OriginUrl, Routes};
use ndn::Name;
use rustc_hash::FxHashMap;

/// The origins of one prefix.
#[derive(Default)]
pub(crate) struct FibEntry {
    /// In the order that they are tried.
    pub(crate) origins: Vec<SocketAddr>,
    /// The first of their egress nodes that is serving.
    pub(crate) egress: Option<NodeId>,
}

pub(crate) struct Fib {
    by_prefix: FxHashMap<Vec<u8>, Arc<FibEntry>>,
    longest_prefix: usize,
    /// Of all origins, in order.
    addresses: Vec<SocketAddr>,
}

impl Fib {
    pub(crate) fn new(routes: &Routes) -> Self {
        let mut entries = FxHashMap::<Vec<u8>, FibEntry>::default();
        for origin in &routes.config().origins {
            if let (OriginUrl::Udp(address), Ok(prefix)) =
                (&origin.url, origin.prefix.parse::<Name>())
            {
                let entry = entries.entry(prefix.as_bytes().to_vec()).or_default();
                let egress = origin.egress.as_deref().and_then(|name| routes.id(name));
                entry.origins.push(*address);
                entry.egress = entry
                    .egress
                    .or(egress.filter(|&node| routes.is_serving(node)));
            }
        }
        let mut addresses: Vec<_> = entries
            .values()
            .flat_map(|entry| entry.origins.iter().copied())
            .collect();
        addresses.sort_unstable();
        Self {
            longest_prefix: entries.keys().map(Vec::len).max().unwrap_or(0),
            by_prefix: entries
                .into_iter()
                .map(|(prefix, entry)| (prefix, Arc::new(entry)))
                .collect(),
            addresses,
        }
    }

    pub(crate) fn longest_match(&self, name: &[u8]) -> Option<&Arc<FibEntry>> {
        let prefixes =
            ndn::name::prefixes(name).take_while(|prefix| prefix.len() <= self.longest_prefix);
        prefixes
            .filter_map(|prefix| self.by_prefix.get(prefix))
            .last()
    }

    pub(crate) fn has_origin(&self, address: SocketAddr) -> bool {
        self.addresses.binary_search(&address).is_ok()
    }
}
