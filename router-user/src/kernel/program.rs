//! One loaded XDP program and its maps.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};

use anyhow::{Context, Result};
use aya::maps::{MapData, PerCpuArray};
use aya::programs::{SchedClassifier, Xdp};
use aya::{Ebpf, EbpfLoader};
use aya_log::EbpfLogger;
use bytemuck::Zeroable;
use cluster::{Config, Members, Router, Routes};
use router_common::header::mapped;
use router_common::maps::{Counters, Hop, Settings, Tables};
use router_common::reason::Reason;
use router_common::table::Line;
use router_common::{ip, rate};

use super::hot_maps::HotMaps;
use super::layout::Layout;
use super::mapped::{Mapped, publish, wait_for_readers};
use crate::{Interface, Way};

/// Made by `cargo xtask build-ebpf`.
static OBJECT: &[u8] = aya::include_bytes_aligned!("../../router.bpf.o");
const SAMPLE_RING_BYTES: u32 = 1 << 20;

/// The network around a router.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Surroundings {
    /// The interface that clients reach.
    pub interface: Interface,
    /// The way to each node of the file, if XDP can send on it.
    pub ways: Vec<Option<Way>>,
}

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
) -> Settings {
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
        ..listening_on(router.listen)
    }
}

fn listening_on(address: SocketAddr) -> Settings {
    Settings {
        ip: words(address.ip()),
        port: address.port().to_be(),
        ipv6: address.is_ipv6().into(),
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
pub(crate) fn load_lane(listen: SocketAddr, queues: u32) -> Result<Ebpf> {
    Ok(loader(&listening_on(listen))
        .map_max_entries("LANES", queues)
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
        let mut program = Self::load(settings_for(
            config,
            router,
            &layout,
            around.interface.index,
        ))?;
        program.push(config, &Members::new(config), &layout, around);
        Ok(program)
    }

    pub(super) fn load(settings: Settings) -> Result<Self> {
        let is_hot = settings.hot_lines != 0;
        let is_limited = settings.reply_interval_ns != 0;
        let mut ebpf = loader(&settings)
            .map_max_entries("PINS", (2 * settings.pin_lines).max(1))
            .map_max_entries("HOT_INDEX", settings.hot_lines.max(1))
            .map_max_entries("HOT_ENTRIES", HotMaps::slots(settings.hot_lines).max(1))
            .map_max_entries("RATES", if is_limited { rate::SLOTS as u32 } else { 1 })
            .map_max_entries("SAMPLES", if is_hot { SAMPLE_RING_BYTES } else { 1 })
            .load(OBJECT)?;
        program::<Xdp>(&mut ebpf, "hashroute")?.load()?;
        if is_hot {
            program::<SchedClassifier>(&mut ebpf, "hashroute_late")?.load()?;
        }
        Ok(Self {
            settings,
            tables: Mapped::new(&ebpf, "TABLES")?,
            pins: Mapped::new(&ebpf, "PINS")?,
            counters: (ebpf.take_map("COUNTERS").context("no counters")?).try_into()?,
            names: Default::default(),
            harvested: bytemuck::zeroed_box(),
            tally: Tally::default(),
            logger: EbpfLogger::init_with_logger(&mut ebpf, KernelLog)?,
            hot: is_hot.then(|| HotMaps::new(&mut ebpf)).transpose()?,
            ebpf,
        })
    }

    /// The program as aya has it.
    pub fn xdp(&mut self) -> Result<&mut Xdp> {
        program(&mut self.ebpf, "hashroute")
    }

    /// The packets that it has counted for this reason.
    pub fn count(&mut self, reason: Reason) -> u64 {
        self.tally().by_reason[reason as usize]
    }

    /// The traffic-control program that answers hot names when XDP has no room to.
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
        for ((hop, node), way) in table.hops.iter_mut().zip(&config.nodes).zip(&around.ways) {
            *hop = way.as_ref().map_or_else(Hop::zeroed, |way| Hop {
                ip: words(node.listen.ip()),
                macs: bytemuck::cast([way.next_mac, way.own_mac]),
                ifindex: way.ifindex,
                mtu: way.mtu,
                port: node.listen.port().to_be(),
                vlan: way.vlan.to_be(),
                padding: 0,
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
