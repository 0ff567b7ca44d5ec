//! The cluster as a node sees it at one moment. A change makes a new snapshot.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use cache_policy::strategy::View;
use cluster::{Config, Handover, Members, NodeId, NodeView, ProbeAnswers, Routes};

/// One revision of the cluster file, with the nodes that are up.
pub struct Snapshot {
    /// What the strategy sees.
    pub view: NodeView,
    /// Who is a member, and who is a client.
    pub members: Arc<Members>,
    pub(crate) handover: Handover,
    pub(crate) answers: ProbeAnswers,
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

    /// Whether only the nodes' health can have changed since `earlier`.
    pub fn has_config_of(&self, earlier: &Self) -> bool {
        Arc::ptr_eq(self.config(), earlier.config())
    }

    /// This node.
    #[inline]
    pub fn me(&self) -> NodeId {
        self.view.me()
    }

    /// The addresses of the other nodes.
    pub fn peers(&self) -> Vec<SocketAddr> {
        let others = self.routes().ids().filter(|&node| node != self.me());
        others.map(|node| self.config().node(node).listen).collect()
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
