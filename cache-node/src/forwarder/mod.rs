//! The NDN server: one shard a core, each with its own sockets and pending Interests.
//!
//! Any shard answers a hit, since the store is shared. A miss belongs to the shard that its name
//! hashes to, so that equal Interests meet in one table.

mod asker;
mod audit;
mod direct;
mod ingress;
mod lane_guard;
mod lookup;
mod mailbox;
mod pending;
mod reply;
mod shard;
mod sockets;
mod upstream;

use std::net::{SocketAddr, UdpSocket};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};

use anyhow::{Context, Result};
use cluster::Sender;
use ndn::Name;
use parking_lot::Mutex;
use rustc_hash::FxHashMap;

pub(crate) use self::direct::DirectReplies;
pub use self::lane_guard::LaneState;
use self::lane_guard::{LaneCounts, LaneGuard};
use self::mailbox::Mailbox;
use self::shard::Shard;
use crate::counters::Counters;
use crate::monitor::Presence;
use crate::{Core, Counter, Demand, NameDemand, NodeStats, Snapshot};

/// The part of a shard that other threads see.
struct Port {
    mailbox: Mailbox,
    counters: Counters,
    demand: Mutex<Demand>,
    io_uring: AtomicBool,
    lane: LaneCounts,
}

/// The running shards. Dropping this stops them.
pub(crate) struct Shards {
    pub(crate) address: SocketAddr,
    socket: UdpSocket,
    ports: Arc<[Port]>,
    presence: Arc<Presence>,
    lane_state: Arc<Mutex<LaneState>>,
    threads: Vec<JoinHandle<()>>,
}

impl Shards {
    pub(crate) fn start(core: &Arc<Core>, presence: &Arc<Presence>) -> Result<Self> {
        let snapshot = core.snapshot();
        let node = snapshot.config().node(snapshot.me());
        let count = node.threads.map_or_else(
            || thread::available_parallelism().map_or(1, usize::from),
            usize::from,
        );
        let listeners = sockets::listeners(node.listen, count)
            .with_context(|| format!("cannot listen on UDP {}", node.listen))?;
        let port = |_| {
            let (counters, demand, io_uring, lane) = Default::default();
            Ok(Port {
                mailbox: Mailbox::new()?,
                counters,
                demand,
                io_uring,
                lane,
            })
        };
        let mut shards = Self {
            address: listeners[0].local_addr()?,
            socket: listeners[0].try_clone()?,
            ports: (0..count).map(port).collect::<Result<_>>()?,
            presence: presence.clone(),
            lane_state: Arc::default(),
            threads: Vec::new(),
        };
        let attach = |interface| lane_guard::attach(snapshot.config(), interface, shards.address);
        let lanes = node.af_xdp.as_deref().map(attach);
        let refuse = |state: &Mutex<LaneState>, error: &_| state.lock().refuse(error);
        let lanes = lanes
            .and_then(|lanes| {
                lanes
                    .inspect_err(|error| refuse(&shards.lane_state, error))
                    .ok()
            })
            .map(Arc::new);
        let (starting, all_started) = mpsc::channel::<()>();
        for (index, listener) in listeners.into_iter().enumerate() {
            let sockets = sockets::Sockets::new(listener)?;
            let (core, presence, ports, starting) = (
                core.clone(),
                presence.clone(),
                shards.ports.clone(),
                starting.clone(),
            );
            let (lanes, state) = (lanes.clone(), shards.lane_state.clone());
            let run = move || {
                let lane = lanes.as_ref().map(|lanes| lanes.open(index, count));
                let lane =
                    lane.and_then(|lane| lane.inspect_err(|error| refuse(&state, error)).ok()?);
                Shard::new(index, core, presence, ports, sockets, lane).run(|| drop(starting));
            };
            shards.threads.push(
                thread::Builder::new()
                    .name(format!("ndn-{index}"))
                    .spawn(run)?,
            );
        }
        drop(starting);
        let _ = all_started.recv();
        if let Some(lanes) = lanes {
            let guard = LaneGuard::new(lanes, shards.ports.clone(), shards.lane_state.clone());
            let (thread, presence) = (
                thread::Builder::new().name("af-xdp".into()),
                presence.clone(),
            );
            shards
                .threads
                .push(thread.spawn(move || guard.run(&presence))?);
        }
        Ok(shards)
    }

    /// A socket that sends from the node's own address.
    pub(crate) fn socket(&self) -> std::io::Result<UdpSocket> {
        self.socket.try_clone()
    }

    pub(crate) fn stats(&self) -> NodeStats {
        let by_shard = |counter| {
            self.ports
                .iter()
                .map(move |port| port.counters.get(counter))
        };
        NodeStats {
            counters: Counter::ALL
                .iter()
                .map(|&counter| (counter, by_shard(counter).sum()))
                .collect(),
            waiting: self
                .ports
                .iter()
                .map(|port| port.counters.waiting.load(Relaxed))
                .sum(),
            requests_by_shard: by_shard(Counter::Requests).collect(),
            io_uring: self.ports.iter().all(|port| port.io_uring.load(Relaxed)),
            af_xdp: self.lane_state.lock().clone(),
        }
    }

    /// Requests that came through a member that has since left count as this node's own.
    pub(crate) fn demand(&self, snapshot: &Snapshot, most: usize) -> Vec<NameDemand> {
        let config = snapshot.config();
        let entry = |front: Option<SocketAddr>| match front
            .and_then(|front| snapshot.members.sender(front))
        {
            Some(Sender::Router(index)) => &config.routers[index].name,
            Some(Sender::Node(node)) => &config.node(node).name,
            None => &config.node(snapshot.me()).name,
        };
        let mut merged = FxHashMap::<(Vec<u8>, &String), (u64, u64)>::default();
        for port in self.ports.iter() {
            for (front, (name, requests, bytes)) in port.demand.lock().by_front(most) {
                let tally = merged.entry((name.to_vec(), entry(front))).or_default();
                *tally = (tally.0 + requests, bytes);
            }
        }
        let named = |((name, entry), (requests, bytes)): ((Vec<u8>, &String), _)| {
            let (name, entry) = (Name::from_bytes(&name).ok()?, entry.clone());
            Some(NameDemand {
                name,
                entry,
                requests,
                bytes,
            })
        };
        merged.into_iter().filter_map(named).collect()
    }
}

impl Drop for Shards {
    fn drop(&mut self) {
        self.presence.stopped.store(true, Relaxed);
        self.ports.iter().for_each(|port| port.mailbox.wake());
        for thread in self.threads.drain(..) {
            thread.thread().unpark();
            let _ = thread.join();
        }
    }
}
