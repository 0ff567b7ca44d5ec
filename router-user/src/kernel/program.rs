//! One loaded XDP program and its maps.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::os::fd::{AsFd, BorrowedFd};

use anyhow::{Context, Result};
use aya::Ebpf;
use aya::maps::{Map, MapData, PerCpuArray, PerCpuValues};
use aya::programs::{SchedClassifier, Xdp};
use bytemuck::Zeroable;
use cluster::{Config, Members, NodeId, Router, Routes};
use datapath::SpillRing;
use datapath::object::{self, program};
use router_common::ip::words_of;
use router_common::maps::{Counters, Hop, MAX_PORTS, MAX_QUEUES, Service, Settings, Tables};
use router_common::rate;
use router_common::reason::Reason;
use router_common::table::Line;

use super::forwarding::Forwarding;
use super::homes::Homes;
use super::hot_maps::HotMaps;
use super::links::Hook;
use super::mapped::{Mapped, publish, wait_for_readers};

const SAMPLE_RING_BYTES: u32 = 1 << 20;

/// What the kernel has counted.
#[derive(Clone, Default)]
pub(crate) struct Tally {
    pub(crate) by_reason: [u64; Reason::ALL.len()],
    pub(crate) by_node: BTreeMap<String, u64>,
    pub(crate) segments_by_node: BTreeMap<String, u64>,
}

#[derive(Clone, Copy)]
#[repr(transparent)]
struct CpuCounters(Counters);

// SAFETY: the counters are plain numbers with no padding.
unsafe impl aya::Pod for CpuCounters {}

/// The XDP program, verified and ready to attach.
pub struct Program {
    ebpf: Ebpf,
    settings: Settings,
    /// The verifier's refusal, if any, of each program that it has seen.
    verdicts: BTreeMap<Hook, Option<String>>,
    tables: Mapped<Tables>,
    pins: Mapped<Line>,
    counters: PerCpuArray<MapData, CpuCounters>,
    /// The names of each table's nodes.
    names: [Vec<String>; 2],
    harvested: Box<Counters>,
    tally: Tally,
    no_headroom: PerCpuArray<MapData, u64>,
    has_logged_no_headroom: bool,
    pub(crate) hot: Option<HotMaps>,
    /// The TCP segments that it cannot send, until somebody takes the ring to read it.
    pub spilt: Option<SpillRing>,
}

/// What a program must be loaded with for these tables.
pub(super) fn settings_for(
    config: &Config,
    router: &Router,
    homes: &Homes,
    ifindex: u32,
    xsk: Option<(NodeId, u32)>,
) -> Settings {
    let xsk = xsk.map(|(node, ifindex)| object::xsk_settings(config.node(node).listen, ifindex));
    let hot_lines = |entries| u32::from(entries).div_ceil(2).next_power_of_two();
    let service = |address: Option<SocketAddr>| {
        address.map_or_else(Service::zeroed, |address| Service {
            ip: words_of(address.ip()),
            port: address.port().to_be().into(),
        })
    };
    Settings {
        seed: config.seed,
        reply_interval_ns: router.reply_rate.map_or(0, rate::interval_ns),
        ifindex,
        pin_lines: homes.pins.len() as u32,
        hot_lines: router
            .hot_entries
            .filter(|&entries| entries > 0)
            .map_or(0, hot_lines),
        ip: words_of(router.listen.ip()),
        port: router.listen.port().to_be(),
        member_ip: words_of(router.own_ip()),
        member_port: (router.address).map_or(0, |_| router.member_address().port().to_be()),
        ipv6: router.listen.is_ipv6().into(),
        ndn_ethernet: router.ndn_ethernet.into(),
        http: service(router.http),
        https: service(router.https),
        ..xsk.unwrap_or(Settings::zeroed())
    }
}

impl Program {
    /// Loads a program that steers as `router` does, and attaches it to nothing. With [`Self::xdp`]
    /// this is for running packets through the kernel's test runner.
    pub fn detached(routes: &Routes, router: &Router, forwarding: &Forwarding) -> Result<Self> {
        let homes = Homes::new(routes, router);
        let config = routes.config();
        let settings = settings_for(
            config,
            router,
            &homes,
            forwarding.interface.index,
            forwarding.xsk,
        );
        let mut program = Self::load(settings, Hook::Native)?;
        program.push(config, &Members::new(config), &homes, forwarding);
        Ok(program)
    }

