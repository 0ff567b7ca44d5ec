//! What the control plane needs of a running router or node.

use std::collections::BTreeMap;
use std::str::FromStr;
use std::sync::Arc;

use anyhow::{Result, bail, ensure};
use cluster::Config;
use serde::{Deserialize, Serialize};

use crate::Metrics;

/// A running router or node. Calls come from threads that may block.
pub trait Member: Send + Sync {
    /// Puts a valid file in force in one step, or refuses it and changes nothing.
    fn apply(&self, config: Arc<Config>) -> Result<()>;

    /// Its state now.
    fn report(&self) -> Report;

    /// Adds all that it counts to `metrics`.
    fn measure(&self, metrics: &mut Metrics);

    /// Removes what matches for good, and returns the number of entries removed here. A node has
    /// the other nodes do the same.
    fn purge(&self, purge: &Purge) -> Result<u64>;

    /// Up to `most` of the names that it has seen most often, most requested first.
    fn demand(&self, most: usize) -> Vec<Demand>;
}

/// A member's own account of itself.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct Report {
    /// Where a router steers: `native`, `generic` or `off`.
    pub xdp: Option<String>,
    /// The nodes that do not answer its probes.
    pub down: Vec<String>,
    /// The members from whose addresses it gets only what its secrets refuse.
    pub unproven: Vec<String>,
    /// The requests that a router has sent to each node.
    pub steered: BTreeMap<String, u64>,
    /// Its counts since it started.
    pub totals: Totals,
    /// The bytes in a node's store.
    pub stored_bytes: Option<u64>,
    /// The NDN prefixes that a node's own producers have registered.
    pub prefixes: Vec<String>,
    /// Why it is slower than the cluster file asks.
    pub troubles: Vec<Trouble>,
}

/// Something that a member has stepped down for.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct Trouble {
    /// What is wrong, and what the member does instead.
    pub cause: String,
    /// What an operator can do.
    pub cure: String,
}

/// The counts that a cluster's figures are made of.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, Serialize)]
#[serde(default)]
pub struct Totals {
    /// Requests that reached this member.
    pub requests: u64,
    /// Those that it answered from its own cache.
    pub hits: u64,
    /// Those that it sent to an origin.
    pub origin_fetches: u64,
    /// Packets that a router's XDP program dealt with alone.
    pub kernel_packets: u64,
    /// Packets that a router's process dealt with.
    pub slow_path_packets: u64,
}

impl Totals {
    pub(crate) fn combine(self, other: Self, with: fn(u64, u64) -> u64) -> Self {
        Self {
            requests: with(self.requests, other.requests),
            hits: with(self.hits, other.hits),
            origin_fetches: with(self.origin_fetches, other.origin_fetches),
            kernel_packets: with(self.kernel_packets, other.kernel_packets),
            slow_path_packets: with(self.slow_path_packets, other.slow_path_packets),
        }
    }
}

/// How often one name was asked for at one place.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Serialize)]
pub struct Demand {
    /// An NDN name or an HTTP URL.
    pub name: String,
    /// The member at which the requests entered the cluster.
    pub entry: String,
    /// An estimate of the requests.
    pub requests: u64,
    /// The object's size, if it has been seen.
    pub bytes: Option<u64>,
}

/// What to remove from the caches.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Purge {
    /// The name, the URL or the tags.
    pub target: Target,
    /// Whether all that starts with it goes too.
    pub prefix: bool,
    /// Whether HTTP responses are only made stale.
    pub soft: bool,
    /// Given by a caller that tells every member itself, routers included, and the same for each.
    pub id: Option<u64>,
}

/// A name in either protocol, or tags.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Target {
    /// An NDN name.
    Ndn(ndn::Name),
    /// An HTTP URL.
    Http(cluster::HttpUrl),
    /// Tags of HTTP responses. No text parses as these.
    Tags(Vec<Vec<u8>>),
}

impl FromStr for Target {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        let text = text.trim();
        ensure!(!text.is_empty(), "the name is empty");
        let scheme = text.split_once(':').map(|(scheme, _)| scheme);
        match scheme.map(str::to_ascii_lowercase).as_deref() {
            Some("http" | "https") => Ok(Self::Http(text.parse()?)),
            Some("ndn") => Ok(Self::Ndn(text.parse()?)),
            _ if text.starts_with('/') => Ok(Self::Ndn(text.parse()?)),
            _ => bail!("{text:?} is neither an NDN name (/a/b) nor a URL (http://a.test/b)"),
        }
    }
}
