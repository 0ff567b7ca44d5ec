//! The rules that a cluster file must keep beyond its syntax.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use cache_policy::strategy::StrategyKind;
use router_common::ranges::MAX_RANGES;
use router_common::table::MAX_NODES;
use rustc_hash::{FxHashMap, FxHashSet};

use crate::error::{KeyPath, closest};
use crate::file::VERSION;
use crate::{Config, Keys, Node, OriginUrl, Router, Size};

const MAX_ROUTERS: usize = 1024;
const MAX_ORIGINS: usize = 4096;
const MAX_PINS: usize = 2_000_000;
const MAX_NAME_BYTES: usize = 63;
const MAX_INTERFACE_BYTES: usize = 15;
/// What `sockaddr_un` holds.
const MAX_SOCKET_PATH_BYTES: usize = 107;
const MAX_HOT_ENTRIES: u16 = 4096;
const MAX_THREADS: u16 = 256;
const MIN_CAPACITY: Size = Size(1 << 20);
const MIN_LINK_MTU: u16 = 256;

pub(crate) type Checked = Result<(), (KeyPath, String)>;

pub(crate) fn require(holds: bool, at: KeyPath, cause: impl FnOnce() -> String) -> Checked {
    if holds { Ok(()) } else { Err((at, cause())) }
}

pub(crate) fn wrong_version(version: u32) -> String {
    format!("this file is version {version}, and this hashroute reads version {VERSION}")
}

pub(crate) fn check(config: &Config) -> Checked {
    settings(config)?;
    members(config)?;
    crate::admin::check(config)?;
    crate::http::check(config)?;
    let names = Names::of(config);
    origins(config, &names)?;
    for (index, router) in config.routers.iter().enumerate() {
        self::router(router, &names, |key| KeyPath {
            table: "router",
            index,
            key,
        })?;
    }
    for (index, node) in config.nodes.iter().enumerate() {
        self::node(node, &names, |key| KeyPath {
            table: "node",
            index,
            key,
        })?;
    }
    chains(config, &names)?;
    pins(config)
}

fn settings(config: &Config) -> Checked {
    require(config.version == VERSION, KeyPath::top("version"), || {
        wrong_version(config.version)
    })?;
    // Producers that register take the place of origins.
    let least_origins = usize::from(!config.nodes.iter().any(Node::has_stream_faces));
    for (table, count, least, most) in [
        ("allow", config.allow.len(), 1, MAX_RANGES),
        ("origin", config.origins.len(), least_origins, MAX_ORIGINS),
        ("node", config.nodes.len(), 1, MAX_NODES),
        ("router", config.routers.len(), 0, MAX_ROUTERS),
        ("cluster", config.groups.len(), 0, MAX_NODES),
    ] {
        require((least..=most).contains(&count), KeyPath::top(table), || {
            format!("there must be {least} to {most} entries of {table:?}, not {count}")
        })?;
    }
    require(
        config.link_mtu.is_none_or(|mtu| mtu >= MIN_LINK_MTU),
        KeyPath::top("link_mtu"),
        || format!("link_mtu must be at least {MIN_LINK_MTU}"),
    )?;
    let health = config.health;
    let sane = (Duration::from_millis(10)..=Duration::from_mins(1)).contains(&health.interval.0)
        && [health.fall, health.rise]
            .iter()
            .all(|count| (1..=1000).contains(count));
    require(sane, KeyPath::top("health"), || {
        "interval must be 10ms to 1m, and fall and rise 1 to 1000".to_owned()
    })?;
    config
        .params()
        .check()
        .map_err(|error| (KeyPath::top("tuning"), error.to_string()))
}

