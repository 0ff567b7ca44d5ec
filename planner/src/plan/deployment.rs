//! From a scenario to the cluster file that runs it.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{Ipv4Addr, SocketAddr};
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use cache_policy::strategy::{Member, StrategyKind};
use cluster::{Config, Group, Node, Origin, OriginUrl, Router, Size, TimeSpan, Tuning};
use ipnet::{IpNet, Ipv4Net};
use rustc_hash::FxHashMap;

use super::stores::Stores;
use crate::names;
use crate::sim::Scenario;
use crate::workload::{OBJECT_BYTES, Workload};

/// The most nodes in a cluster file, and the most routers.
pub(crate) const MOST_MEMBERS: usize = 1024;
const MEMBER_PORT: u16 = 6363;
const HTTP_PORT: u16 = 8080;
const ORIGIN_PORT: u16 = 7000;
const STORES: &str = "/var/cache/hashroute";

/// What a cluster file needs beyond a scenario.
#[derive(Clone, Debug)]
pub struct Deployment {
    /// Clients are allowed from it. Its first address is the origin's, and the members' follow.
    pub subnet: IpNet,
    /// The origins, if not an NDN producer at the subnet's first address.
    pub origins: Vec<OriginUrl>,
    /// The size of every object, or the mean if they have sizes of their own.
    pub object_bytes: u64,
    /// The capacity of every node, if not the least that holds what its simulated cache does.
    pub store_bytes: Option<u64>,
}

impl Default for Deployment {
    /// In the range set aside for benchmarks, which a lab of namespaces can use.
    fn default() -> Self {
        Self {
            subnet: Ipv4Net::new_assert(Ipv4Addr::new(198, 18, 0, 0), 15).into(),
            origins: Vec::new(),
            object_bytes: OBJECT_BYTES,
            store_bytes: None,
        }
    }
}

impl Deployment {
    /// A valid file with a node for each cache, named after its place on the map, and a router for
    /// each of the first 1,024 places with clients, those with caches first.
    pub fn config(&self, scenario: &Scenario) -> Result<Config> {
        let (network, kind) = (&scenario.network, scenario.strategy);
        let caches: Vec<_> = scenario.caches().collect();
        ensure!(!caches.is_empty(), "no router has a cache");
        let mut places = network.clients.clone();
        places.sort_by_key(|place| caches.binary_search(place).is_err());
        places.truncate(MOST_MEMBERS);
        let addresses = self.addresses(places.len() + caches.len())?;
        let listen = |index: usize| SocketAddr::new(addresses[1 + index], MEMBER_PORT);

        let wiring = scenario.wiring();
        let names = names::of_nodes(&network.topology);
        let name = |router: Member| names[usize::from(router)].clone();
        let cluster = |router: Member| wiring.clusters[usize::from(router)];
        let is_split = caches
            .iter()
            .any(|&cache| cluster(cache) != cluster(caches[0]));
        // No node's name has a space, so a `parent` is never taken for a cluster.
        let cluster_name = |cluster: u16| format!("cluster {}", cluster + 1);

        let mut config = Config::new(vec![self.subnet.trunc()]);
        (config.strategy, config.policy) = (kind, scenario.params.policy);
        config.tuning = Tuning::from(&scenario.params);
        for (index, &place) in places.iter().enumerate() {
            let mut router = Router::new(&names::of_router(&name(place)), "eth0", listen(index));
            router.cluster = is_split.then(|| cluster_name(cluster(place)));
            router.node = wiring.entries[usize::from(place)].map(name);
            config.routers.push(router);
        }
        let mut pins = self.pins(scenario)?;
        let stores = Stores::new(&scenario.workload, self.object_bytes);
        let units = |cache: Member| scenario.capacities[usize::from(cache)];
        let largest = caches.iter().map(|&cache| units(cache)).max().unwrap_or(1);
        for (index, &cache) in caches.iter().enumerate() {
            let (at, own_name) = (usize::from(cache), name(cache));
            let bytes = self.store_bytes.or_else(|| stores.bytes_for(units(cache)));
            let bytes = bytes.with_context(|| format!("{own_name} is larger than any store"))?;
            let (listen, store) = (
                listen(places.len() + index),
                Path::new(STORES).join(&own_name),
            );
            let mut node = Node::new(&own_name, listen, store, Size(bytes));
            if is_split {
                node.cluster = cluster_name(cluster(cache));
            }
            node.weight =
                (units(cache) < largest).then(|| (units(cache) as f64 / largest as f64).max(1e-6));
            node.parent = wiring.parents[at].map(name);
            node.betweenness = wiring.betweenness.get(at).copied();
            node.pins = pins.remove(&cache).unwrap_or_default();
            for (&edge, &share) in wiring.allotments.get(at).into_iter().flatten() {
                let share = u128::from(bytes) * u128::from(share) / u128::from(units(cache));
                node.allotments.insert(name(edge), Size(share as u64));
            }
            match kind {
                StrategyKind::Mc3 => {
                    let cost = match wiring.parents[at] {
                        Some(parent) => network.routes.cost(parent, cache),
                        None => {
                            network.routes.cost(wiring.egresses[at], cache) + network.origin_cost
                        }
                    };
                    node.link_cost = Some(cost as f32);
                }
                StrategyKind::RandomWalk => {
                    node.step_time = step_time(scenario, &wiring.clusters, cache);
                }
                StrategyKind::Asymmetric if cache == wiring.egresses[at] => {
                    node.ways = ways(scenario, cache, &names);
                }
                _ => {}
            }
            config.nodes.push(node);
        }
        let nexts: BTreeMap<_, _> = caches
            .iter()
            .filter_map(|&cache| Some((cluster(cache), wiring.next_clusters[usize::from(cache)]?)))
            .collect();
        let group = |(own, next)| Group {
            name: cluster_name(own),
            next: Some(cluster_name(next)),
        };
        config.groups = nexts.into_iter().map(group).collect();

        let egress = wiring.entries[usize::from(wiring.egresses[usize::from(caches[0])])];
        let usual = [OriginUrl::Udp(SocketAddr::new(addresses[0], ORIGIN_PORT))];
        for url in if self.origins.is_empty() {
            &usual[..]
        } else {
            &self.origins
        } {
            let mut origin = Origin::new("/", url.clone());
            origin.egress = egress.filter(|_| needs_egress(kind)).map(name);
            config.origins.push(origin);
        }
        if config.serves_http() {
            for node in &mut config.nodes {
                node.http = Some(SocketAddr::new(node.listen.ip(), HTTP_PORT));
            }
        }
        config.validate()?;
        Ok(config)
    }

