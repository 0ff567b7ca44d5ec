//! One loaded XDP program and its maps.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::{AsFd, BorrowedFd};

use anyhow::{Context, Result};
use aya::maps::{Map, MapData, PerCpuArray};
use aya::programs::{SchedClassifier, Xdp};
use aya::{Ebpf, EbpfLoader};
use aya_log::EbpfLogger;
use bytemuck::Zeroable;
use cluster::{Config, Members, NodeId, Router, Routes};
use router_common::header::mapped;
use router_common::maps::{Counters, Hop, MAX_PORTS, MAX_QUEUES, Settings, Tables};
use router_common::reason::Reason;
use router_common::table::Line;
use router_common::{ip, rate};

use super::hot_maps::HotMaps;
use super::layout::Layout;
use super::links::Hook;
use super::mapped::{Mapped, publish, wait_for_readers};
use super::surroundings::Surroundings;

/// Made by `cargo xtask build-ebpf`.
static OBJECT: &[u8] = aya::include_bytes_aligned!("../../router.bpf.o");
const SAMPLE_RING_BYTES: u32 = 1 << 20;

/// What the kernel has counted.
#[derive(Clone, Default)]
pub(crate) struct Tally {
    pub(crate) by_reason: [u64; Reason::ALL.len()],
    pub(crate) by_node: BTreeMap<String, u64>,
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
    logger: EbpfLogger<KernelLog>,
    pub(crate) hot: Option<HotMaps>,
}

/// What a program must be loaded with for these tables.
pub(super) fn settings_for(
    config: &Config,
    router: &Router,
    layout: &Layout,
    ifindex: u32,
    lane: Option<(NodeId, u32)>,
) -> Settings {
    let lane = lane.map(|(node, ifindex)| with_lane(config.node(node).listen, ifindex));
    let hot_lines = |entries| u32::from(entries).div_ceil(2).next_power_of_two();
    Settings {
        seed: config.seed,
        reply_interval_ns: router.reply_rate.map_or(0, rate::interval_ns),
        ifindex,
        pin_lines: layout.pins.len() as u32,
        hot_lines: router
            .hot_entries
            .filter(|&entries| entries > 0)
            .map_or(0, hot_lines),
        ip: words(router.listen.ip()),
        port: router.listen.port().to_be(),
        member_ip: words(router.own_ip()),
        member_port: (router.address).map_or(0, |_| router.member_address().port().to_be()),
        ipv6: router.listen.is_ipv6().into(),
        ..lane.unwrap_or(Settings::zeroed())
    }
}

fn with_lane(node: SocketAddr, ifindex: u32) -> Settings {
    Settings {
        lane_ip: words(node.ip()),
        lane_port: node.port().to_be(),
        lane_ifindex: ifindex,
        ipv6: node.is_ipv6().into(),
        ..Settings::zeroed()
    }
}

fn loader(settings: &Settings) -> EbpfLoader<'_> {
    let mut loader = EbpfLoader::new();
    // The programs use none of the kernel's types.
    loader
        .btf(None)
        .override_global("SETTINGS", bytemuck::bytes_of(settings), true);
    loader
}

/// The object, set up for the lanes of a node.
pub(crate) fn load_lane(listen: SocketAddr, ifindex: u32) -> Result<Ebpf> {
    Ok(loader(&with_lane(listen, ifindex))
        .map_max_entries("LANES", MAX_QUEUES)
        .load(OBJECT)?)
}

fn words(address: IpAddr) -> ip::Words {
    ip::words(mapped(address))
}

impl Program {
    /// Loads a program that steers as `router` does, and attaches it to nothing. With [`Self::xdp`]
    /// this is for running packets through the kernel's test runner.
    pub fn detached(routes: &Routes, router: &Router, around: &Surroundings) -> Result<Self> {
        let layout = Layout::new(routes, router);
        let config = routes.config();
        let settings = settings_for(config, router, &layout, around.interface.index, around.lane);
        let mut program = Self::load(settings, Hook::Native)?;
        program.push(config, &Members::new(config), &layout, around);
        Ok(program)
    }

