//! The cluster file's tables, as they are written. `docs/cluster-file.md` describes each key.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use cache_policy::PolicyKind;
use cache_policy::strategy::StrategyKind;
use ipnet::IpNet;
use router_common::header::MEMBER_PORT;
use serde::{Deserialize, Serialize};

use crate::shorthand::List;
use crate::values::{OriginUrl, Size, TimeSpan, as_text, is_default, networks, word_enum};
use crate::{NodeId, Tuning};

/// The version of the file format.
pub(crate) const VERSION: u32 = 1;

/// A whole cluster file.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub struct Config {
    /// The format's version.
    pub version: u32,
    /// The networks that clients may come from.
    #[serde(with = "networks")]
    pub allow: Vec<IpNet>,
    /// The seed of the steering hash.
    #[serde(default, skip_serializing_if = "is_default")]
    pub seed: u64,
    /// How replies reach clients.
    #[serde(default, with = "as_text", skip_serializing_if = "is_default")]
    pub reply: ReplyMode,
    /// How the nodes cooperate.
    #[serde(default, with = "as_text")]
    pub strategy: StrategyKind,
    /// What a full store evicts.
    #[serde(default, with = "as_text")]
    pub policy: PolicyKind,
    /// If set, larger NDN packets go to clients as link fragments of at most this many bytes.
    pub link_mtu: Option<u16>,
    /// How long after a change a new home asks the previous one. Ten minutes if absent.
    pub handover: Option<TimeSpan>,
    /// A file, on every machine, with the secrets by which members prove themselves.
    pub secret_file: Option<PathBuf>,
    /// The strategy's settings.
    #[serde(default, skip_serializing_if = "is_default")]
    pub tuning: Tuning,
    /// How members probe nodes.
    #[serde(default, skip_serializing_if = "is_default")]
    pub health: HealthSettings,
    /// Where the admin API listens, and its token.
    #[serde(default, skip_serializing_if = "is_default")]
    pub admin: crate::AdminSettings,
    /// How HTTP is cached, and its limits.
    #[serde(default, skip_serializing_if = "is_default")]
    pub http: crate::HttpSettings,
    /// Figures that the planner predicted, such as `hit_ratio`.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub predicted: BTreeMap<String, f64>,
    /// Where content comes from.
    #[serde(default, rename = "origin")]
    pub origins: Vec<Origin>,
    /// Links between clusters.
    #[serde(default, rename = "cluster", skip_serializing_if = "Vec::is_empty")]
    pub groups: Vec<Group>,
    /// The routers.
    #[serde(default, rename = "router", skip_serializing_if = "Vec::is_empty")]
    pub routers: Vec<Router>,
    /// The cache nodes.
    #[serde(default, rename = "node")]
    pub nodes: Vec<Node>,
}

/// An `[[origin]]`. Those with the same prefix stand in for each other.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub struct Origin {
    /// The names, or HTTP paths, that it serves.
    pub prefix: String,
    /// Where it listens.
    #[serde(with = "as_text")]
    pub url: OriginUrl,
    /// The node that fetches from it under `asymmetric` and `multicast`.
    pub egress: Option<String>,
    /// HTTP: the hosts that it serves, as `a.test` or `*.a.test`. Any if absent.
    pub host: Option<List<String>>,
    /// HTTP: whether it gets the client's `Host`. If absent, it does when `url` is an IP address.
    pub keep_host: Option<bool>,
    /// HTTP: whether the path in `url` takes the place of `prefix`, and does not go before it.
    #[serde(default, skip_serializing_if = "is_default")]
    pub strip_prefix: bool,
    /// HTTP: its share of the load, among those of its prefix that have one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub weight: Option<u16>,
}

/// A `[[cluster]]`, needed only to give a cluster a `next`.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub struct Group {
    /// The name that nodes give as their `cluster`.
    pub name: String,
    /// The next cluster toward the origin.
    pub next: Option<String>,
}

/// A `[[router]]`.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub struct Router {
    /// Its name.
    pub name: String,
    /// The interface that clients' packets arrive on.
    pub interface: String,
    /// The address that clients use.
    pub listen: SocketAddr,
    /// Its own address, by which members know it. Routers that have one may share `listen`.
    pub address: Option<IpAddr>,
    /// The cluster's one address for HTTP clients, whose connections it spreads over the nodes.
    pub http: Option<SocketAddr>,
    /// The same for those with TLS.
    pub https: Option<SocketAddr>,
    /// The cluster that it steers to. That of `node`, or of the first node, if absent.
    pub cluster: Option<String>,
    /// The nearest node, where requests start under a local fraction or a tiered strategy.
    pub node: Option<String>,
    /// How many hot names to answer in the kernel.
    pub hot_entries: Option<u16>,
    /// The most requests a second that one /24 or /56 of clients gets answered.
    pub reply_rate: Option<u32>,
    /// Whether it also serves NDN on plain Ethernet, to every station on `interface`.
    #[serde(default, skip_serializing_if = "is_default")]
    pub ndn_ethernet: bool,
    /// How to attach the XDP program.
    #[serde(default, with = "as_text", skip_serializing_if = "is_default")]
    pub xdp: XdpMode,
    /// A folder on bpffs where the program stays pinned while the process is away.
    pub pin_dir: Option<PathBuf>,
    /// The address of its admin API.
    pub admin: Option<SocketAddr>,
}

