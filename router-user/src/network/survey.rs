//! The network around a router at one moment.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use anyhow::Result;
use cluster::{Config, NodeId, Router};
use router_common::maps::LOOPBACK;

use super::{Interface, Network, Way};

#[derive(Default)]
pub(crate) struct Survey {
    /// The interface that clients reach.
    pub(crate) interface: Interface,
    /// The other interfaces that lead to nodes.
    pub(crate) exits: Vec<Interface>,
    /// By node. None for one that is on this machine, unresolved or not behind Ethernet.
    pub(crate) ways: Vec<Option<Way>>,
    /// The nodes on this machine.
    pub(crate) local: Vec<NodeId>,
    /// The first of those whose `af_xdp` is one of these interfaces, and that interface.
    pub(crate) lane: Option<(NodeId, u32)>,
    /// The interfaces that VLAN interfaces rest on.
    pub(crate) trunks: BTreeSet<u32>,
    /// The next hops.
    pub(crate) neighbours: Vec<IpAddr>,
}

impl Survey {
    /// The way to a node, if it leaves by the clients' interface.
    pub(crate) fn client_side_way(&self, node: NodeId) -> Option<Way> {
        let way = self.ways.get(usize::from(node)).copied().flatten();
        way.filter(|way| way.ifindex == self.interface.index)
    }

    /// The router's interface, then the exits.
    pub(crate) fn interfaces(&self) -> impl Iterator<Item = &Interface> {
        [&self.interface].into_iter().chain(&self.exits)
    }
}

impl Way {
    /// To a node on this machine.
    pub(crate) const LOCAL: Self = Self {
        ifindex: LOOPBACK,
        own_mac: [0; 6],
        next_mac: [0; 6],
        mtu: u16::MAX as u32,
        vlan: 0,
    };
}

impl Network {
    /// Looks up the way to each node, and has the kernel resolve the next hops in doubt.
    pub(crate) fn survey(&self, config: &Config, router: &Router) -> Result<Survey> {
        let interface = self.interface(&router.interface)?;
        let mut interfaces = BTreeMap::new();
        let mut known = |index| {
            interfaces
                .entry(index)
                .or_insert_with(|| self.numbered(index))
                .clone()
        };
        let (mut exits, mut neighbours, mut local) = (BTreeMap::new(), BTreeMap::new(), Vec::new());
        let way = |(node, id): (&cluster::Node, NodeId)| {
            let route = self.route(router.own_ip(), node.listen.ip())?;
            if route.is_local {
                local.push(id);
                return None;
            }
            let device = known(route.ifindex).filter(|device| device.is_ethernet)?;
            // XDP runs below VLAN interfaces, and tags its own frames.
            let (exit, vlan) = match device.vlan.filter(|_| device.index != interface.index) {
                Some((parent, tag)) => (known(parent)?, tag),
                None => (device.clone(), 0),
            };
            let ifindex = exit.index;
            exits.insert(ifindex, exit);
            let neighbour = neighbours.entry((route.next_hop, route.ifindex));
            let next_mac = (*neighbour.or_insert_with(|| self.neighbour(&route)))?;
            Some(Way {
                ifindex,
                vlan,
                ..route.way(&device, next_mac)
            })
        };
        let ways = config.nodes.iter().zip(0..).map(way).collect();
        exits.remove(&interface.index);
        let mut survey = Survey {
            interface,
            exits: exits.into_values().collect(),
            ways,
            local,
            lane: None,
            trunks: self.trunks(),
            neighbours: neighbours.into_keys().map(|(ip, _)| ip).collect(),
        };
        survey.lane = survey.local.iter().find_map(|&id| {
            let wanted = config.node(id).af_xdp.as_ref()?;
            let found = survey.interfaces().find(|one| one.name == *wanted)?;
            Some((id, found.index))
        });
        Ok(survey)
    }
}
