//! Starting and stopping a node's tunnel.

use std::net::{IpAddr, SocketAddr, TcpListener};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use cache_node::{Core, TunnelEnd};
use cluster::Config;
use datapath::{Arrivals, Trouble};
use parking_lot::Mutex;
use router_common::header::{Header, kind};

use crate::counters::Counter;
use crate::kernel::Kernel;
use crate::listeners;
use crate::segments::Segments;

const TICK: Duration = Duration::from_millis(50);
/// Interfaces and routes change with no notice to the node.
const SURVEY_INTERVAL: Duration = Duration::from_secs(1);

/// A node's tunnel. It does nothing until a router of the file has `http` or `https`.
pub struct Tunnel {
    shared: Arc<Shared>,
    thread: Option<JoinHandle<()>>,
}

struct Shared {
    /// Weak, since the core holds this.
    core: Weak<Core>,
    segments: Segments,
    /// For plain connections, and for TLS. The kernel refuses them to a node without privileges.
    listeners: Result<[TcpListener; 2], String>,
    /// Apart from the programs, so that a shard never waits for a survey of the network.
    arrivals: Mutex<Option<Arrivals>>,
    /// Whether the kernel looks at segments first, so that this process gets only those that it lacks.
    is_attached: AtomicBool,
    trouble: Mutex<Option<String>>,
    is_stopped: AtomicBool,
}

impl Tunnel {
    /// Starts it, and returns once it takes connections if it can. Whoever reads the node's UDP
    /// socket gives its datagrams to [`Core::tunnel`].
    pub fn start(core: &Arc<Core>) -> Result<Self> {
        let snapshot = core.snapshot();
        let listen = snapshot.config().node(snapshot.me()).listen;
        let bind =
            || listeners::bind(listen.is_ipv6()).map_err(|error| format!("cannot listen: {error}"));
        let shared = Arc::new(Shared {
            core: Arc::downgrade(core),
            segments: Segments::new(listen, core.sealer().clone()),
            listeners: bind().and_then(|plain| Ok([plain, bind()?])),
            arrivals: Mutex::default(),
            is_attached: AtomicBool::new(false),
            trouble: Mutex::default(),
            is_stopped: AtomicBool::new(false),
        });
        let mut kernel = None;
        shared.follow_network(snapshot.config(), &mut kernel);
        core.set_tunnel(shared.clone());
        let run = {
            let (shared, core) = (shared.clone(), core.clone());
            move || shared.run(&core, kernel)
        };
        let thread = Some(thread::Builder::new().name("tunnel".into()).spawn(run)?);
        Ok(Self { shared, thread })
    }

    /// Where the connections to routers' `http` and `https` arrive, if this node can take them.
    pub fn listeners(&self) -> Result<Option<[TcpListener; 2]>> {
        let Ok([plain, tls]) = &self.shared.listeners else {
            return Ok(None);
        };
        Ok(Some([plain.try_clone()?, tls.try_clone()?]))
    }

    /// Each counter's total.
    pub fn counters(&self) -> Vec<(Counter, u64)> {
        let total = |&counter| (counter, self.shared.segments.counters.lock().get(counter));
        Counter::ALL.iter().map(total).collect()
    }

    /// The connections whose segments it passes on to other nodes.
    pub fn forwarded_connections(&self) -> u64 {
        self.shared
            .segments
            .counters
            .lock()
            .forwarded_connections
            .load(Relaxed)
    }

    /// Why it takes no steered connections, if it should.
    pub fn trouble(&self) -> Option<Trouble> {
        self.shared.trouble.lock().as_deref().map(explain)
    }
}

impl Drop for Tunnel {
    fn drop(&mut self) {
        self.shared.is_stopped.store(true, Relaxed);
        self.thread.take().map(JoinHandle::join);
    }
}

fn explain(why: &str) -> Trouble {
    Trouble {
        fault: None,
        cause: format!("its kernel takes no steered TCP connections, so routers carry them: {why}"),
        cure: "restart it as root, or with CAP_BPF, CAP_PERFMON and CAP_NET_ADMIN",
    }
}

impl Shared {
    fn run(&self, core: &Core, mut kernel: Option<Kernel>) {
        let (mut snapshots, mut followed) = (core.latest_snapshot(), core.snapshot());
        let (mut ticked, mut surveyed) = (Instant::now(), Instant::now());
        self.segments.follow_peers(&followed);
        while !self.is_stopped.load(Relaxed) {
            match &mut kernel {
                Some(kernel) => kernel.ring.read(TICK, |datagram, is_open| {
                    _ = self.segments.take_unwanted(&followed, datagram, is_open);
                }),
                None => thread::sleep(TICK),
            }
            let (now, snapshot) = (Instant::now(), snapshots.get());
            if !snapshot.has_config_of(&followed) || now >= surveyed + SURVEY_INTERVAL {
                self.follow_network(snapshot.config(), &mut kernel);
                surveyed = now;
            }
            if !Arc::ptr_eq(snapshot, &followed) {
                followed = snapshot.clone();
                self.segments.follow_peers(&followed);
            }
            if now >= ticked + TICK {
                ticked = now;
                self.segments.tick(now);
            }
        }
    }

    fn load(&self, listeners: &[TcpListener; 2]) -> Result<Kernel> {
        // A refusal would only be repeated.
        if let Some(why) = self.trouble.lock().as_ref() {
            return Err(anyhow!("{why}"));
        }
        let kernel = Kernel::load(self.segments.listen, listeners)?;
        *self.arrivals.lock() = Some(kernel.programs.arrivals()?);
        Ok(kernel)
    }

    fn follow_network(&self, config: &Arc<Config>, kernel: &mut Option<Kernel>) {
        let outcome = config.has_one_address().then(|| {
            let listeners = self.listeners.as_ref().map_err(|why| anyhow!("{why}"))?;
            let loaded = kernel.take().map_or_else(|| self.load(listeners), Ok)?;
            (kernel.insert(loaded)).follow(config, self.segments.listen, listeners)
        });
        if outcome.is_none() {
            (*kernel, *self.arrivals.lock()) = (None, None);
        }
        self.is_attached.store(kernel.is_some(), Relaxed);
        let why = outcome
            .and_then(Result::err)
            .map(|error| format!("{error:#}"));
        if why != std::mem::replace(&mut *self.trouble.lock(), why.clone())
            && let Some(trouble) = why.as_deref().map(explain)
        {
            tracing::warn!(cure = trouble.cure, "{}", trouble.cause);
        }
    }
}

impl TunnelEnd for Shared {
    fn receive(&self, from: SocketAddr, datagram: &[u8]) -> Option<()> {
        let (header, body) = Header::split(datagram)?;
        if header.kind == kind::CLAIM {
            self.segments.take_claim(from, body)
        } else if self.is_attached.load(Relaxed) {
            self.segments.hand_to_kernel(from, datagram)
        } else {
            (self.segments).take_unwanted(&self.core.upgrade()?.snapshot(), datagram, false)
        }
    }

    fn arrivals(&self, router: IpAddr) -> u64 {
        (self.arrivals.lock().as_ref()).map_or(0, |arrivals| arrivals.steered_by(router))
    }
}
