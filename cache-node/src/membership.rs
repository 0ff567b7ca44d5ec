//! The cluster file and the nodes' health, from which snapshots are made.

use std::sync::Arc;
use std::time::Instant;

use cluster::{Config, Handover, HealthWatch, Members, NodeId, NodeView, Routes};
use cluster_secret::Sealer;
use router_common::audit;

use crate::snapshot::Snapshot;

pub(crate) struct Membership {
    me: NodeId,
    routes: Routes,
    pub(crate) watch: HealthWatch,
    handover: Handover,
    members: Arc<Members>,
}

impl Membership {
    pub(crate) fn new(config: Arc<Config>, me: NodeId) -> Self {
        Self {
            me,
            members: Arc::new(Members::new(&config)),
            handover: Handover::new(Instant::now()),
            watch: HealthWatch::new(config.clone()),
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
        self.watch = self.watch.following(config.clone());
        self.routes = Routes::new(config).with_up(|node| self.is_up(node));
    }

    fn is_up(&self, node: NodeId) -> bool {
        node == self.me || self.watch.is_up(node)
    }

    /// Brings the tables in line with the nodes' health. Says whether they changed.
    pub(crate) fn follow_health(&mut self) -> bool {
        let mut changed = false;
        for node in self
            .routes
            .ids()
            .filter(|&node| self.routes.is_up(node) != self.is_up(node))
        {
            tracing::info!(
                target: "cache_node::monitor",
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
            answers: self.watch.answers(),
        }
    }

    pub(crate) fn probe(&self, sealer: &Sealer) {
        self.watch.answers().record(self.me, &[1]);
        let probe = audit::probe();
        for node in self.routes.ids().filter(|&node| node != self.me) {
            // A probe that cannot be sent goes unanswered, which says all there is to say.
            sealer.send(self.config().node(node).listen, &[&probe]);
        }
    }
}
