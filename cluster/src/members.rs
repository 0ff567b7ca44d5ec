//! Who a datagram is from: a member, a client or a stranger.

use std::net::{IpAddr, SocketAddr};

use ipnet::IpNet;
use router_common::header::mapped;
use router_common::ranges::{Address, Ranges};
use router_common::trial;
use rustc_hash::FxHashMap;

use crate::{Config, NodeId};

/// An address without what differs from socket to socket: a scope, or the mapping of IPv4 by one
/// that takes both IP versions.
#[inline]
pub fn canonical(address: SocketAddr) -> SocketAddr {
    SocketAddr::new(address.ip().to_canonical(), address.port())
}

/// A member that sent something.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sender {
    /// The router with this index in the file.
    Router(usize),
    /// This node.
    Node(NodeId),
}

impl Sender {
    /// The address that members know it by, in the file that it is of.
    #[inline]
    pub fn address(self, config: &Config) -> SocketAddr {
        match self {
            Self::Router(index) => config.routers[index].member_address(),
            Self::Node(node) => config.node(node).listen,
        }
    }
}

impl Config {
    /// What is exposed if the members have no secret, if any request comes to them over TLS.
    pub fn clear_relay_warning(&self) -> Option<String> {
        let routers = self
            .routers
            .iter()
            .map(|router| (&router.name, router.https));
        let mut members = routers.chain(self.nodes.iter().map(|node| (&node.name, node.https)));
        let (name, _) = members.find(|(_, https)| https.is_some() && self.nodes.len() > 1)?;
        Some(format!(
            "requests that come to {name} over TLS are relayed to other nodes in the clear, cookies and all"
        ))
    }
}

/// The addresses of a cluster's members and clients.
pub struct Members {
    by_address: FxHashMap<SocketAddr, Sender>,
    routers_by_ip: FxHashMap<IpAddr, usize>,
    allow: Box<Ranges>,
    ips: Box<Ranges>,
}

impl Members {
    /// The members and clients of a valid file.
    pub fn new(config: &Config) -> Self {
        let routers = || config.routers.iter().enumerate();
        let nodes = config
            .nodes
            .iter()
            .zip(0..)
            .map(|(node, id)| (node.listen, Sender::Node(id)));
        Self {
            by_address: routers()
                .flat_map(|(index, router)| {
                    [router.listen, router.member_address()].map(|at| (at, Sender::Router(index)))
                })
                .chain(nodes)
                .collect(),
            routers_by_ip: routers()
                .map(|(index, router)| (router.own_ip(), index))
                .filter(|(ip, _)| !ip.is_loopback())
                .collect(),
            allow: ranges(config.allow.iter().copied()),
            ips: ranges(config.member_ips().map(IpNet::from)),
        }
    }

    /// The member that sends from this address. XDP sends from many ports, so a router is known
    /// by its IP address alone, except on loopback.
    #[inline]
    pub fn sender(&self, from: SocketAddr) -> Option<Sender> {
        let exact = self.by_address.get(&from).copied();
        exact.or_else(|| {
            self.routers_by_ip
                .get(&from.ip())
                .copied()
                .map(Sender::Router)
        })
    }

    /// Whether `allow` covers this address.
    #[inline]
    pub fn allows(&self, client: IpAddr) -> bool {
        self.allow.contains(Address::new(mapped(client)))
    }

    /// Whether `client` may send the request in `datagram`: members may ask for a trial's names.
    #[inline]
    pub fn admits(&self, client: IpAddr, datagram: &[u8]) -> bool {
        self.allows(client) || (self.has_ip(client) && trial::is_trial(datagram, 0))
    }

    /// Whether a reply may go to this address.
    #[inline]
    pub fn may_answer(&self, client: IpAddr) -> bool {
        self.allows(client) || self.has_ip(client)
    }

    /// Whether some member has this address.
    pub fn has_ip(&self, ip: IpAddr) -> bool {
        self.ips.contains(Address::new(mapped(ip)))
    }

    /// The clients and the members, as XDP reads them.
    pub fn ranges(&self) -> (&Ranges, &Ranges) {
        (&self.allow, &self.ips)
    }
}

/// A set of networks, for quick look-ups.
pub struct Networks(Option<Box<Ranges>>);

impl Networks {
    /// Those of a list in a valid file.
    pub fn new(networks: &[IpNet]) -> Self {
        Self((!networks.is_empty()).then(|| ranges(networks.iter().copied())))
    }

    /// Whether one of them has this address.
    #[inline]
    pub fn contains(&self, address: IpAddr) -> bool {
        (self.0.as_ref()).is_some_and(|all| all.contains(Address::new(mapped(address))))
    }
}

fn ranges(networks: impl Iterator<Item = IpNet>) -> Box<Ranges> {
    const IPV4: [u128; 2] = [0xFFFF << 32, (1 << 48) - 1];
    let mut bounds = Vec::new();
    for network in networks {
        let [first, last] =
            [network.network(), network.broadcast()].map(|ip| u128::from_be_bytes(mapped(ip)));
        // `::/0` spans the IPv4-mapped addresses, but allows no IPv4 client.
        bounds.push([
            if first < IPV4[0] && last >= IPV4[1] {
                IPV4[1] + 1
            } else {
                first
            },
            last,
        ]);
        if first == 0 && last >= IPV4[1] {
            bounds.push([0, IPV4[0] - 1]);
        }
    }
    bounds.sort_unstable();
    let mut set = bytemuck::zeroed_box::<Ranges>();
    // Validation bounds the count, and a set that overflows stays empty, which allows nobody.
    set.fill(
        bounds
            .into_iter()
            .map(|pair| pair.map(|bound| Address::new(bound.to_be_bytes()))),
    );
    set
}