/// Names and addresses, which tell members apart.
fn members(config: &Config) -> Checked {
    let routers = config
        .routers
        .iter()
        .enumerate()
        .map(|(index, router)| ("router", index, &router.name, router.listen));
    let nodes = config
        .nodes
        .iter()
        .enumerate()
        .map(|(index, node)| ("node", index, &node.name, node.listen));
    let (mut names, mut addresses) = (FxHashSet::default(), FxHashMap::default());
    let first: SocketAddr = config.nodes[0].listen;
    for (table, index, name, listen) in routers.chain(nodes) {
        let at = |key| KeyPath { table, index, key };
        let plain = name.starts_with(|first: char| first.is_ascii_alphanumeric())
            && name
                .bytes()
                .all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte));
        require(plain && name.len() <= MAX_NAME_BYTES, at("name"), || {
            format!(
                "the name {name:?} must be 1 to {MAX_NAME_BYTES} letters, digits, dots, - and _, starting with a letter or digit"
            )
        })?;
        require(names.insert(name), at("name"), || {
            format!("two members are named {name:?}")
        })?;
        require(
            !listen.ip().is_unspecified() && !listen.ip().is_multicast() && listen.port() != 0,
            at("listen"),
            || format!("other members send to {name}'s listen address, so it cannot be {listen}"),
        )?;
        require(listen.is_ipv4() == first.is_ipv4(), at("listen"), || {
            format!("{listen} and {first} are of different IP versions; a cluster runs on one")
        })?;
        let is_shareable = table == "router" && config.routers[index].address.is_some();
        match addresses.insert(listen, (name, is_shareable)) {
            Some((_, true)) if is_shareable => {}
            Some((other, _)) if table == "router" => {
                let cause = format!(
                    "{other} listens on {listen} too; to share it, give each router an address of its own"
                );
                return Err((at("listen"), cause));
            }
            Some((other, _)) => {
                return Err((at("listen"), format!("{other} listens on {listen} too")));
            }
            None => {}
        }
    }
    own_addresses(config)
}

/// The addresses by which nodes tell routers apart.
fn own_addresses(config: &Config) -> Checked {
    let (mut owners, mut sharers) = (FxHashMap::default(), FxHashMap::<_, usize>::default());
    for router in &config.routers {
        *sharers.entry(router.listen).or_default() += 1;
    }
    for (index, router) in config.routers.iter().enumerate() {
        let (name, ip, own) = (&router.name, router.own_ip(), router.member_address());
        let at = KeyPath {
            table: "router",
            index,
            key: router.address.map_or("listen", |_| "address"),
        };
        require(!ip.is_unspecified() && !ip.is_multicast(), at, || {
            format!("other members send to {name}'s address, so it cannot be {ip}")
        })?;
        require(ip.is_ipv4() == router.listen.is_ipv4(), at, || {
            let listen = router.listen;
            format!("{ip} and {listen} are of different IP versions; a cluster runs on one")
        })?;
        require(
            sharers[&router.listen] == 1 || ip != router.listen.ip(),
            at,
            || format!("other routers listen on {ip} too, so it cannot be {name}'s own address"),
        )?;
        let is_taken = router.address.is_some()
            && (sharers.contains_key(&own) || config.nodes.iter().any(|node| node.listen == own));
        require(!is_taken, at, || {
            format!("{name} needs {own} for its members, so no member can listen there")
        })?;
        let port = ip.is_loopback().then_some(own.port());
        if let Some(other) = owners.insert((ip, port), name) {
            let cause =
                format!("{other} has this IP address too, and nodes tell routers apart by it");
            return Err((at, cause));
        }
    }
    Ok(())
}

struct Names<'a> {
    nodes: FxHashSet<&'a str>,
    clusters: FxHashSet<&'a str>,
}

impl<'a> Names<'a> {
    fn of(config: &'a Config) -> Self {
        Self {
            nodes: config.nodes.iter().map(|node| node.name.as_str()).collect(),
            clusters: config
                .nodes
                .iter()
                .map(|node| node.cluster.as_str())
                .collect(),
        }
    }

