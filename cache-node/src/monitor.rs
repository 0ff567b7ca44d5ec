//! Probes the other nodes, and publishes a new snapshot when health or the cluster file changes.

use std::net::UdpSocket;
use std::sync::Arc;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::{self, Thread};
use std::time::Instant;

use cluster::{Config, Handover, Members, NodeId, NodeView, Routes, Watch};
use parking_lot::Mutex;
use router_common::audit;

use crate::forwarder::DirectReplies;
use crate::origins::Origins;
use crate::{Cooperation, Core, Snapshot};

/// The node's own state, as its answers to probes tell it.
#[derive(Default)]
pub(crate) struct Presence {
    /// It knows which nodes are up, so it can find previous homes.
    pub(crate) settled: AtomicBool,
    pub(crate) stopping: AtomicBool,
    pub(crate) stopped: AtomicBool,
    monitor: OnceLock<Thread>,
}

impl Presence {
    pub(crate) fn wake_monitor(&self) {
        self.monitor.get().inspect(|monitor| monitor.unpark());
    }
}

/// All that snapshots are made from.
pub(crate) struct Picture {
    me: NodeId,
    routes: Routes,
    watch: Watch,
    handover: Handover,
    members: Arc<Members>,
    direct: Arc<DirectReplies>,
}

impl Picture {
    pub(crate) fn new(config: Arc<Config>, me: NodeId) -> Self {
        Self {
            me,
            members: Arc::new(Members::new(&config)),
            direct: Arc::new(DirectReplies::new(&config, None)),
            handover: Handover::new(Instant::now()),
            watch: Watch::new(config.clone()),
            routes: Routes::new(config).with_up(|node| node == me),
        }
    }

    pub(crate) fn config(&self) -> &Arc<Config> {
        self.routes.config()
    }

    pub(crate) fn follow(&mut self, config: Arc<Config>, me: NodeId) {
        self.handover.record(self.routes.clone(), Instant::now());
        self.me = me;
        self.members = Arc::new(Members::new(&config));
        self.direct = Arc::new(DirectReplies::new(&config, Some(&self.direct)));
        self.watch = self.watch.following(config.clone());
        self.routes = Routes::new(config).with_up(|node| self.is_up(node));
    }

    fn is_up(&self, node: NodeId) -> bool {
        node == self.me || self.watch.is_up(node)
    }

    /// Brings the tables in line with the nodes' health. Says whether they changed.
    fn follow_health(&mut self) -> bool {
        let mut changed = false;
        for node in self
            .routes
            .ids()
            .filter(|&node| self.routes.is_up(node) != self.is_up(node))
        {
            tracing::info!(
                node = self.config().node(node).name,
                up = self.is_up(node),
                "a node's health changed"
            );
            changed = true;
        }
        if changed {
            self.routes = self.routes.with_up(|node| self.is_up(node));
        }
        changed
    }

    pub(crate) fn snapshot(&self) -> Snapshot {
        Snapshot {
            view: NodeView::new(self.routes.clone(), self.me),
            members: self.members.clone(),
            handover: self.handover.clone(),
            origins: Origins::new(&self.routes),
            direct: self.direct.clone(),
            answers: self.watch.answers(),
        }
    }

    fn probe(&self, socket: Option<&UdpSocket>) {
        self.watch.answers().record(self.me, &[1]);
        let probe = audit::probe();
        for (node, socket) in self
            .routes
            .ids()
            .filter(|&node| node != self.me)
            .zip(socket.into_iter().cycle())
        {
            // A probe that cannot be sent goes unanswered, which says all there is to say.
            let _ = socket.send_to(&probe, self.config().node(node).listen);
        }
    }
}

/// Runs until the node has stopped.
pub(crate) fn run(
    core: &Arc<Core>,
    picture: &Mutex<Picture>,
    presence: &Presence,
    socket: Option<&UdpSocket>,
) {
    presence.monitor.get_or_init(thread::current);
    let mut cooperation = Cooperation::new(core.clone());
    let mut round_ends = None;
    while !presence.stopped.load(Relaxed) {
        let mut picture = picture.lock();
        let now = Instant::now();
        if round_ends.take_if(|end| *end <= now).is_some() {
            picture.watch.end_round();
        }
        let end = *round_ends.get_or_insert_with(|| {
            picture.probe(socket);
            now + picture.config().health.interval.0
        });
        picture.watch.take_news();
        if picture.follow_health() {
            core.publish(picture.snapshot());
        }
        presence
            .settled
            .fetch_or(picture.watch.is_settled(), Relaxed);
        drop(picture);
        tend_strategy(core, &mut cooperation);
        thread::park_timeout(end.saturating_duration_since(Instant::now()));
    }
}

fn tend_strategy(core: &Core, cooperation: &mut Cooperation) {
    const SLACK_KEYS: usize = 1024;
    let Some((ledger, store)) = core.ledger.as_ref().zip(core.store()) else {
        return;
    };
    cooperation.tick(&core.snapshot());
    cooperation.shipments.clear();
    // The store can expire or push out entries without the strategy's hearing of it.
    let mut ledger = ledger.lock();
    if ledger.known_keys() > 2 * store.stats().entries as usize + SLACK_KEYS {
        ledger.forget_missing(store, |_| true);
    }
}
