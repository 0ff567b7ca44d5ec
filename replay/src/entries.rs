//! The member at which each client's requests enter the cluster.

use std::net::SocketAddr;

use anyhow::{Context, Result};
use cluster::{Config, Router};
use planner::names;
use planner::topology::{Link, Network, Node, Topology};

/// A member that clients speak to.
#[derive(Clone, Copy)]
pub(crate) struct Entry<'a> {
    pub(crate) member: &'a str,
    pub(crate) address: SocketAddr,
}

/// By router of the map.
pub(crate) struct Entries<'a> {
    ndn: Vec<Entry<'a>>,
    http: Option<Vec<Entry<'a>>>,
}

impl<'a> Entries<'a> {
    pub(crate) fn new(config: &'a Config, network: &Network) -> Result<Self> {
        let ndn = nearest(network, |name| for_ndn(config, name));
        Ok(Self {
            ndn: ndn.context("no member of the cluster is named after a router of the map")?,
            http: nearest(network, |name| for_http(config, name))
                .or_else(|| nearest(network, |name| for_one_address(config, name))),
        })
    }

    pub(crate) fn ndn(&self, router: u16) -> Entry<'a> {
        self.ndn[usize::from(router)]
    }

    pub(crate) fn http(&self, router: u16) -> Result<Entry<'a>> {
        let entries = self
            .http
            .as_ref()
            .context("no node or router has an `http` address")?;
        Ok(entries[usize::from(router)])
    }
}

/// For each router, the entry of its own name, or else that of the nearest router that has one.
fn nearest<'a>(
    network: &Network,
    named: impl Fn(&str) -> Option<Entry<'a>>,
) -> Option<Vec<Entry<'a>>> {
    let places = network
        .topology
        .nodes
        .iter()
        .zip(names::of_nodes(&network.topology));
    let own: Vec<_> = places
        .map(|(place, planned)| named(&place.name).or_else(|| named(&planned)))
        .collect();
    let entry = |router: usize| {
        let delays = network.routes.delays_ms(router as u16);
        let others = own.iter().zip(delays).filter(|(entry, _)| entry.is_some());
        own[router].or_else(|| *others.min_by(|a, b| a.1.total_cmp(b.1))?.0)
    };
    (0..own.len()).map(entry).collect()
}

fn router_at<'a>(config: &'a Config, place: &str) -> Option<&'a Router> {
    config
        .router(place)
        .or_else(|| config.router(&names::of_router(place)))
}

/// The router at this place, or the one in front of the node of this name, or else that node.
fn for_ndn<'a>(config: &'a Config, place: &str) -> Option<Entry<'a>> {
    let mut routers = config.routers.iter();
    let in_front = || routers.find(|router| router.node.as_deref() == Some(place));
    let router = router_at(config, place).or_else(in_front);
    let node = config.node_id(place).map(|id| config.node(id));
    let (member, address) = router
        .map(|router| (&router.name, router.listen))
        .or(node.map(|node| (&node.name, node.listen)))?;
    Some(Entry { member, address })
}

/// The node of this name, or else the one behind the router at this place.
fn for_http<'a>(config: &'a Config, place: &str) -> Option<Entry<'a>> {
    let behind = || config.node_id(router_at(config, place)?.node.as_deref()?);
    let node = config.node(config.node_id(place).or_else(behind)?);
    let mut address = node.http?;
    if address.ip().is_unspecified() {
        address.set_ip(node.listen.ip());
    }
    let member = &node.name;
    Some(Entry { member, address })
}

fn for_one_address<'a>(config: &'a Config, place: &str) -> Option<Entry<'a>> {
    let router = router_at(config, place)?;
    let (member, address) = (&router.name, router.http?);
    Some(Entry { member, address })
}

/// A stand-in for a map: its routers are the cluster's members. Clients are at the cluster's
/// routers or, if it has none, at the nodes that are nobody's parent.
pub fn network_of_members(config: &Config) -> Network {
    let routers = config.routers.iter().map(|router| &router.name);
    let names = routers.chain(config.nodes.iter().map(|node| &node.name));
    let node = |(number, name): (usize, &String)| Node {
        name: name.clone(),
        number,
        ..Node::default()
    };
    let nodes: Vec<_> = names.enumerate().map(node).collect();
    let link = |end: usize| Link {
        ends: [0, end as u16],
        delay_ms: 0.0,
        cost: 1.0,
    };
    let links = (1..nodes.len()).map(link).collect();
    let mut network = Network::new(Topology {
        nodes,
        links,
        notices: Vec::new(),
    });
    network
        .clients
        .retain(|&member| match config.routers.len() {
            0 => !is_parent(config, config.node(member)),
            routers => usize::from(member) < routers,
        });
    network
}

fn is_parent(config: &Config, node: &cluster::Node) -> bool {
    let mut parents = config
        .nodes
        .iter()
        .filter_map(|child| child.parent.as_ref());
    parents.any(|parent| [&node.name, &node.cluster].contains(&parent))
}