    fn node<'n>(&self, names: impl IntoIterator<Item = &'n String>, at: KeyPath) -> Checked {
        known(&self.nodes, "node", names, at)
    }

    fn cluster<'n>(&self, names: impl IntoIterator<Item = &'n String>, at: KeyPath) -> Checked {
        known(&self.clusters, "node's cluster", names, at)
    }
}

fn known<'n>(
    set: &FxHashSet<&str>,
    what: &str,
    names: impl IntoIterator<Item = &'n String>,
    at: KeyPath,
) -> Checked {
    names.into_iter().try_for_each(|name| {
        require(set.contains(name.as_str()), at, || {
            let hint = closest(name, set.iter().copied())
                .map(|known| format!("; did you mean {known:?}?"));
            format!("no {what} is named {name:?}{}", hint.unwrap_or_default())
        })
    })
}

fn origins(config: &Config, names: &Names<'_>) -> Checked {
    for (index, origin) in config.origins.iter().enumerate() {
        let at = |key| KeyPath {
            table: "origin",
            index,
            key,
        };
        names.node(&origin.egress, at("egress"))?;
        if let OriginUrl::Udp(address) = origin.url {
            origin
                .prefix
                .parse::<ndn::Name>()
                .map_err(|error| (at("prefix"), error.to_string()))?;
            let is_member = config.routers.iter().any(|router| router.listen == address)
                || config.nodes.iter().any(|node| node.listen == address);
            require(!is_member, at("url"), || {
                format!("{address} is a member of this cluster, so requests would loop")
            })?;
        }
    }
    Ok(())
}

fn router(router: &Router, names: &Names<'_>, at: impl Fn(&'static str) -> KeyPath) -> Checked {
    require(
        (1..=MAX_INTERFACE_BYTES).contains(&router.interface.len()),
        at("interface"),
        || format!("an interface's name is 1 to {MAX_INTERFACE_BYTES} bytes"),
    )?;
    names.cluster(&router.cluster, at("cluster"))?;
    names.node(&router.node, at("node"))?;
    require(
        router
            .hot_entries
            .is_none_or(|entries| entries <= MAX_HOT_ENTRIES),
        at("hot_entries"),
        || format!("hot_entries is at most {MAX_HOT_ENTRIES}"),
    )?;
    require(router.reply_rate != Some(0), at("reply_rate"), || {
        "reply_rate 0 would answer nobody; leave it out for no limit".to_owned()
    })
}

fn node(node: &Node, names: &Names<'_>, at: impl Fn(&'static str) -> KeyPath) -> Checked {
    require(node.capacity >= MIN_CAPACITY, at("capacity"), || {
        format!(
            "capacity must be at least {MIN_CAPACITY}, not {}",
            node.capacity
        )
    })?;
    require(!node.store.as_os_str().is_empty(), at("store"), || {
        "store must name a folder".to_owned()
    })?;
    require(
        node.weight
            .is_none_or(|weight| (1e-6..=1e12).contains(&weight)),
        at("weight"),
        || "weight must be from 1e-6 to 1e12; to take a node out, set drained = true".to_owned(),
    )?;
    require(
        node.threads
            .is_none_or(|threads| (1..=MAX_THREADS).contains(&threads)),
        at("threads"),
        || format!("threads must be 1 to {MAX_THREADS}"),
    )?;
    let fits = |path: &PathBuf| (1..=MAX_SOCKET_PATH_BYTES).contains(&path.as_os_str().len());
    require(node.ndn_socket.iter().all(fits), at("ndn_socket"), || {
        format!("the path of a Unix socket is 1 to {MAX_SOCKET_PATH_BYTES} bytes")
    })?;
    let is_shared = |tcp: SocketAddr| tcp.port() != 0 && node.ndn_websocket == Some(tcp);
    require(
        !node.ndn_tcp.is_some_and(is_shared),
        at("ndn_websocket"),
        || "ndn_tcp has this address too".to_owned(),
    )?;
    for (key, value) in [
        ("link_cost", node.link_cost),
        ("betweenness", node.betweenness),
    ] {
        require(
            value.is_none_or(|value| value.is_finite() && value >= 0.0),
            at(key),
            || format!("{key} must be 0 or more"),
        )?;
    }
    names
        .cluster(&node.parent, at("parent"))
        .or_else(|_| names.node(&node.parent, at("parent")))?;
    names.node(node.allotments.keys(), at("allotments"))?;
    let allotted = node
        .allotments
        .values()
        .fold(0, |sum: u64, size| sum.saturating_add(size.0));
    require(allotted <= node.capacity.0, at("allotments"), || {
        format!(
            "the allotments add up to {}, more than the capacity",
            Size(allotted)
        )
    })?;
    names.node(
        node.ways.keys().chain(node.ways.values().flatten()),
        at("ways"),
    )
}

