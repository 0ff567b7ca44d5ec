//! What the kernel knows of the way to each node: routes, neighbours and interfaces.

mod changes;
mod features;
mod interface;
mod netlink;

use std::collections::BTreeMap;
use std::net::IpAddr;

use anyhow::{Context, Result, bail};
use cluster::{Config, Router};
use netlink_packet_core::{NLM_F_ACK, NLM_F_CREATE};
use netlink_packet_route::link::{LinkAttribute, LinkMessage};
use netlink_packet_route::neighbour::{
    NeighbourAttribute, NeighbourFlags, NeighbourMessage, NeighbourState,
};
use netlink_packet_route::route::{
    RouteAddress, RouteAttribute, RouteMessage, RouteMetric, RouteType, RouteVia,
};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage as Message};
use netlink_sys::protocols::NETLINK_ROUTE;

pub(crate) use self::changes::Changes;
use self::features::Features;
pub use self::interface::Interface;
use self::netlink::Netlink;

/// How a frame leaves for a node.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Way {
    /// The interface to send on.
    pub ifindex: u32,
    /// The source MAC address.
    pub own_mac: [u8; 6],
    /// The MAC address of the node, or of the gateway toward it.
    pub next_mac: [u8; 6],
    /// The route's MTU.
    pub mtu: u32,
    /// The VLAN to tag with, or 0.
    pub vlan: u16,
}

/// The network around a router at one moment.
#[derive(Default)]
pub(crate) struct Survey {
    /// The interface that clients reach.
    pub(crate) interface: Interface,
    /// The other interfaces that lead to nodes.
    pub(crate) exits: Vec<Interface>,
    /// By node. None for one that is local, unresolved or not behind Ethernet.
    pub(crate) ways: Vec<Option<Way>>,
    /// The next hops.
    pub(crate) neighbours: Vec<IpAddr>,
}

struct Route {
    ifindex: u32,
    next_hop: IpAddr,
    mtu: Option<u32>,
}

impl Route {
    fn way(&self, device: &Interface, next_mac: [u8; 6]) -> Way {
        Way {
            ifindex: device.index,
            own_mac: device.mac,
            next_mac,
            mtu: self.mtu.unwrap_or(u32::MAX).min(device.mtu),
            vlan: 0,
        }
    }
}

/// Asks the kernel about the network namespace that it was opened in.
pub struct Network {
    netlink: Netlink,
    features: Option<Features>,
}

impl Network {
    /// Opens its netlink sockets.
    pub fn open() -> Result<Self> {
        Ok(Self {
            netlink: Netlink::open(NETLINK_ROUTE).context("cannot open a netlink socket")?,
            features: Features::open(),
        })
    }

    /// The interface with this name.
    pub fn interface(&self, name: &str) -> Result<Interface> {
        let mut request = LinkMessage::default();
        request
            .attributes
            .push(LinkAttribute::IfName(name.to_owned()));
        self.link(request)
            .with_context(|| format!("cannot find the interface {name:?}; `ip link` lists them"))
    }

    /// The interface that packets from `source` to `destination` leave by, unless that is local.
    pub fn interface_toward(&self, source: IpAddr, destination: IpAddr) -> Option<Interface> {
        self.numbered(self.route(source, destination)?.ifindex)
    }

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
        let (mut exits, mut neighbours) = (BTreeMap::new(), BTreeMap::new());
        let way = |node: &cluster::Node| {
            let route = self.route(router.listen.ip(), node.listen.ip())?;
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
        let ways = config.nodes.iter().map(way).collect();
        exits.remove(&interface.index);
        Ok(Survey {
            interface,
            exits: exits.into_values().collect(),
            ways,
            neighbours: neighbours.into_keys().map(|(ip, _)| ip).collect(),
        })
    }