    /// Has the program for `hook` verified. The others wait until they are wanted.
    pub(super) fn load(settings: Settings, hook: Hook) -> Result<Self> {
        let is_hot = settings.hot_lines != 0;
        let is_limited = settings.reply_interval_ns != 0;
        let steers_tcp = settings.http.port != 0 || settings.https.port != 0;
        let mut ebpf = object::loader(&settings)
            .map_max_entries(
                SpillRing::MAP,
                if steers_tcp { SpillRing::BYTES } else { 1 },
            )
            .map_max_entries("PINS", (2 * settings.pin_lines).max(1))
            .map_max_entries("HOT_INDEX", settings.hot_lines.max(1))
            .map_max_entries("HOT_ENTRIES", HotMaps::slots(settings.hot_lines).max(1))
            .map_max_entries(
                "RATES",
                if is_limited {
                    2 * rate::SLOTS as u32
                } else {
                    1
                },
            )
            .map_max_entries("SAMPLES", if is_hot { SAMPLE_RING_BYTES } else { 1 })
            .map_max_entries(
                "XSKS",
                if settings.xsk_port == 0 {
                    1
                } else {
                    MAX_QUEUES
                },
            )
            .load(object::BYTES)?;
        let mut program = Self {
            settings,
            verdicts: BTreeMap::new(),
            tables: Mapped::new(&ebpf, "TABLES")?,
            pins: Mapped::new(&ebpf, "PINS")?,
            counters: (ebpf.take_map("COUNTERS").context("no counters")?).try_into()?,
            names: Default::default(),
            harvested: bytemuck::zeroed_box(),
            tally: Tally::default(),
            no_headroom: (ebpf.take_map("NO_HEADROOM").context("no headroom count")?).try_into()?,
            has_logged_no_headroom: false,
            hot: is_hot.then(|| HotMaps::new(&mut ebpf)).transpose()?,
            spilt: steers_tcp.then(|| SpillRing::take(&mut ebpf)).transpose()?,
            ebpf,
        };
        program.verify(hook)?;
        Ok(program)
    }

    /// Has the kernel take the program for a hook. That is slow, so it is asked only once.
    pub(super) fn verify(&mut self, hook: Hook) -> Result<()> {
        if !self.verdicts.contains_key(&hook) {
            let verdict = match hook {
                Hook::Tc => self.tc()?.load(),
                Hook::Native | Hook::Generic => self.xdp_at(hook)?.load(),
            };
            let refusal = verdict
                .err()
                .map(|error| format!("{:#}", object::refusal(error)));
            self.verdicts.insert(hook, refusal);
        }
        self.verdicts[&hook]
            .clone()
            .map_or(Ok(()), |refusal| Err(anyhow::Error::msg(refusal)))
    }

    /// The native program as aya has it.
    pub fn xdp(&mut self) -> Result<&mut Xdp> {
        self.xdp_at(Hook::Native)
    }

    pub(super) fn xdp_at(&mut self, hook: Hook) -> Result<&mut Xdp> {
        let is_native = hook == Hook::Native;
        program(
            &mut self.ebpf,
            if is_native {
                "hashroute"
            } else {
                "hashroute_generic"
            },
        )
    }

    /// The map of a node's `AF_XDP` sockets, and the count of what was redirected to them.
    pub(super) fn xsk_maps(&self) -> [BorrowedFd<'_>; 2] {
        ["XSKS", "REDIRECTED"].map(|name| match self.ebpf.map(name) {
            Some(Map::XskMap(map) | Map::PerCpuArray(map)) => map.fd().as_fd(),
            _ => unreachable!("the XDP object has {name}"),
        })
    }

    /// The packets that it has counted for this reason.
    pub fn count(&mut self, reason: Reason) -> u64 {
        self.tally().by_reason[reason as usize]
    }

    /// The traffic-control program that takes on what XDP cannot send.
    pub(super) fn tc(&mut self) -> Result<&mut SchedClassifier> {
        program(&mut self.ebpf, "hashroute_late")
    }

    /// Whether it can do the work of a program loaded with `wanted`.
    pub(super) fn suits(&self, wanted: &Settings) -> bool {
        let pin_lines = wanted.pin_lines.max(self.settings.pin_lines);
        self.settings
            == Settings {
                pin_lines,
                ..*wanted
            }
    }