/// Parents and next clusters must end at the origin.
fn chains(config: &Config, names: &Names<'_>) -> Checked {
    for (index, group) in config.groups.iter().enumerate() {
        let at = |key| KeyPath {
            table: "cluster",
            index,
            key,
        };
        names.cluster([&group.name], at("name"))?;
        names.cluster(&group.next, at("next"))?;
    }
    let next_groups = |index: usize| {
        let next = config.groups[index].next.as_ref();
        (0..config.groups.len())
            .filter(move |&other| Some(&config.groups[other].name) == next)
            .collect()
    };
    if let Some(index) = on_cycle((0..config.groups.len()).map(next_groups).collect()) {
        return Err((
            KeyPath {
                table: "cluster",
                index,
                key: "next",
            },
            "following next from here never reaches the origin".to_owned(),
        ));
    }
    let parents = |node: &Node| {
        let Some(parent) = &node.parent else {
            return Vec::new();
        };
        let is_node = names.nodes.contains(parent.as_str());
        let is_parent =
            |other: &Node| *parent == *if is_node { &other.name } else { &other.cluster };
        (0..config.nodes.len())
            .filter(|&other| is_parent(&config.nodes[other]))
            .collect()
    };
    match on_cycle(config.nodes.iter().map(parents).collect()) {
        Some(index) => Err((
            KeyPath {
                table: "node",
                index,
                key: "parent",
            },
            "following parent from here never reaches the origin".to_owned(),
        )),
        None => Ok(()),
    }
}

/// An item from which `edges` lead into a cycle.
fn on_cycle(mut edges: Vec<Vec<usize>>) -> Option<usize> {
    loop {
        let ends: Vec<bool> = edges.iter().map(Vec::is_empty).collect();
        let before: usize = edges.iter().map(Vec::len).sum();
        for targets in &mut edges {
            targets.retain(|&target| !ends[target]);
        }
        if edges.iter().map(Vec::len).sum::<usize>() == before {
            return ends.iter().position(|&ends| !ends);
        }
    }
}

fn pins(config: &Config) -> Checked {
    let total: usize = config.nodes.iter().map(|node| node.pins.len()).sum();
    require(total <= MAX_PINS, KeyPath::top("node"), || {
        format!("there are {total} pins, and the most is {MAX_PINS}")
    })?;
    let mut keys = Keys::new(config);
    let mut owners = FxHashMap::<&str, FxHashMap<u64, usize>>::default();
    for (index, node) in config.nodes.iter().enumerate() {
        let at = KeyPath {
            table: "node",
            index,
            key: "pins",
        };
        let owners = owners.entry(&node.cluster).or_default();
        for pin in &node.pins {
            let hash = keys.steering_hash(pin).map_err(|cause| (at, cause))?;
            let owner = *owners.entry(hash).or_insert(index);
            require(
                owner == index || config.strategy == StrategyKind::Static,
                at,
                || {
                    format!(
                        "{pin:?} is pinned to {} too, in the same cluster",
                        config.nodes[owner].name
                    )
                },
            )?;
        }
    }
    Ok(())
}
