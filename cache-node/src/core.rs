//! What all of a node's threads share, whichever protocol they speak.

use std::sync::{Arc, OnceLock};
use std::thread::Thread;

use cache_store::Store;
use cluster::NodeId;
use cluster_secret::{Sealer, Secrets};
use parking_lot::Mutex;
use router_common::audit::ability;

use crate::contents::Contents;
use crate::invalidation::Invalidations;
use crate::lifecycle::Lifecycle;
use crate::published::{Latest, Published};
use crate::snapshot::Snapshot;
use crate::strategy::shared::SharedStrategy;
use crate::tunnel_end::TunnelEnd;

type Subscriber = Box<dyn FnMut(&Arc<Snapshot>) + Send>;

/// A node's store, its view of the cluster, and its strategy's memory.
pub struct Core {
    store: Option<Store>,
    snapshots: Arc<Published<Snapshot>>,
    subscribers: Mutex<Vec<Subscriber>>,
    lifecycle: Lifecycle,
    sealer: Arc<Sealer>,
    /// The thread that follows the nodes' health.
    pub(crate) monitor: OnceLock<Thread>,
    /// Present for strategies that choose what is evicted.
    pub(crate) strategy: Option<Arc<Mutex<SharedStrategy>>>,
    invalidations: Option<Arc<Invalidations>>,
    tunnel: OnceLock<Arc<dyn TunnelEnd>>,
}

impl Core {
    pub(crate) fn new(store: Option<Store>, snapshot: Snapshot, secrets: Secrets) -> Self {
        let own = snapshot.config().node(snapshot.me()).listen;
        let strategy = store
            .as_ref()
            .and_then(|store| SharedStrategy::new(&snapshot, store))
            .map(|strategy| Arc::new(Mutex::new(strategy)));
        let invalidations = store.clone().map(|store| {
            let contents = Contents {
                store,
                strategy: strategy.clone(),
                seed: snapshot.config().seed,
            };
            let folder = &snapshot.config().node(snapshot.me()).store;
            Arc::new(Invalidations::open(contents, folder, &snapshot.peers()))
        });
        Self {
            store,
            sealer: Arc::new(Sealer::new(secrets, own, snapshot.config())),
            snapshots: Published::new(Arc::new(snapshot)),
            subscribers: Mutex::default(),
            lifecycle: Lifecycle::default(),
            monitor: OnceLock::new(),
            strategy,
            invalidations,
            tunnel: OnceLock::new(),
        }
    }

    /// Whether the node is starting, serving or stopping.
    pub fn lifecycle(&self) -> &Lifecycle {
        &self.lifecycle
    }

    /// What every datagram to or from another member goes through.
    #[inline]
    pub fn sealer(&self) -> &Arc<Sealer> {
        &self.sealer
    }

    /// The secrets by which members prove themselves.
    #[inline]
    pub fn secrets(&self) -> &Secrets {
        self.sealer.secrets()
    }

    /// The store. Only a router's last-resort forwarder has none.
    #[inline]
    pub fn store(&self) -> Option<&Store> {
        self.store.as_ref()
    }

    /// The invalidations of what the store holds, if there is a store.
    #[inline]
    pub fn invalidations(&self) -> Option<&Arc<Invalidations>> {
        self.invalidations.as_ref()
    }

    /// Its end of the tunnel, once that has started.
    pub fn tunnel(&self) -> Option<&dyn TunnelEnd> {
        self.tunnel.get().map(|tunnel| &**tunnel)
    }

    /// Gives it one. It keeps the first.
    pub fn set_tunnel(&self, tunnel: Arc<dyn TunnelEnd>) {
        self.tunnel.get_or_init(|| tunnel);
    }

    /// How many objects the strategy takes the store to hold, if it keeps count. For tests.
    #[doc(hidden)]
    pub fn booked_objects(&self) -> Option<usize> {
        Some(self.strategy.as_ref()?.lock().known_keys())
    }

    /// The newest snapshot. A hot path keeps [`Self::latest_snapshot`].
    pub fn snapshot(&self) -> Arc<Snapshot> {
        self.snapshots.get()
    }

    /// One thread's cheap way to the newest snapshot.
    pub fn latest_snapshot(&self) -> Latest<Snapshot> {
        Latest::new(self.snapshots.clone())
    }

    /// Keeps a server's own tables in step with the cluster. `make` is given each snapshot, and the
    /// tables that it made of the one before, on the thread that has made the change.
    pub fn derive<T: Send + Sync + 'static>(
        &self,
        make: impl Fn(&Arc<Snapshot>, Option<&T>) -> T + Send + 'static,
    ) -> Arc<Published<T>> {
        let mut subscribers = self.subscribers.lock();
        let tables = Published::new(Arc::new(make(&self.snapshot(), None)));
        subscribers.push(Box::new({
            let tables = tables.clone();
            move |snapshot| tables.set(Arc::new(make(snapshot, Some(&tables.get()))))
        }));
        tables
    }

    pub(crate) fn publish(&self, snapshot: Snapshot) {
        let (snapshot, mut subscribers) = (Arc::new(snapshot), self.subscribers.lock());
        if !snapshot.has_config_of(&self.snapshot()) {
            self.sealer.follow(snapshot.config());
            if let Some(invalidations) = &self.invalidations {
                invalidations.set_peers(&snapshot.peers());
            }
        }
        // First, so that whoever sees the snapshot finds every server following it.
        for subscriber in subscribers.iter_mut() {
            subscriber(&snapshot);
        }
        self.snapshots.set(snapshot);
    }

    /// Takes a node's answer to a probe. `node` is its place in the file of `snapshot`.
    pub fn take_probe_answer(&self, snapshot: &Snapshot, node: NodeId, answer: &[u8]) {
        if let Some(invalidations) = &self.invalidations {
            let keeps_log = (answer.get(1)).is_some_and(|own| own & ability::INVALIDATIONS != 0);
            invalidations.note_ability(snapshot.config().node(node).listen, keeps_log);
        }
        if snapshot.routes().is_up(node) != snapshot.answers.record(node, answer) {
            self.monitor.get().inspect(|monitor| monitor.unpark());
        }
    }
}