    /// The way from `source` to `destination`, if it leaves by this interface.
    pub(crate) fn way_by(
        &self,
        interface: &str,
        source: IpAddr,
        destination: IpAddr,
    ) -> Option<Way> {
        let route = self.route(source, destination)?;
        let device = self
            .numbered(route.ifindex)
            .filter(|device| device.name == interface)?;
        Some(route.way(&device, self.neighbour(&route)?))
    }

    fn numbered(&self, index: u32) -> Option<Interface> {
        let mut request = LinkMessage::default();
        request.header.index = index;
        self.link(request).ok()
    }

    fn link(&self, request: LinkMessage) -> Result<Interface> {
        let Some(Message::NewLink(link)) = self.netlink.ask(Message::GetLink(request), 0)? else {
            bail!("the kernel did not describe it");
        };
        let features = self.features.as_ref();
        Ok(Interface::new(
            &link,
            features.and_then(|features| features.of(link.header.index)),
        ))
    }

    fn route(&self, source: IpAddr, destination: IpAddr) -> Option<Route> {
        let mut request = RouteMessage::default();
        let bits = if destination.is_ipv4() { 32 } else { 128 };
        request.header.address_family = family(destination);
        request.header.source_prefix_length = bits;
        request.header.destination_prefix_length = bits;
        request.attributes = vec![
            RouteAttribute::Source(source.into()),
            RouteAttribute::Destination(destination.into()),
        ];
        let Message::NewRoute(answer) = self.netlink.ask(Message::GetRoute(request), 0).ok()??
        else {
            return None;
        };
        let mut route = Route {
            ifindex: 0,
            next_hop: destination,
            mtu: None,
        };
        for attribute in answer.attributes {
            match attribute {
                RouteAttribute::Oif(index) => route.ifindex = index,
                RouteAttribute::Gateway(RouteAddress::Inet(ip)) => route.next_hop = ip.into(),
                RouteAttribute::Gateway(RouteAddress::Inet6(ip))
                | RouteAttribute::Via(RouteVia::Inet6(ip)) => route.next_hop = ip.into(),
                RouteAttribute::Metrics(metrics) => {
                    route.mtu = metrics.into_iter().find_map(|metric| match metric {
                        RouteMetric::Mtu(mtu) => Some(mtu),
                        _ => None,
                    });
                }
                // Only the stack can add a tunnel's header.
                RouteAttribute::Encap(_) => return None,
                _ => {}
            }
        }
        if destination.is_ipv6() && route.next_hop != destination {
            route.mtu = Some(router_common::ip::IPV6_MTU as u32);
        }
        (answer.header.kind == RouteType::Unicast).then_some(route)
    }

    /// The next hop's MAC address. XDP's frames pass the kernel by, so it is told that the entry is
    /// in use, or it would never resolve or check it.
    fn neighbour(&self, route: &Route) -> Option<[u8; 6]> {
        let mut request = NeighbourMessage::default();
        request.header.family = family(route.next_hop);
        request.header.ifindex = route.ifindex;
        request.attributes = vec![NeighbourAttribute::Destination(route.next_hop.into())];
        let entry = match self.netlink.ask(Message::GetNeighbour(request.clone()), 0) {
            Ok(Some(Message::NewNeighbour(entry))) => entry,
            _ => NeighbourMessage::default(),
        };
        if matches!(
            entry.header.state,
            NeighbourState::None | NeighbourState::Stale | NeighbourState::Failed
        ) {
            request.header.flags = NeighbourFlags::Use;
            // Should this fail, a probe through the socket has the same effect.
            let _ = self
                .netlink
                .ask(Message::NewNeighbour(request), NLM_F_CREATE | NLM_F_ACK);
        }
        entry
            .attributes
            .into_iter()
            .find_map(|attribute| match attribute {
                NeighbourAttribute::LinkLayerAddress(mac) => mac.try_into().ok(),
                _ => None,
            })
    }
}

fn family(ip: IpAddr) -> AddressFamily {
    if ip.is_ipv4() {
        AddressFamily::Inet
    } else {
        AddressFamily::Inet6
    }
}
