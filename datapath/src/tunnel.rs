//! The programs by which a node's kernel takes in the TCP connections that routers steer to it.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::net::{IpAddr, SocketAddr, TcpListener};
use std::os::fd::AsFd;

use anyhow::{Context, Result};
use aya::Ebpf;
use aya::maps::{HashMap, IterableMap, Map, MapData, PerCpuHashMap, PerCpuValues, SockMap};
use aya::programs::tc::{SchedClassifierLinkId, TcAttachOptions};
use aya::programs::{LinkOrder, SchedClassifier, SkLookup, TcAttachType};
use bytemuck::Zeroable;
use router_common::ip::{Words, words_of};
use router_common::maps::Settings;
use router_common::ranges::MAX_RANGES;

use crate::filter::Filter;
use crate::network::Interface;
use crate::object::{self, program};
use crate::spill::SpillRing;

const UNWRAPS: &str = "hashroute_tunnel";
const PICKS_LISTENER: &str = "hashroute_accept";
const BPF_NOEXIST: u64 = 1;

/// The loaded programs. Dropping them detaches them.
pub struct TunnelPrograms {
    ebpf: Ebpf,
    arrivals: PerCpuHashMap<MapData, Words, u64>,
    services: HashMap<MapData, Words, u8>,
    /// By the interface's index. Those with no link have the filter.
    links: BTreeMap<u32, Option<SchedClassifierLinkId>>,
    filter: Filter,
}

/// How many segments each member has sent to this node's kernel.
pub struct Arrivals(PerCpuHashMap<MapData, Words, u64>);

impl Arrivals {
    /// Those that the kernel of the router at this address has steered here.
    pub fn steered_by(&self, router: IpAddr) -> u64 {
        let cpus = self.0.get(&words_of(router), 0);
        cpus.map_or(0, |cpus| cpus.iter().sum())
    }
}

impl TunnelPrograms {
    /// For the node at `listen`, whose `listeners` take plain and TLS connections. Gives the ring of
    /// the segments that no socket of this machine wants, too.
    pub fn load(listen: SocketAddr, listeners: &[TcpListener; 2]) -> Result<(Self, SpillRing)> {
        let settings = Settings {
            member_ip: words_of(listen.ip()),
            port: listen.port().to_be(),
            ipv6: listen.is_ipv6().into(),
            ..Settings::zeroed()
        };
        let mut ebpf = object::loader(&settings)
            .map_max_entries(SpillRing::MAP, SpillRing::BYTES)
            .map_max_entries("ARRIVALS", MAX_RANGES as u32)
            .map_max_entries("SERVICES", MAX_RANGES as u32)
            .load(object::BYTES)?;
        let mut sockets: SockMap<_> = ebpf
            .map_mut("LISTENERS")
            .context("no listeners")?
            .try_into()?;
        for (index, listener) in (0..).zip(listeners) {
            sockets.set(index, listener, 0)?;
        }
        program::<SchedClassifier>(&mut ebpf, UNWRAPS)?
            .load()
            .map_err(object::refusal)?;
        let picker = program::<SkLookup>(&mut ebpf, PICKS_LISTENER)?;
        picker.load().map_err(object::refusal)?;
        picker.attach(File::open("/proc/thread-self/ns/net")?)?;
        let ring = SpillRing::take(&mut ebpf)?;
        let mut take = |name| ebpf.take_map(name).context("the XDP object lacks a map");
        let programs = Self {
            arrivals: take("ARRIVALS")?.try_into()?,
            services: take("SERVICES")?.try_into()?,
            links: BTreeMap::new(),
            filter: Filter::of_node(listen),
            ebpf,
        };
        Ok((programs, ring))
    }

    /// From now on it takes segments from these members only, and only for these addresses.
    pub fn admit(
        &mut self,
        members: impl Iterator<Item = IpAddr>,
        services: impl Iterator<Item = IpAddr>,
    ) -> Result<()> {
        let members: BTreeSet<_> = members.map(words_of).collect();
        let services: BTreeSet<_> = services.map(words_of).collect();
        let known: BTreeSet<_> = self.arrivals.keys().flatten().collect();
        for gone in known.difference(&members) {
            self.arrivals.remove(gone)?;
        }
        let cpus = aya::util::nr_cpus().map_err(|(_, error)| error)?;
        for new in members.difference(&known) {
            (self.arrivals).insert(new, PerCpuValues::try_from(vec![0; cpus])?, BPF_NOEXIST)?;
        }
        let known: BTreeSet<_> = self.services.keys().flatten().collect();
        for gone in known.difference(&services) {
            self.services.remove(gone)?;
        }
        Ok(services
            .iter()
            .try_for_each(|service| self.services.insert(service, 1, 0))?)
    }

    /// A handle on its counts, for another thread to read.
    pub fn arrivals(&self) -> Result<Arrivals> {
        let descriptor = self.arrivals.map().fd().as_fd().try_clone_to_owned()?;
        let map = Map::from_map_data(MapData::from_fd(descriptor)?)?;
        Ok(Arrivals(map.try_into()?))
    }

    /// Has the tunnel run on these interfaces and no others, also where it has been detached.
    pub fn attach(&mut self, interfaces: &[Interface]) -> Result<()> {
        let tunnel = program::<SchedClassifier>(&mut self.ebpf, UNWRAPS)?;
        let is_wanted = |index| interfaces.iter().any(|one| one.index == index);
        for (index, link) in self.links.extract_if(.., |&index, _| !is_wanted(index)) {
            match link {
                Some(link) => drop(tunnel.take_link(link)),
                None => drop(self.filter.remove(index)),
            }
        }
        let mut outcome = Ok(());
        for Interface { index, name, .. } in interfaces {
            // Renewing fails only for a link that is no longer attached.
            let held = self.links.remove(index).flatten();
            let renewed = held.and_then(|id| {
                tunnel
                    .take_link(id)
                    .and_then(|held| tunnel.attach_to_link(held))
                    .ok()
            });
            let order = TcAttachOptions::TcxOrder(LinkOrder::last());
            let link = renewed.or_else(|| {
                tunnel
                    .attach_with_options(name, TcAttachType::Ingress, order)
                    .ok()
            });
            if link.is_none() {
                let attached = self.filter.attach(tunnel, name);
                outcome = outcome.and(attached.with_context(|| format!("cannot attach to {name}")));
            }
            self.links.insert(*index, link);
        }
        outcome
    }
}

impl Drop for TunnelPrograms {
    fn drop(&mut self) {
        let _ = self.attach(&[]);
    }
}
