//! Sets `af_xdp` up, finds out whether it loses packets, and uses the sockets for a while if so.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use anyhow::Result;
use cluster::{Config, XdpMode};
use datapath::{Fault, LossMeter, Network, ROUND, Reading, Retry, Trouble, XskGroup, is_local};
use parking_lot::Mutex;

use super::Port;
use super::mailbox::Letter;
use crate::Counter;
use crate::monitor::Presence;

/// One packet can be lost by chance.
const LEAST_MISSING: u64 = 2;
const ROUNDS_BETWEEN_LINK_CHECKS: u64 = 10;

/// What one shard tells the guard.
#[derive(Default)]
pub(super) struct LaneCounts {
    /// The requests, and the probes, that have come through its lane.
    pub(super) arrived: [AtomicU64; 2],
    /// The node's own echoes that have come back: by the socket, and by `AF_XDP`.
    pub(super) echoes: [AtomicU64; 2],
    /// In the first shard: a member on another machine that has lately probed, and returns echoes.
    pub(super) witness: Mutex<Option<SocketAddr>>,
}

/// How a node's `af_xdp` is doing.
#[derive(Clone, Debug, Default)]
pub struct LaneState {
    /// Whether requests reach the node that way.
    pub is_active: bool,
    /// Why it uses its sockets.
    pub trouble: Option<Trouble>,
    /// How often it has stepped down, by [`Fault::OF_NODES`].
    pub faults_found: [u64; Fault::OF_NODES.len()],
}

impl LaneState {
    pub(super) fn refuse(&mut self, error: &anyhow::Error) {
        let cause = format!("{error:#}");
        tracing::warn!(
            cause,
            "af_xdp cannot be used, so the sockets take its packets"
        );
        self.trouble = Some(Trouble {
            fault: None,
            cause: format!("af_xdp cannot be used: {cause}"),
            cure: "mend that, and restart the node",
        });
    }
}

/// An interface has one program, and a router's own interface must be left to the router.
pub(super) fn attach(config: &Config, interface: &str, listen: SocketAddr) -> Result<XskGroup> {
    let has_xdp =
        |router: &&cluster::Router| router.xdp != XdpMode::Off && is_local(router.own_ip());
    let beside: Vec<_> = config.routers.iter().filter(has_xdp).collect();
    let is_taken = Network::open()?.interface(interface)?.xdp_program.is_some();
    if beside
        .iter()
        .any(|router| is_taken || router.interface == interface)
    {
        XskGroup::beside_router(interface, listen)
    } else {
        XskGroup::attach(interface, listen)
    }
}

pub(super) struct LaneGuard {
    lanes: Arc<XskGroup>,
    ports: Arc<[Port]>,
    state: Arc<Mutex<LaneState>>,
    /// Requests and probes apart, or the probes would hide that a few requests are all lost.
    incoming: [LossMeter; 2],
    replies: LossMeter,
    /// The replies that each shard had sent when its lane was last tested.
    tested: Vec<u64>,
    /// The shard that was tested last.
    suspect: usize,
    retry: Retry,
    is_open: bool,
}

impl LaneGuard {
    pub(super) fn new(
        lanes: Arc<XskGroup>,
        ports: Arc<[Port]>,
        state: Arc<Mutex<LaneState>>,
    ) -> Self {
        Self {
            tested: vec![0; ports.len()],
            lanes,
            ports,
            state,
            incoming: Default::default(),
            replies: LossMeter::default(),
            suspect: 0,
            retry: Retry::default(),
            is_open: true,
        }
    }

    /// Runs until the node has stopped.
    pub(super) fn run(mut self, presence: &Presence) {
        let mut is_fed = false;
        for round in (0..).take_while(|_| !presence.stopped.load(Relaxed)) {
            if let Err(error) = self.lanes.follow_router() {
                self.state.lock().refuse(&error);
            }
            if !is_fed || round % ROUNDS_BETWEEN_LINK_CHECKS == 0 {
                is_fed = self.lanes.keep_attached();
            }
            if self.retry.is_due(Instant::now()) {
                tracing::info!("trying af_xdp again");
                self.state.lock().trouble = None;
                self.set_open(true);
            }
            if let Some(fault) = self.is_open.then(|| self.find_fault()).flatten() {
                self.step_down(fault);
            }
            self.state.lock().is_active = is_fed && self.is_open;
            std::thread::park_timeout(ROUND);
        }
    }

    fn sums(&self, pair: fn(&LaneCounts) -> &[AtomicU64; 2]) -> [u64; 2] {
        let of = |port: &Port, at: usize| pair(&port.lane)[at].load(Relaxed);
        [0, 1].map(|at| self.ports.iter().map(|port| of(port, at)).sum())
    }

    fn find_fault(&mut self) -> Option<Fault> {
        let before = self.lanes.handed();
        // What waits in a socket is not lost, however long its shard is held up.
        let is_drained = !self.lanes.has_waiting();
        let arrived = self.sums(|counts| &counts.arrived);
        let after = self.lanes.handed();
        for (kind, meter) in self.incoming.iter_mut().enumerate().filter(|_| is_drained) {
            if meter.read([before[kind], after[kind]], arrived[kind], LEAST_MISSING)
                == Reading::Lost
            {
                return Some(Fault::AfXdpRequests);
            }
        }
        let [by_socket, by_lane] = self.sums(|counts| &counts.echoes);
        if self.replies.read([by_socket; 2], by_lane, LEAST_MISSING) == Reading::Lost {
            return Some(Fault::AfXdpReplies);
        }
        self.test_a_lane();
        None
    }

    /// The one whose echo is missing, or else the next that has sent replies.
    fn test_a_lane(&mut self) {
        let sent = |shard: usize| self.ports[shard].counters.get(Counter::AfXdpSent);
        let count = self.ports.len();
        let mut others = (0..count).cycle().skip(self.suspect + 1).take(count);
        let shard = if self.replies.missing() > 0 {
            Some(self.suspect)
        } else {
            others.find(|&shard| sent(shard) != self.tested[shard])
        };
        if let Some((shard, witness)) = shard.zip(*self.ports[0].lane.witness.lock()) {
            (self.tested[shard], self.suspect) = (sent(shard), shard);
            self.ports[shard].mailbox.post(Letter::TestLane(witness));
        }
    }

    fn step_down(&mut self, fault: Fault) {
        self.set_open(false);
        let (lost, at) = match fault {
            Fault::AfXdpRequests => ("what XDP hands to af_xdp does not reach the node", 0),
            _ => ("what the node sends through af_xdp does not arrive", 1),
        };
        let trouble = Trouble {
            fault: Some(fault),
            cause: format!("{lost}, so it uses its sockets"),
            cure: "name the interface that has the node's address, or leave af_xdp out",
        };
        let retry_seconds = self.retry.schedule(Instant::now()).as_secs();
        tracing::warn!(cure = trouble.cure, retry_seconds, "{}", trouble.cause);
        let mut state = self.state.lock();
        state.faults_found[at] += 1;
        state.trouble = Some(trouble);
    }

    fn set_open(&mut self, is_open: bool) {
        (self.incoming, self.replies) = Default::default();
        self.is_open = is_open;
        if let Err(error) = self.lanes.set_open(is_open) {
            self.state.lock().refuse(&error);
        }
    }
}
