//! Maps of networks: reading them, generating them, and finding their routes.

mod draft;
mod generate;
mod gml;
mod graphml;
mod links;
mod network;
mod routes;

use std::path::Path;

use anyhow::{Context, Result, anyhow};
use cache_policy::strategy::Member;

pub use network::Network;
pub use routes::{Hop, Routes};

/// The most routers in a map. Routes take memory in proportion to its square.
pub const MAX_NODES: usize = 5_000;
/// The most links in a map.
pub const MAX_LINKS: usize = 200_000;
const MAX_FILE_MIB: u64 = 64;

/// A connected, undirected map. A router's index in `nodes` is its [`Member`] number.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Topology {
    /// The routers, in the order of the file.
    pub nodes: Vec<Node>,
    /// At most one link joins two routers.
    pub links: Vec<Link>,
    /// What was assumed or left out in reading, to be shown to the user.
    pub notices: Vec<String>,
}

/// A router.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Node {
    /// Unique in its map.
    pub name: String,
    /// Its place among all the routers of the file, those left out included.
    pub number: usize,
    /// Latitude and longitude in degrees.
    pub position: Option<(f64, f64)>,
    /// In a generated hierarchy, its depth. Origins attach at 0, and clients at the greatest.
    pub depth: Option<u16>,
    /// In a generated hierarchy of domains, its domain.
    pub domain: Option<u16>,
}

/// A link, the same in both directions.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Link {
    /// The routers that it joins.
    pub ends: [Member; 2],
    /// One-way delay.
    pub delay_ms: f64,
    /// The cost of carrying one unit of size over it; 1 unless the map says otherwise.
    pub cost: f64,
}

impl Topology {
    /// Generates `line:N`, `ring:N`, `mesh:N`, `random:N`, `tree:FANOUTxLEVELS` or
    /// `tiers:TIERSxROUTERS`, each with an optional `@DELAY_MS`. Anything else names a file.
    pub fn load(source: &str) -> Result<Self> {
        let path = Path::new(source);
        let generated = (!path.exists()).then(|| generate::from_spec(source));
        let read = || Self::parse(&crate::input::read_all(path, MAX_FILE_MIB)?);
        let topology = generated.flatten().unwrap_or_else(read);
        topology.with_context(|| format!("cannot use the topology {source:?}"))
    }

    /// Reads GraphML, GML, a CSV of links or a Rocketfuel list, whichever `text` is.
    pub fn parse(text: &str) -> Result<Self> {
        let text = text.trim_end_matches('\x1a');
        let draft = if text.trim_start().starts_with('<') {
            graphml::parse(text.trim_start())?
        } else if gml::recognises(text) {
            gml::parse(text)?
        } else {
            links::parse(text)?
        };
        draft.finish()
    }

    /// The router with this name; letter case matters only if two names differ by nothing else.
    pub fn find(&self, name: &str) -> Result<Member> {
        let nodes = || self.nodes.iter();
        let exact = nodes().position(|node| node.name == name);
        let index = exact.or_else(|| nodes().position(|node| node.name.eq_ignore_ascii_case(name)));
        index.map(|index| index as Member).ok_or_else(|| {
            let some: Vec<_> = nodes().take(3).map(|node| &node.name).collect();
            anyhow!("the map has no router {name:?}; its first are {some:?}")
        })
    }

    /// For each router, its neighbours in ascending order, each with the index of their link.
    pub fn neighbours(&self) -> Vec<Vec<(Member, usize)>> {
        let mut neighbours = vec![Vec::new(); self.nodes.len()];
        for (index, link) in self.links.iter().enumerate() {
            let [a, b] = link.ends;
            neighbours[usize::from(a)].push((b, index));
            neighbours[usize::from(b)].push((a, index));
        }
        for list in &mut neighbours {
            list.sort_unstable();
        }
        neighbours
    }

    /// Betweenness over fewest-hop paths, by Brandes's method, when each router also has the given
    /// number of `leaves` attached. Pairs count in both directions.
    pub fn betweenness(&self, leaves: &[f64]) -> Vec<f64> {
        let neighbours = self.neighbours();
        let count = self.nodes.len();
        let everyone = count as f64 + leaves.iter().sum::<f64>();
        let of_own_leaves = |&own: &f64| own * (2.0 * (everyone - own - 1.0) + own - 1.0);
        let mut centrality: Vec<f64> = leaves.iter().map(of_own_leaves).collect();
        for source in 0..count {
            let mut hops = vec![usize::MAX; count];
            let mut paths = vec![0.0; count];
            (hops[source], paths[source]) = (0, 1.0);
            let mut order = vec![source];
            let mut visited = 0;
            while let Some(&near) = order.get(visited) {
                visited += 1;
                for far in neighbours[near].iter().map(|&(far, _)| usize::from(far)) {
                    if hops[far] == usize::MAX {
                        hops[far] = hops[near] + 1;
                        order.push(far);
                    }
                    if hops[far] == hops[near] + 1 {
                        paths[far] += paths[near];
                    }
                }
            }
            let mut beyond = vec![0.0; count];
            for &far in order[1..].iter().rev() {
                centrality[far] += (1.0 + leaves[source]) * beyond[far];
                let share = (1.0 + leaves[far] + beyond[far]) / paths[far];
                for near in neighbours[far].iter().map(|&(near, _)| usize::from(near)) {
                    if hops[near] + 1 == hops[far] {
                        beyond[near] += paths[near] * share;
                    }
                }
            }
        }
        centrality
    }
}