    /// Fills the idle table, and makes it the live one in one step.
    pub(super) fn push(
        &mut self,
        config: &Config,
        members: &Members,
        homes: &Homes,
        forwarding: &Forwarding,
    ) {
        // The idle table's counters are about to mean other nodes.
        self.tally();
        let tables = &mut self.tables[0];
        let half = (tables.live as usize + 1) % 2;
        let table = &mut tables.tables[half];
        table.pin_lines = homes.pins.len() as u32;
        table.client_mtu = forwarding.interface.mtu;
        table.client_side_mac = forwarding.interface.mac;
        let (allow, member_ips) = members.ranges();
        (table.allow, table.members) = (*allow, *member_ips);
        // So that no UDP client passes for one on plain Ethernet, at no cost to each packet.
        table.allow.remove_multicast();
        let vlans = forwarding.vlans.iter().map(|vlan| vlan.to_be());
        table.vlans = vlans.chain([0]).collect();
        table.buckets.fill(&homes.buckets);
        table.client_sender = forwarding.client_sender;
        table.is_carrying = forwarding.carrying.has_connections.into();
        let port = |at: usize| {
            forwarding
                .interface
                .ports
                .get(at)
                .map_or(0, |port| port.index)
        };
        table.ports = std::array::from_fn::<_, MAX_PORTS, _>(port);
        let nodes = (0..).zip(&config.nodes).zip(&forwarding.next_hops);
        for (hop, ((id, node), next_hop)) in table.hops.iter_mut().zip(nodes) {
            let is_deferred = forwarding.deferred.binary_search(&id).is_ok();
            *hop = next_hop.as_ref().map_or_else(Hop::zeroed, |next_hop| Hop {
                ip: words_of(node.listen.ip()),
                macs: bytemuck::cast([next_hop.next_mac, next_hop.own_mac]),
                ifindex: if is_deferred { 0 } else { next_hop.ifindex },
                mtu: next_hop.mtu,
                port: node.listen.port().to_be(),
                vlan: next_hop.vlan.to_be(),
                tc_ifindex: next_hop.ifindex,
                has_xsk: forwarding.xsk.is_some_and(|(xsk, _)| xsk == id).into(),
                takes_segments: (forwarding.carrying.nodes.binary_search(&id).is_err()).into(),
            });
        }
        let first_line = half * self.settings.pin_lines as usize;
        self.pins[first_line..][..homes.pins.len()].copy_from_slice(&homes.pins);
        self.names[half] = config.nodes.iter().map(|node| node.name.clone()).collect();
        publish(&mut tables.live, half as u64);
        if !self.names[1 - half].is_empty() {
            wait_for_readers();
        }
    }

    /// Goes on counting from where the program that it has replaced stopped.
    pub(super) fn succeed(&mut self, mut earlier: Self) {
        wait_for_readers();
        earlier.tally();
        // Nothing of its own has been harvested but zeros.
        self.tally = earlier.tally;
    }

    pub(crate) fn tally(&mut self) -> &Tally {
        let Ok(cpus) = self.counters.get(&0, 0) else {
            return &self.tally;
        };
        let news = |seen: &mut u64, count: &dyn Fn(&Counters) -> u64| {
            let total = cpus.iter().map(|cpu| count(&cpu.0)).sum::<u64>();
            total - std::mem::replace(seen, total)
        };
        for (reason, total) in self.tally.by_reason.iter_mut().enumerate() {
            *total += news(&mut self.harvested.by_reason[reason], &|cpu| {
                cpu.by_reason[reason]
            });
        }
        for (half, names) in self.names.iter().enumerate() {
            for (node, name) in names.iter().enumerate() {
                let seen = &mut self.harvested.by_node[half][node];
                let added = news(seen, &|cpu| cpu.by_node[half][node]);
                if added > 0 {
                    *self.tally.by_node.entry(name.clone()).or_default() += added;
                }
                let counts = cpus.iter().map(|cpu| cpu.0.segments_by_node[half][node]);
                let total = counts.fold(0, u32::wrapping_add);
                let seen =
                    std::mem::replace(&mut self.harvested.segments_by_node[half][node], total);
                if total != seen {
                    let sum = self.tally.segments_by_node.entry(name.clone()).or_default();
                    *sum += u64::from(total.wrapping_sub(seen));
                }
            }
        }
        &self.tally
    }

    /// Says once that the driver leaves too little headroom, if it does.
    pub(super) fn log_no_headroom(&mut self) {
        let has_any = |cpus: PerCpuValues<u64>| cpus.iter().any(|&count| count > 0);
        if !self.has_logged_no_headroom && self.no_headroom.get(&0, 0).is_ok_and(has_any) {
            self.has_logged_no_headroom = true;
            tracing::warn!(
                says = %"the driver leaves no room before the packet, so requests take the slow path",
                "the XDP program has a problem"
            );
        }
    }
}
