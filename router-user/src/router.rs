//! Starting, changing and stopping a router.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use anyhow::Result;
use cluster::{Config, HealthWatch, Routes};
use cluster_secret::{Sealer, Secrets};
use datapath::{Fault, Trouble};
use ndn::Name;
use parking_lot::Mutex;
use router_common::reason::Reason;

use crate::control::Control;
use crate::notice::Notice;
use crate::one_address::{CarrierStats, OneAddress};
use crate::slow_path::SlowPath;
use crate::steering::Steering;

const MAX_SLOW_PATH_THREADS: usize = 4;
const MAX_NOTICES: usize = 4096;
const STARTING_TICK: Duration = Duration::from_millis(5);
const RETRY_AFTER: Duration = Duration::from_millis(100);

/// A running router. Dropping it stops its threads; a pinned program goes on steering.
pub struct Router {
    control: Arc<Mutex<Control>>,
    slow_path: Arc<SlowPath>,
    notices: SyncSender<Notice>,
    threads: Vec<JoinHandle<()>>,
}

/// What a router has counted since its process started.
#[derive(Clone, Debug, Default)]
pub struct RouterStats {
    /// `native` or `generic`, if the kernel steers.
    pub xdp: Option<&'static str>,
    /// The kernel's packets, in the order of [`Reason::ALL`].
    pub kernel: [u64; Reason::ALL.len()],
    /// The slow path's packets, likewise.
    pub slow_path: [u64; Reason::ALL.len()],
    /// The requests sent to each node, by either.
    pub steered: BTreeMap<String, u64>,
    /// The TCP segments that the kernel has sent to each node.
    pub segments: BTreeMap<String, u64>,
    /// Present if it has `http` or `https`.
    pub carrier: Option<CarrierStats>,
    /// The nodes that do not answer probes.
    pub down: Vec<String>,
    /// Why it is slower than the file asks.
    pub troubles: Vec<Trouble>,
    /// How often it has stepped down, by [`Fault::OF_ROUTERS`].
    pub faults_found: [u64; Fault::OF_ROUTERS.len()],
}

impl Router {
    /// Starts the router `name`, and returns once it knows which nodes are up and steers by that.
    /// While none is, requests go to `last_resort`, which answers as a node does.
    pub fn start(
        config: Arc<Config>,
        name: &str,
        last_resort: Option<SocketAddr>,
        secrets: Secrets,
    ) -> Result<Self> {
        let watch = HealthWatch::new(config.clone());
        let steering = Steering::new(Routes::new(config), name, watch.answers(), None)?;
        let (notices, received) = mpsc::sync_channel(MAX_NOTICES);
        let slow_path = Arc::new(SlowPath::new(
            Arc::new(steering),
            last_resort,
            notices.clone(),
            secrets,
        )?);
        let mut router = Self {
            control: Arc::new(Mutex::new(Control::new(slow_path.clone(), watch)?)),
            slow_path,
            notices,
            threads: Vec::new(),
        };
        let cores = thread::available_parallelism().map_or(1, usize::from);
        for socket in 0..router.slow_path.sockets.len() {
            for _ in 0..cores.min(MAX_SLOW_PATH_THREADS) {
                let slow_path = router.slow_path.clone();
                router.spawn("slow-path", move || slow_path.run(socket))?;
            }
        }
        while !router.control.lock().is_started {
            let wait = router.control.lock().tick()?;
            thread::sleep(wait.min(STARTING_TICK));
        }
        let control = router.control.clone();
        router.spawn("control", move || run(&control, &received))?;
        Ok(router)
    }

    fn spawn(&mut self, name: &str, work: impl FnOnce() + Send + 'static) -> Result<()> {
        self.threads
            .push(thread::Builder::new().name(name.to_owned()).spawn(work)?);
        Ok(())
    }

    /// Takes up another cluster file in one step, or refuses it and keeps the old one.
    pub fn apply(&self, config: Arc<Config>) -> Result<()> {
        // Built before the lock is taken, since leases are not renewed while it is held.
        let routes = Routes::new(config);
        self.control.lock().apply(&routes)
    }

