//! The FIB of the cluster file: the origins of each prefix. Registered prefixes are in the RIB.

use std::net::SocketAddr;

use cluster::{Node, NodeId, OriginUrl, Routes};
use ndn::Name;
use rustc_hash::FxHashMap;

use crate::request::FaceId;

/// Where an Interest can be sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) enum NextHop {
    /// An application that is connected to this node.
    Producer(FaceId),
    Node(SocketAddr),
    Origin(SocketAddr),
}

/// The origins of one prefix.
#[derive(Default)]
pub(crate) struct FibEntry {
    pub(crate) prefix_bytes: usize,
    /// In the order that they are tried.
    pub(crate) origins: Vec<SocketAddr>,
    /// The first of their egress nodes that is serving.
    pub(crate) egress: Option<NodeId>,
}

pub(crate) struct Fib {
    by_prefix: FxHashMap<Vec<u8>, FibEntry>,
    longest_prefix: usize,
    addresses: Vec<SocketAddr>,
    /// Whether some node takes registrations, so that the RIB is worth a look.
    pub(crate) has_producers: bool,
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
                entry.prefix_bytes = prefix.as_bytes().len();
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
        addresses.dedup();
        Self {
            longest_prefix: entries.keys().map(Vec::len).max().unwrap_or(0),
            by_prefix: entries,
            addresses,
            has_producers: routes.config().nodes.iter().any(Node::has_stream_faces),
        }
    }

    pub(crate) fn longest_match(&self, name: &[u8]) -> Option<&FibEntry> {
        let prefixes =
            ndn::name::prefixes(name).take_while(|prefix| prefix.len() <= self.longest_prefix);
        prefixes
            .filter_map(|prefix| self.by_prefix.get(prefix))
            .last()
    }

    pub(crate) fn entries(&self) -> impl Iterator<Item = (&[u8], &FibEntry)> {
        (self.by_prefix.iter()).map(|(prefix, entry)| (&prefix[..], entry))
    }

    /// Of all origins, in order.
    pub(crate) fn origins(&self) -> &[SocketAddr] {
        &self.addresses
    }

    pub(crate) fn has_origin(&self, address: SocketAddr) -> bool {
        self.addresses.binary_search(&address).is_ok()
    }
}