    /// Has the program for `hook` verified. The others wait until they are wanted.
    pub(super) fn load(settings: Settings, hook: Hook) -> Result<Self> {
        let is_hot = settings.hot_lines != 0;
        let is_limited = settings.reply_interval_ns != 0;
        let mut ebpf = loader(&settings)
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
                "LANES",
                if settings.lane_port == 0 {
                    1
                } else {
                    MAX_QUEUES
                },
            )
            .load(OBJECT)?;
        let mut program = Self {
            settings,
            verdicts: BTreeMap::new(),
            tables: Mapped::new(&ebpf, "TABLES")?,
            pins: Mapped::new(&ebpf, "PINS")?,
            counters: (ebpf.take_map("COUNTERS").context("no counters")?).try_into()?,
            names: Default::default(),
            harvested: bytemuck::zeroed_box(),
            tally: Tally::default(),
            logger: EbpfLogger::init_with_logger(&mut ebpf, KernelLog)?,
            hot: is_hot.then(|| HotMaps::new(&mut ebpf)).transpose()?,
            ebpf,
        };
        program.verify(hook)?;
        Ok(program)
    }

    /// Has the kernel take the program for a hook. That is slow, so it is asked only once.
    pub(super) fn verify(&mut self, hook: Hook) -> Result<()> {
        if !self.verdicts.contains_key(&hook) {
            let verdict = match hook {
                Hook::Late => self.late()?.load(),
                Hook::Native | Hook::Generic => self.xdp_at(hook)?.load(),
            };
            let refusal = verdict
                .err()
                .map(|error| format!("{:#}", anyhow::Error::from(error)));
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

    /// The map of a node's `AF_XDP` sockets, and the count of what they were handed.
    pub(super) fn lane_maps(&self) -> [BorrowedFd<'_>; 2] {
        ["LANES", "HANDED"].map(|name| match self.ebpf.map(name) {
            Some(Map::XskMap(map) | Map::PerCpuArray(map)) => map.fd().as_fd(),
            _ => unreachable!("the XDP object has {name}"),
        })
    }

    /// The packets that it has counted for this reason.
    pub fn count(&mut self, reason: Reason) -> u64 {
        self.tally().by_reason[reason as usize]
    }

    /// The traffic-control program that takes on what XDP cannot send.
    pub(super) fn late(&mut self) -> Result<&mut SchedClassifier> {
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
        layout: &Layout,
        around: &Surroundings,
    ) {
        // The idle table's counters are about to mean other nodes.
        self.tally();
        let tables = &mut self.tables[0];
        let half = (tables.live as usize + 1) % 2;
        let table = &mut tables.tables[half];
        table.pin_lines = layout.pins.len() as u32;
        table.client_mtu = around.interface.mtu;
        table.client_side_mac = around.interface.mac;
        let (allow, member_ips) = members.ranges();
        (table.allow, table.members) = (*allow, *member_ips);
        table.buckets.fill(&layout.buckets);
        table.client_sender = around.client_sender;
        let port = |at: usize| around.interface.ports.get(at).map_or(0, |port| port.index);
        table.ports = std::array::from_fn::<_, MAX_PORTS, _>(port);
        let nodes = (0..).zip(&config.nodes).zip(&around.ways);
        for (hop, ((id, node), way)) in table.hops.iter_mut().zip(nodes) {
            let is_deferred = around.deferred.binary_search(&id).is_ok();
            *hop = way.as_ref().map_or_else(Hop::zeroed, |way| Hop {
                ip: words(node.listen.ip()),
                macs: bytemuck::cast([way.next_mac, way.own_mac]),
                ifindex: if is_deferred { 0 } else { way.ifindex },
                mtu: way.mtu,
                port: node.listen.port().to_be(),
                vlan: way.vlan.to_be(),
                late_ifindex: way.ifindex,
                has_lane: around.lane.is_some_and(|(lane, _)| lane == id).into(),
            });
        }
        let first_line = half * self.settings.pin_lines as usize;
        self.pins[first_line..][..layout.pins.len()].copy_from_slice(&layout.pins);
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
            }
        }
        &self.tally
    }

    /// Logs what the program has logged.
    pub(super) fn flush_log(&mut self) {
        self.logger.flush();
    }
}

pub(crate) fn program<'a, T>(ebpf: &'a mut Ebpf, name: &str) -> Result<&'a mut T>
where
    &'a mut T: TryFrom<&'a mut aya::programs::Program, Error = aya::programs::ProgramError>,
{
    let program = ebpf.program_mut(name);
    Ok(program
        .with_context(|| format!("the XDP object has no {name}"))?
        .try_into()?)
}

struct KernelLog;

impl log::Log for KernelLog {
    fn enabled(&self, _: &log::Metadata<'_>) -> bool {
        true
    }

    fn log(&self, record: &log::Record<'_>) {
        tracing::warn!(says = %record.args(), "the XDP program has a problem");
    }

    fn flush(&self) {}
}
