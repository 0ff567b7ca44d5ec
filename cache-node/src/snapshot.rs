//! The cluster as a node sees it at one moment. A change makes a new snapshot.

use std::sync::Arc;
use std::sync::atomic::Ordering::Acquire;
use std::time::Instant;

use cache_policy::strategy::View;
use cluster::{Answers, Config, Handover, Members, NodeId, NodeView, Routes};

use crate::Core;
use crate::forwarder::DirectReplies;
use crate::origins::Origins;

/// One revision of the cluster file, with the nodes that are up.
pub struct Snapshot {
    /// What the strategy sees.
    pub view: NodeView,
    /// Who is a member, and who is a client.
    pub members: Arc<Members>,
    pub(crate) handover: Handover,
    pub(crate) origins: Origins,
    pub(crate) direct: Arc<DirectReplies>,
    pub(crate) answers: Answers,
}

impl Snapshot {
    /// The tables.
    #[inline]
    pub fn routes(&self) -> &Routes {
        self.view.routes()
    }

    /// The cluster file.
    #[inline]
    pub fn config(&self) -> &Arc<Config> {
        self.routes().config()
    }

    /// This node.
    #[inline]
    pub fn me(&self) -> NodeId {
        self.view.me()
    }

    /// The node to ask before the origin, while names are moving here.
    pub fn previous_home(&self, hash: u64) -> Option<NodeId> {
        let hashes = self.config().strategy.is_hash_routing();
        hashes.then(|| {
            self.handover
                .previous_home(self.routes(), self.me(), hash, Instant::now())
        })?
    }
}

/// One thread's copy of the newest snapshot, which costs a single load to check.
pub struct SnapshotCache {
    core: Arc<Core>,
    generation: u64,
    snapshot: Arc<Snapshot>,
}

impl SnapshotCache {
    /// Starts with the present snapshot.
    pub fn new(core: Arc<Core>) -> Self {
        let generation = core.generation.load(Acquire);
        Self {
            snapshot: core.snapshot(),
            generation,
            core,
        }
    }

    /// The newest snapshot.
    #[inline]
    pub fn get(&mut self) -> &Arc<Snapshot> {
        let generation = self.core.generation.load(Acquire);
        if generation != self.generation {
            (self.generation, self.snapshot) = (generation, self.core.snapshot());
        }
        &self.snapshot
    }
}
