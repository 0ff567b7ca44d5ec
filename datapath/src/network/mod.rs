//! What the kernel knows of the network: routes, neighbours and interfaces.

mod changes;
mod features;
mod interface;
mod netlink;
mod offloads;
mod route;

use std::collections::BTreeSet;
use std::net::{IpAddr, UdpSocket};
use std::os::fd::{AsRawFd, BorrowedFd, RawFd};

use anyhow::{Context, Result, bail};
use netlink_packet_core::{NLM_F_ACK, NLM_F_CREATE};
use netlink_packet_route::link::{InfoKind, LinkAttribute, LinkInfo, LinkMessage, LinkXdp};
use netlink_packet_route::neighbour::{
    NeighbourAttribute, NeighbourFlags, NeighbourMessage, NeighbourState,
};
use netlink_packet_route::route::{
    RouteAddress, RouteAttribute, RouteMessage, RouteMetric, RouteType, RouteVia,
};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage as Message};
use netlink_sys::protocols::NETLINK_ROUTE;

pub use self::changes::Changes;
use self::features::Features;
pub use self::interface::{Interface, InterfaceKind};
use self::netlink::Netlink;
pub use self::offloads::Offloads;
pub use self::route::{NextHop, Route};

const XDP_FLAGS_UPDATE_IF_NOEXIST: u32 = 1;
const XDP_FLAGS_DRV_MODE: u32 = 4;

/// Whether this machine has the address.
pub fn is_local(ip: IpAddr) -> bool {
    // Where sockets may bind to any address, only the routes tell.
    UdpSocket::bind((ip, 0)).is_ok()
        && Network::open().map_or(true, |network| {
            network.route(ip, ip).is_some_and(|route| route.is_local)
        })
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
        let route = self.route(source, destination);
        self.numbered(route.filter(|route| !route.is_local)?.ifindex)
    }

    /// Why the driver of an interface has refused a native program, in its own words. Only netlink
    /// carries those, so the attempt is repeated there.
    pub fn native_refusal(&self, index: u32, program: BorrowedFd<'_>) -> Option<String> {
        let set = |program: RawFd, flags| {
            let mut request = LinkMessage::default();
            request.header.index = index;
            let facts = vec![
                LinkXdp::Fd(program),
                LinkXdp::Flags(XDP_FLAGS_DRV_MODE | flags),
            ];
            request.attributes.push(LinkAttribute::Xdp(facts));
            self.netlink.ask(Message::SetLink(request), NLM_F_ACK)
        };
        let refusal = set(program.as_raw_fd(), XDP_FLAGS_UPDATE_IF_NOEXIST).err();
        if refusal.is_none() {
            // Nothing would ever detach it.
            let _ = set(-1, 0);
        }
        refusal.map(|error| error.to_string())
    }

    /// The next hop from `source` to `destination`, if it leaves by this interface.
    pub(crate) fn next_hop_by(
        &self,
        interface: &str,
        source: IpAddr,
        destination: IpAddr,
    ) -> Option<NextHop> {
        let route = self.route(source, destination);
        let route = route.filter(|route| !route.is_local)?;
        let device = self
            .numbered(route.ifindex)
            .filter(|device| device.name == interface)?;
        Some(route.next_hop(&device, self.neighbour(&route)?))
    }

    /// The interface with this index.
    pub fn numbered(&self, index: u32) -> Option<Interface> {
        let mut request = LinkMessage::default();
        request.header.index = index;
        self.link(request).ok()
    }

    fn link(&self, request: LinkMessage) -> Result<Interface> {
        let Some(Message::NewLink(link)) = self.netlink.ask(Message::GetLink(request), 0)? else {
            bail!("the kernel did not describe it");
        };
        let mut interface = self.describe(&link);
        if interface.kind == InterfaceKind::Bond {
            let ports = self.listed(LinkAttribute::Controller(interface.index));
            interface.ports = ports.map(|port| self.describe(&port)).collect();
        }
        Ok(interface)
    }

    fn describe(&self, link: &LinkMessage) -> Interface {
        let features = self.features.as_ref();
        let features = features.and_then(|features| features.of(link.header.index));
        Interface::new(link, features)
    }

    /// The interfaces like `filter`, or all if the kernel does not know its kind.
    fn listed(&self, filter: LinkAttribute) -> impl Iterator<Item = LinkMessage> {
        let mut request = LinkMessage::default();
        request.attributes.push(filter);
        let found = self.netlink.list(Message::GetLink(request));
        found
            .into_iter()
            .flatten()
            .filter_map(|answer| match answer {
                Message::NewLink(link) => Some(link),
                _ => None,
            })
    }

    /// The interfaces that VLAN interfaces rest on.
    pub fn trunks(&self) -> BTreeSet<u32> {
        self.vlans().filter_map(|one| Some(one.vlan?.0)).collect()
    }

    /// The 802.1Q interfaces on the interface with this index, each after its VLAN.
    pub fn vlans_on(&self, index: u32) -> Vec<(u16, Interface)> {
        let on_it = |one: Interface| {
            let (parent, vlan) = one.vlan?;
            (parent == index && vlan != 0).then_some((vlan, one))
        };
        self.vlans().filter_map(on_it).collect()
    }

    fn vlans(&self) -> impl Iterator<Item = Interface> {
        let vlans = self.listed(LinkAttribute::LinkInfo(vec![LinkInfo::Kind(
            InfoKind::Vlan,
        )]));
        vlans.map(|link| Interface::new(&link, None))
    }

    /// The route from `source` to `destination`, unless it leads nowhere or into a tunnel.
    pub fn route(&self, source: IpAddr, destination: IpAddr) -> Option<Route> {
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
            neighbour: destination,
            mtu: None,
            is_local: answer.header.kind == RouteType::Local,
        };
        for attribute in answer.attributes {
            match attribute {
                RouteAttribute::Oif(index) => route.ifindex = index,
                RouteAttribute::Gateway(RouteAddress::Inet(ip)) => route.neighbour = ip.into(),
                RouteAttribute::Gateway(RouteAddress::Inet6(ip))
                | RouteAttribute::Via(RouteVia::Inet6(ip)) => route.neighbour = ip.into(),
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
        if destination.is_ipv6() && route.neighbour != destination {
            route.mtu = Some(router_common::ip::IPV6_MTU as u32);
        }
        (route.is_local || answer.header.kind == RouteType::Unicast).then_some(route)
    }

    /// The next hop's MAC address. XDP's frames pass the kernel by, so it is told that the entry is
    /// in use, or it would never resolve or check it.
    pub fn neighbour(&self, route: &Route) -> Option<[u8; 6]> {
        let mut request = NeighbourMessage::default();
        request.header.family = family(route.neighbour);
        request.header.ifindex = route.ifindex;
        request.attributes = vec![NeighbourAttribute::Destination(route.neighbour.into())];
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