    /// The origin's address, then one for each member.
    pub(crate) fn addresses(&self, members: usize) -> Result<Vec<std::net::IpAddr>> {
        let hosts = self
            .subnet
            .hosts()
            .filter(|&host| host != self.subnet.network());
        let addresses: Vec<_> = hosts.take(1 + members).collect();
        ensure!(
            addresses.len() > members,
            "the subnet {} is too small for an origin and {members} routers and nodes",
            self.subnet
        );
        Ok(addresses)
    }

    /// The names of those of `keys` that live members would hash as the simulator does. A path in a
    /// web server's log is not among them if the origin is HTTP, since it lacks its host.
    pub(crate) fn pin_names(
        &self,
        workload: &Workload,
        keys: impl IntoIterator<Item = u64>,
    ) -> Result<FxHashMap<u64, String>> {
        let is_http = |url: &OriginUrl| matches!(url, OriginUrl::Http(_));
        let only_http = !self.origins.is_empty() && self.origins.iter().all(is_http);
        let mut names = workload.names(keys)?;
        names.retain(|&key, name| {
            cluster::steering_hash(name, 0) == Ok(workload.name_hash(key))
                && (!only_http || name.starts_with("http"))
        });
        Ok(names)
    }

    /// By cache, the names pinned there, or placed there under `static`.
    fn pins(&self, scenario: &Scenario) -> Result<FxHashMap<Member, Vec<String>>> {
        let homes = scenario.pins.iter().flatten();
        let mut pairs: BTreeSet<_> = homes.map(|(&key, &home)| (key, home)).collect();
        if let Some((_, held)) = scenario.placement.periods.first()
            && scenario.strategy == StrategyKind::Static
        {
            for (held, cache) in held.iter().zip(0..) {
                pairs.extend(held.keys().map(|&key| (key, cache)));
            }
        }
        let names = self.pin_names(&scenario.workload, pairs.iter().map(|pair| pair.0))?;
        let mut pins = FxHashMap::<_, Vec<_>>::default();
        for (key, cache) in pairs {
            pins.entry(cache)
                .or_default()
                .extend(names.get(&key).cloned());
        }
        Ok(pins)
    }
}

/// Whether a node beside the origin fetches from it, in place of the home.
pub(super) fn needs_egress(kind: StrategyKind) -> bool {
    matches!(kind, StrategyKind::Asymmetric | StrategyKind::Multicast)
}

/// The mean time from `cache` to another of its domain.
fn step_time(scenario: &Scenario, domains: &[u16], cache: Member) -> Option<TimeSpan> {
    let domain = |router: Member| domains[usize::from(router)];
    let others = scenario
        .caches()
        .filter(|&other| other != cache && domain(other) == domain(cache));
    let delays: Vec<_> = others
        .map(|other| scenario.network.routes.delay_ms(cache, other))
        .collect();
    let mean = (!delays.is_empty()).then(|| delays.iter().sum::<f64>() / delays.len() as f64);
    let ms = scenario.walk_step_ms.or(mean)?;
    Some(TimeSpan(Duration::from_micros((ms * 1e3).round() as u64)))
}

/// For each cache, the others that an answer passes on its way there from `egress`.
fn ways(scenario: &Scenario, egress: Member, names: &[String]) -> BTreeMap<String, Vec<String>> {
    let name = |router: Member| names[usize::from(router)].clone();
    let way = |ingress: Member| {
        let routers = scenario
            .network
            .routes
            .path(egress, ingress)
            .map(|hop| hop.to);
        let between = routers
            .filter(|&router| router != ingress && scenario.capacities[usize::from(router)] > 0);
        (name(ingress), between.map(name).collect::<Vec<_>>())
    };
    scenario
        .caches()
        .map(way)
        .filter(|(_, way)| !way.is_empty())
        .collect()
}