/// A `[[node]]`.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub struct Node {
    /// Its name, which decides the names that it is home to.
    pub name: String,
    /// Its UDP address, for NDN and for other members.
    pub listen: SocketAddr,
    /// The folder of its store.
    pub store: PathBuf,
    /// The size of its store.
    pub capacity: Size,
    /// Its share of the names, relative to others in its cluster. 1 if absent.
    pub weight: Option<f64>,
    /// The cluster that it belongs to. Nodes that name none form one cluster.
    #[serde(default, skip_serializing_if = "is_default")]
    pub cluster: String,
    /// Whether it is out of the tables, while still handing over what it holds.
    #[serde(default, skip_serializing_if = "is_default")]
    pub drained: bool,
    /// The number of shards. One a core if absent.
    pub threads: Option<u16>,
    /// The interface on which small NDN packets pass the sockets by, through `AF_XDP`.
    pub af_xdp: Option<String>,
    /// The address of its admin API.
    pub admin: Option<SocketAddr>,
    /// The Unix socket of this machine's NDN applications.
    pub ndn_socket: Option<PathBuf>,
    /// Where it listens for NDN over TCP.
    pub ndn_tcp: Option<SocketAddr>,
    /// Where it listens for NDN over WebSocket.
    pub ndn_websocket: Option<SocketAddr>,
    /// Where it listens for HTTP clients.
    pub http: Option<SocketAddr>,
    /// Where it listens for HTTP clients with TLS.
    pub https: Option<SocketAddr>,
    /// A file that it appends its HTTP clients' requests to.
    pub access_log: Option<PathBuf>,
    /// Tiers: the next node toward the origin, or a cluster whose home of each name is.
    pub parent: Option<String>,
    /// MC³: the cost of carrying an object from the parent or the origin. 1 if absent.
    pub link_cost: Option<f32>,
    /// CL4M: its betweenness centrality.
    pub betweenness: Option<f32>,
    /// Random walk: how much of the search time one step from here uses. 1 ms if absent.
    pub step_time: Option<TimeSpan>,
    /// BIG: the part of its store for each edge node. Equal parts if absent.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub allotments: BTreeMap<String, Size>,
    /// Asymmetric, on an egress: for each ingress node, the nodes on the way there.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub ways: BTreeMap<String, Vec<String>>,
    /// NDN names and HTTP URLs whose home it is, whatever they hash to.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub pins: Vec<String>,
}

/// The `[health]` table.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize)]
#[serde(deny_unknown_fields, default)]
pub struct HealthSettings {
    /// The time between probes.
    pub interval: TimeSpan,
    /// Probes missed in a row that take a node out.
    pub fall: u32,
    /// Probes answered in a row that bring it back. This doubles each time that it flaps.
    pub rise: u32,
}

impl Default for HealthSettings {
    fn default() -> Self {
        Self {
            interval: TimeSpan(Duration::from_millis(100)),
            fall: 4,
            rise: 3,
        }
    }
}

word_enum! {
    /// How replies reach clients.
    ReplyMode {
        /// The node answers the client itself, from the router's address.
        #[default]
        Direct = "direct",
        /// The node answers through the router.
        ViaRouter = "via-router",
    }
}

word_enum! {
    /// How a router attaches its XDP program.
    XdpMode {
        /// Native if that works, else generic, else the slow path.
        #[default]
        Auto = "auto",
        /// In the driver, or fail to start.
        Native = "native",
        /// In the network stack, or fail to start.
        Generic = "generic",
        /// Not at all: everything takes the slow path.
        Off = "off",
    }
}

impl Config {
    /// A file of the present version with nothing in it but `allow`.
    pub fn new(allow: Vec<IpNet>) -> Self {
        Self {
            version: VERSION,
            allow,
            ..Self::default()
        }
    }

    /// The node with this name.
    pub fn node_id(&self, name: &str) -> Option<NodeId> {
        self.nodes
            .iter()
            .position(|node| node.name == name)
            .map(|id| id as NodeId)
    }

    /// The node with this id, which must be of this file.
    pub fn node(&self, id: NodeId) -> &Node {
        &self.nodes[usize::from(id)]
    }

    /// The router with this name.
    pub fn router(&self, name: &str) -> Option<&Router> {
        self.routers.iter().find(|router| router.name == name)
    }