    /// Takes the Data with this name, or all under it, out of the kernel. Gives their number.
    pub fn purge(&self, name: &Name, as_prefix: bool) -> u64 {
        let (name, _) = ndn::name::split_digest(name.as_bytes());
        let matches = |held: &[u8]| held == name || (as_prefix && held.starts_with(name));
        self.control.lock().purge(matches)
    }

    /// Empties the kernel's cache for good, and leaves it steering.
    pub fn stop_answering(&self) {
        self.control.lock().stop_answering();
    }

    /// Each name that the kernel answers, an estimate of the requests it has had, and its size.
    pub fn hot_names(&self) -> Vec<(Name, u64, u64)> {
        let control = self.control.lock();
        let maps = control
            .kernel
            .as_ref()
            .and_then(|kernel| kernel.program.hot.as_ref());
        maps.map(|maps| control.hot.answered(maps))
            .unwrap_or_default()
    }

    /// Its sessions with the nodes, and its secrets.
    pub fn sealer(&self) -> &Sealer {
        &self.slow_path.sealer
    }

    /// The cluster file in force.
    pub fn config(&self) -> Arc<Config> {
        self.slow_path.steering.lock().routes.config().clone()
    }

    /// Its counters.
    pub fn stats(&self) -> RouterStats {
        let mut control = self.control.lock();
        let xdp = control
            .kernel
            .as_ref()
            .and_then(crate::kernel::Kernel::mode);
        let tally = control
            .kernel
            .as_mut()
            .map(|kernel| kernel.program.tally().clone())
            .unwrap_or_default();
        let routes = &control.steering.routes;
        let in_kernel = |name: &str| tally.by_node.get(name).copied().unwrap_or(0);
        let down = routes.ids().filter(|&node| !routes.is_up(node));
        let ([requests, replies, direct], one_address) =
            (control.guard.faults_found, control.one_address.as_ref());
        let faults_found = [
            requests,
            replies,
            direct,
            one_address.map_or(0, |one| one.faults_found),
        ];
        let segments = |node: &cluster::Node| {
            (
                node.name.clone(),
                tally.segments_by_node.get(&node.name).copied().unwrap_or(0),
            )
        };
        RouterStats {
            xdp,
            segments: routes.config().nodes.iter().map(segments).collect(),
            carrier: one_address.map(OneAddress::stats),
            troubles: control.troubles(),
            faults_found,
            kernel: tally.by_reason,
            slow_path: self
                .slow_path
                .counts
                .each_ref()
                .map(|count| count.load(Relaxed)),
            steered: (control.steering.counts())
                .map(|(name, count)| (name.to_owned(), count.load(Relaxed) + in_kernel(name)))
                .collect(),
            down: down
                .map(|node| routes.config().node(node).name.clone())
                .collect(),
        }
    }
}

impl Drop for Router {
    fn drop(&mut self) {
        self.slow_path.stop();
        // It fails only if the control thread was never started.
        let _ = self.notices.send(Notice::Stop);
        for thread in self.threads.drain(..) {
            let _ = thread.join();
        }
    }
}

fn run(control: &Mutex<Control>, notices: &Receiver<Notice>) {
    loop {
        let wait = control.lock().tick().unwrap_or_else(|error| {
            tracing::error!(cause = %format!("{error:#}"), "cannot update the kernel's tables");
            RETRY_AFTER
        });
        let first = notices.recv_timeout(wait);
        for notice in first
            .into_iter()
            .chain(notices.try_iter().take(MAX_NOTICES))
        {
            match notice {
                Notice::Health => {}
                Notice::Envelope(envelope) => control.lock().receive(&envelope),
                Notice::Receipt(node, receipt) => control.lock().guard.take_receipt(node, receipt),
                Notice::Echo(echo) => control.lock().guard.take_echo(&echo),
                Notice::Stop => return,
            }
        }
    }
}
