//! The XDP program that fills a node's `AF_XDP` sockets: the node's own, or a router's.

use std::net::SocketAddr;
use std::os::fd::OwnedFd;

use anyhow::{Context, Result};
use aya::Ebpf;
use aya::maps::{Map, MapData, PerCpuArray, XskMap};
use aya::programs::xdp::XdpLinkId;
use aya::programs::{Xdp, XdpMode};
use router_common::maps::MAX_QUEUES;

use super::map_sharing::MapBorrower;
use crate::network::{Interface, InterfaceKind};
use crate::object::{self, program};

const PROGRAM: &str = "hashroute_lane";

/// What a node shares with that program.
pub(super) struct Maps {
    pub(super) sockets: XskMap<MapData>,
    redirected: PerCpuArray<MapData, u64>,
    /// The counts when the node got them. A router's program outlives the node's process and its own.
    inherited: [u64; 2],
}

impl Maps {
    fn new([sockets, redirected]: [Map; 2]) -> Result<Self> {
        let redirected = redirected.try_into()?;
        Ok(Self {
            sockets: sockets.try_into()?,
            inherited: totals(&redirected),
            redirected,
        })
    }

    fn borrowed([sockets, redirected]: [OwnedFd; 2]) -> Result<Self> {
        let map = |descriptor| Map::from_map_data(MapData::from_fd(descriptor)?);
        Self::new([map(sockets)?, map(redirected)?])
    }

    /// `earlier`, plus the requests and the probes that the program has since redirected to the sockets.
    pub(super) fn redirected(&self, earlier: [u64; 2]) -> [u64; 2] {
        let now = totals(&self.redirected);
        [0, 1].map(|kind| earlier[kind] + now[kind].saturating_sub(self.inherited[kind]))
    }
}

fn totals(counts: &PerCpuArray<MapData, u64>) -> [u64; 2] {
    [0, 1].map(|kind| counts.get(&kind, 0).map_or(0, |cpus| cpus.iter().sum()))
}

pub(super) enum Redirect {
    /// Dropping it detaches it.
    Own(Box<Ebpf>, Option<XdpLinkId>),
    Router(MapBorrower),
}

impl Redirect {
    pub(super) fn attach(interface: &Interface, listen: SocketAddr) -> Result<(Self, Maps)> {
        let mut ebpf = object::loader(&object::xsk_settings(listen, interface.index))
            .map_max_entries("XSKS", MAX_QUEUES)
            .load(object::BYTES)?;
        let xdp = program::<Xdp>(&mut ebpf, PROGRAM)?;
        xdp.load()
            .context("this needs CAP_BPF, CAP_PERFMON and CAP_NET_ADMIN")?;
        let link = attach(xdp, interface)?;
        let mut take = |name| ebpf.take_map(name).context("the XDP object lacks a map");
        let maps = Maps::new([take("XSKS")?, take("REDIRECTED")?])?;
        Ok((Self::Own(Box::new(ebpf), Some(link)), maps))
    }

    /// The maps of a router's program that the node has not had before.
    pub(super) fn new_maps(&mut self) -> Option<Maps> {
        match self {
            Self::Own(..) => None,
            Self::Router(borrower) => Maps::borrowed(borrower.poll()?).ok(),
        }
    }

    /// Attaches the node's own program again if it has been detached. Says whether it is attached.
    pub(super) fn keep_attached(&mut self, interface: &Interface) -> bool {
        let Self::Own(ebpf, link) = self else {
            return true;
        };
        let Ok(xdp) = program::<Xdp>(ebpf, PROGRAM) else {
            return false;
        };
        if let Some(id) = link.take() {
            // This fails only for a link that is no longer attached.
            *link = xdp
                .take_link(id)
                .and_then(|held| xdp.attach_to_link(held))
                .ok();
            if link.is_none() {
                tracing::warn!("the program of af_xdp has been detached, and is attached again");
            }
        }
        if link.is_none() {
            *link = attach(xdp, interface).ok();
        }
        link.is_some()
    }
}

/// A bond's native program runs on the interfaces under it, whose packets its sockets cannot take.
fn attach(xdp: &mut Xdp, interface: &Interface) -> Result<XdpLinkId> {
    if interface.kind != InterfaceKind::Bond
        && let Ok(link) = xdp.attach_to_if_index(interface.index, XdpMode::Driver)
    {
        return Ok(link);
    }
    Ok(xdp.attach_to_if_index(interface.index, XdpMode::Skb)?)
}
