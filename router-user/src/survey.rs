//! The network around a router at one moment.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use anyhow::Result;
use cluster::{Config, NodeId, Router};
use datapath::{Interface, Network, NextHop};

#[derive(Default)]
pub(crate) struct Survey {
    /// The interface that clients reach.
    pub(crate) interface: Interface,
    /// The other interfaces that lead to nodes.
    pub(crate) exits: Vec<Interface>,
    /// By node. None for one that is on this machine, unresolved or not behind Ethernet.
    pub(crate) next_hops: Vec<Option<NextHop>>,
    /// The nodes on this machine.
    pub(crate) local: Vec<NodeId>,
    /// The first of those whose `af_xdp` is one of these interfaces, and that interface.
    pub(crate) xsk: Option<(NodeId, u32)>,
    /// The interfaces that VLAN interfaces rest on.
    pub(crate) trunks: BTreeSet<u32>,
    /// With `ndn_ethernet`, the VLAN interfaces on the router's, each after its VLAN.
    pub(crate) vlans: Vec<(u16, Interface)>,
    /// The addresses of the next hops.
    pub(crate) neighbours: Vec<IpAddr>,
}

impl Survey {
    /// Looks up the next hop of each node, and has the kernel resolve those in doubt.
    pub(crate) fn take(network: &Network, config: &Config, router: &Router) -> Result<Survey> {
        let interface = network.interface(&router.interface)?;
        let mut interfaces = BTreeMap::new();
        let mut known = |index| {
            interfaces
                .entry(index)
                .or_insert_with(|| network.numbered(index))
                .clone()
        };
        let (mut exits, mut neighbours, mut local) = (BTreeMap::new(), BTreeMap::new(), Vec::new());
        let next_hop = |(node, id): (&cluster::Node, NodeId)| {
            let route = network.route(router.own_ip(), node.listen.ip())?;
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
            let neighbour = neighbours.entry((route.neighbour, route.ifindex));
            let next_mac = (*neighbour.or_insert_with(|| network.neighbour(&route)))?;
            Some(NextHop {
                ifindex,
                vlan,
                ..route.next_hop(&device, next_mac)
            })
        };
        let next_hops = config.nodes.iter().zip(0..).map(next_hop).collect();
        exits.remove(&interface.index);
        let vlans = (router.ndn_ethernet).then(|| network.vlans_on(interface.index));
        let mut survey = Survey {
            vlans: vlans.unwrap_or_default(),
            interface,
            exits: exits.into_values().collect(),
            next_hops,
            local,
            xsk: None,
            trunks: network.trunks(),
            neighbours: neighbours.into_keys().map(|(ip, _)| ip).collect(),
        };
        survey.xsk = survey.local.iter().find_map(|&id| {
            let wanted = config.node(id).af_xdp.as_ref()?;
            let found = survey.interfaces().find(|one| one.name == *wanted)?;
            Some((id, found.index))
        });
        Ok(survey)
    }

    /// The next hop of a node, if it leaves by the clients' interface.
    pub(crate) fn client_side_hop(&self, node: NodeId) -> Option<NextHop> {
        let next_hop = self.next_hops.get(usize::from(node)).copied().flatten();
        next_hop.filter(|next_hop| next_hop.ifindex == self.interface.index)
    }

    /// The router's interface, then the exits.
    pub(crate) fn interfaces(&self) -> impl Iterator<Item = &Interface> {
        [&self.interface].into_iter().chain(&self.exits)
    }
}
