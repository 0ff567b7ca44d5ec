//! Sets `af_xdp` up, finds out whether it loses packets, and uses the sockets for a while if so.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use anyhow::Result;
use cluster::{Config, XdpMode};
use datapath::{Fault, LossMeter, Network, ROUND, Reading, Retry, Trouble, XskGroup, is_local};
use parking_lot::Mutex;

use crate::counters::Counter;
use crate::mailbox::Message;
use crate::shard_handle::{ShardHandle, XskCounts};
use crate::stats::XskState;

/// One packet can be lost by chance.
const LEAST_MISSING: u64 = 2;
const ROUNDS_BETWEEN_LINK_CHECKS: u64 = 10;

/// An interface has one program, and a router's own interface must be left to the router.
pub(crate) fn attach(config: &Config, interface: &str, listen: SocketAddr) -> Result<XskGroup> {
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

pub(crate) struct XskGuard {
    group: Arc<XskGroup>,
    shards: Arc<[ShardHandle]>,
    state: Arc<Mutex<XskState>>,
    /// Requests and probes apart, or the probes would hide that a few requests are all lost.
    incoming: [LossMeter; 2],
    replies: LossMeter,
    /// The replies that each shard had sent when its sockets were last tested.
    tested: Vec<u64>,
    /// The shard that was tested last.
    suspect: usize,
    retry: Retry,
    is_open: bool,
}

impl XskGuard {
    pub(crate) fn new(
        group: Arc<XskGroup>,
        shards: Arc<[ShardHandle]>,
        state: Arc<Mutex<XskState>>,
    ) -> Self {
        Self {
            tested: vec![0; shards.len()],
            group,
            shards,
            state,
            incoming: Default::default(),
            replies: LossMeter::default(),
            suspect: 0,
            retry: Retry::default(),
            is_open: true,
        }
    }

    /// Runs until the node has stopped.
    pub(crate) fn run(mut self, is_stopped: &AtomicBool) {
        let mut is_fed = false;
        for round in (0..).take_while(|_| !is_stopped.load(Relaxed)) {
            if let Err(error) = self.group.follow_router() {
                self.state.lock().refuse(&error);
            }
            if !is_fed || round % ROUNDS_BETWEEN_LINK_CHECKS == 0 {
                is_fed = self.group.keep_attached();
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

    fn sums(&self, pair: fn(&XskCounts) -> &[AtomicU64; 2]) -> [u64; 2] {
        let of = |shard: &ShardHandle, at: usize| pair(&shard.xsk)[at].load(Relaxed);
        [0, 1].map(|at| self.shards.iter().map(|shard| of(shard, at)).sum())
    }

    fn find_fault(&mut self) -> Option<Fault> {
        let before = self.group.redirected();
        // What waits in a socket is not lost, however long its shard is held up.
        let is_drained = !self.group.has_waiting();
        let arrived = self.sums(|counts| &counts.arrived);
        let after = self.group.redirected();
        for (kind, meter) in self.incoming.iter_mut().enumerate().filter(|_| is_drained) {
            if meter.read([before[kind], after[kind]], arrived[kind], LEAST_MISSING)
                == Reading::Lost
            {
                return Some(Fault::AfXdpRequests);
            }
        }
        let [by_socket, by_xsk] = self.sums(|counts| &counts.echoes);
        if self.replies.read([by_socket; 2], by_xsk, LEAST_MISSING) == Reading::Lost {
            return Some(Fault::AfXdpReplies);
        }
        self.test_a_shard();
        None
    }

    /// The one whose echo is missing, or else the next that has sent replies.
    fn test_a_shard(&mut self) {
        let sent = |shard: usize| self.shards[shard].counters.get(Counter::AfXdpSent);
        let count = self.shards.len();
        let mut others = (0..count).cycle().skip(self.suspect + 1).take(count);
        let shard = if self.replies.missing() > 0 {
            Some(self.suspect)
        } else {
            others.find(|&shard| sent(shard) != self.tested[shard])
        };
        if let Some((shard, witness)) = shard.zip(*self.shards[0].xsk.witness.lock()) {
            (self.tested[shard], self.suspect) = (sent(shard), shard);
            self.shards[shard].mailbox.post(Message::TestXsk(witness));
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
        if let Err(error) = self.group.set_open(is_open) {
            self.state.lock().refuse(&error);
        }
    }
}