    /// Whether routers send requests to their names' homes, and not to the nearest node.
    pub fn steers_to_home(&self) -> bool {
        self.strategy.is_hash_routing() && self.tuning.local_fraction == 0.0
    }

    /// Refuses `next` if the member `name` would have to restart to take it up.
    pub fn check_reload(&self, next: &Self, name: &str) -> Result<(), String> {
        let node = |config: &Self| {
            let node = config.node(config.node_id(name)?);
            Some((
                node.listen,
                node.store.clone(),
                node.capacity,
                node.threads,
                node.af_xdp.clone(),
            ))
        };
        let http = |config: &Self| {
            let node = config.node(config.node_id(name)?);
            Some((config.serves_http(), node.http, node.https))
        };
        let streams = |config: &Self| {
            let node = config.node(config.node_id(name)?);
            Some((node.ndn_socket.clone(), node.ndn_tcp, node.ndn_websocket))
        };
        let router = |config: &Self| {
            let router = config.router(name)?;
            Some((
                router.listen,
                router.address,
                [router.http, router.https],
                router.interface.clone(),
                router.xdp,
                router.pin_dir.clone(),
            ))
        };
        let cooperation = |config: &Self| (config.seed, config.strategy, config.params());
        if node(next).is_none() && router(next).is_none() {
            Err(format!("{name} is no longer in the file; stop it instead"))
        } else if node(self) != node(next) {
            Err(format!(
                "restart {name} to change its listen, store, capacity, threads or af_xdp"
            ))
        } else if http(self) != http(next) {
            Err(format!(
                "restart {name} to change its http or https, or whether there are HTTP origins"
            ))
        } else if streams(self) != streams(next) {
            Err(format!(
                "restart {name} to change its ndn_socket, ndn_tcp or ndn_websocket"
            ))
        } else if router(self) != router(next) {
            Err(format!(
                "restart {name} to change its listen, address, http, https, interface, xdp or pin_dir"
            ))
        } else if cooperation(self) != cooperation(next) {
            Err(format!(
                "restart {name} to change seed, strategy, policy or tuning"
            ))
        } else {
            Ok(())
        }
    }

    /// The addresses of all members.
    pub fn member_ips(&self) -> impl Iterator<Item = IpAddr> {
        self.member_addresses().map(|(_, address)| address.ip())
    }

    /// Each router's and node's name, and the address that members know it by.
    pub fn member_addresses(&self) -> impl Iterator<Item = (&str, SocketAddr)> {
        let routers = self
            .routers
            .iter()
            .map(|one| (&*one.name, one.member_address()));
        routers.chain(self.nodes.iter().map(|one| (&*one.name, one.listen)))
    }
}

impl Node {
    /// A node with only the keys that have no default.
    pub fn new(name: &str, listen: SocketAddr, store: PathBuf, capacity: Size) -> Self {
        Self {
            name: name.to_owned(),
            listen,
            store,
            capacity,
            weight: None,
            cluster: String::new(),
            drained: false,
            threads: None,
            af_xdp: None,
            admin: None,
            ndn_socket: None,
            ndn_tcp: None,
            ndn_websocket: None,
            http: None,
            https: None,
            access_log: None,
            parent: None,
            link_cost: None,
            betweenness: None,
            step_time: None,
            allotments: BTreeMap::new(),
            ways: BTreeMap::new(),
            pins: Vec::new(),
        }
    }

    /// Whether applications can connect to it, and so register prefixes.
    pub fn has_stream_faces(&self) -> bool {
        self.ndn_socket.is_some() || self.ndn_tcp.is_some() || self.ndn_websocket.is_some()
    }
}

impl Router {
    /// A router with only the keys that have no default.
    pub fn new(name: &str, interface: &str, listen: SocketAddr) -> Self {
        Self {
            name: name.to_owned(),
            interface: interface.to_owned(),
            listen,
            address: None,
            http: None,
            https: None,
            cluster: None,
            node: None,
            hot_entries: None,
            reply_rate: None,
            ndn_ethernet: false,
            xdp: XdpMode::Auto,
            pin_dir: None,
            admin: None,
        }
    }

    /// Where members send to it.
    pub fn member_address(&self) -> SocketAddr {
        (self.address).map_or(self.listen, |ip| SocketAddr::new(ip, MEMBER_PORT))
    }

    /// The IP address that is this router's alone.
    pub fn own_ip(&self) -> IpAddr {
        self.member_address().ip()
    }
}

impl Origin {
    /// An origin with only the keys that have no default.
    pub fn new(prefix: &str, url: OriginUrl) -> Self {
        Self {
            prefix: prefix.to_owned(),
            url,
            egress: None,
            host: None,
            keep_host: None,
            strip_prefix: false,
            weight: None,
        }
    }
}
