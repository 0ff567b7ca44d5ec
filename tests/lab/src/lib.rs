//! Clusters in network namespaces, for the demo, tests and benchmarks.
//!
//! A lab has no route out. Its namespaces and its bpffs have no names and its processes die with
//! the thread that started them, so nothing outlives its owner, however that ends.

mod bpffs;
mod guest;
mod hosts;
mod members;
mod namespace;

use std::net::{IpAddr, SocketAddr};

use cluster::{Config, Node, Origin, OriginUrl, Router, Size};

pub use bpffs::Bpffs;
pub use guest::{Guest, Kernel, Nic};
pub use hosts::Hosts;
pub use members::Lab;
pub use namespace::Namespace;

/// Whether this process can build a lab: it needs root, `ip` and `ethtool`.
pub fn is_possible() -> bool {
    let works = |lab: Namespace| lab.run("ethtool --version").is_ok();
    Namespace::new().is_ok_and(works)
}

/// Whether a test that needs a lab can run. See [`testkit::available`].
#[must_use]
pub fn available() -> bool {
    testkit::available("root, iproute2 and ethtool", is_possible())
}

/// The addresses of the standard lab, in IPv4 or IPv6.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Family {
    /// 198.18.0.0/24.
    V4,
    /// `2001:db8::/64`.
    V6,
}

impl Family {
    /// The address with this last byte.
    pub fn ip(self, host: u8) -> IpAddr {
        self.ip_on(0, host)
    }

    /// The same on another subnet, for a lab with gateways.
    pub fn ip_on(self, subnet: u8, host: u8) -> IpAddr {
        match self {
            Self::V4 => [198, 18, subnet, host].into(),
            Self::V6 => [0x2001, 0xdb8, subnet.into(), 0, 0, 0, 0, host.into()].into(),
        }
    }

    /// The client's address.
    pub fn client(self) -> IpAddr {
        self.ip(100)
    }

    /// The origin's address.
    pub fn origin(self) -> SocketAddr {
        (self.ip(1), 7000).into()
    }

    /// The node `n1` for 1, and so on.
    pub fn node(self, number: u8) -> Node {
        let (name, listen) = (format!("n{number}"), (self.ip(10 + number), 6363).into());
        Node::new(&name, listen, name.clone().into(), Size(64 << 20))
    }

    /// A cluster of one origin, the router `r1`, and this many nodes.
    pub fn cluster(self, nodes: u8) -> Config {
        let mut config = Config::new(vec![self.client().into()]);
        config.origins = vec![Origin::new("/", OriginUrl::Udp(self.origin()))];
        config.routers = vec![Router::new("r1", "eth0", (self.ip(2), 6363).into())];
        config.nodes = (1..=nodes).map(|number| self.node(number)).collect();
        config
    }
}
