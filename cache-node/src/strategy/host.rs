//! The real clock, store and cluster, as the I/O-free strategy is given them.

use std::sync::LazyLock;
use std::time::Instant;

use cache_policy::strategy::{Host, Member, Note, Transfer, View};
use cache_store::{Lookup, Store};
use cluster::NodeId;
use rustc_hash::FxHashMap;

use crate::snapshot::Snapshot;

const DEFAULT_STEP_SECONDS: f64 = 0.001;
static EPOCH: LazyLock<Instant> = LazyLock::new(Instant::now);

/// The cluster, as the server of one protocol knows it.
pub trait ClusterView {
    /// What all protocols know of it.
    fn snapshot(&self) -> &Snapshot;

    /// The node that is to fetch the object with this key from its origin, if there is such a rule.
    fn egress(&self, _store_key: &[u8]) -> Option<NodeId> {
        None
    }
}

impl ClusterView for Snapshot {
    #[inline]
    fn snapshot(&self) -> &Snapshot {
        self
    }
}

/// What an event is about.
#[derive(Clone, Copy)]
pub struct Object<'a> {
    /// The steering hash of the request.
    pub hash: u64,
    /// The key that the store has it under, or would.
    pub store_key: &'a [u8],
    /// The size of its value, or 0 while that is unknown.
    pub bytes: u64,
}

/// An object that the strategy wants sent to another node.
pub struct OutgoingTransfer {
    /// The node.
    pub to: Member,
    /// The steering hash of the object.
    pub hash: u64,
    /// What the strategy there is told.
    pub note: Note,
    /// Found before the strategy could evict it. `None` means the object of the present event.
    pub stored: Option<Lookup>,
}

/// What the node keeps on behalf of a strategy that chooses what is evicted.
#[derive(Default)]
pub(super) struct Books {
    /// The store key behind each hash that the strategy knows.
    pub(super) keys: FxHashMap<u64, Box<[u8]>>,
    pub(super) wake_at: Option<f64>,
}

/// The object's size as the store counts it, so that strategy and store fill up together.
#[inline]
pub(super) fn charge(snapshot: &Snapshot, object: Object<'_>) -> u64 {
    /// Every store takes a value this long. Longer objects are kept in slices.
    const PIECE_BYTES: u64 = 15 << 10;
    let pieces = object.bytes.div_ceil(PIECE_BYTES).max(1);
    let piece = cache_store::charge(
        snapshot.config().node(snapshot.me()).capacity.0,
        object.store_key.len(),
        object.bytes.div_ceil(pieces) as usize,
    );
    piece.saturating_mul(pieces)
}

pub(super) struct LiveHost<'a> {
    pub(super) snapshot: &'a Snapshot,
    pub(super) cluster: &'a dyn ClusterView,
    pub(super) store: Option<&'a Store>,
    pub(super) object: Object<'a>,
    pub(super) books: Option<&'a mut Books>,
    pub(super) transfers: &'a mut Vec<OutgoingTransfer>,
}

impl LiveHost<'_> {
    /// Enters the object in the books. Says whether they lacked it.
    #[inline]
    pub(super) fn remember(&mut self) -> bool {
        let Object {
            hash, store_key, ..
        } = self.object;
        let Some(Books { keys, .. }) = &mut self.books else {
            return false;
        };
        let is_news = keys.get(&hash).is_none_or(|known| **known != *store_key);
        if is_news && let Some(replaced) = keys.insert(hash, store_key.into()) {
            // A prefix Interest has found newer Data, and the strategy counts one object a hash.
            self.store.inspect(|store| _ = store.remove(&replaced));
        }
        is_news
    }

    pub(super) fn forget_if_missing(&mut self) -> bool {
        let (Some(books), Some(store)) = (&mut self.books, self.store) else {
            return false;
        };
        let hash = self.object.hash;
        books
            .keys
            .get(&hash)
            .is_some_and(|key| !store.contains(key))
            && books.keys.remove(&hash).is_some()
    }
}

macro_rules! from_node_view {
    ($(fn $name:ident($($argument:ident: $type:ty),*) -> $result:ty;)*) => {
        $(#[inline] fn $name(&self $(, $argument: $type)*) -> $result { self.snapshot.view.$name($($argument),*) })*
    };
}

impl View for LiveHost<'_> {
    from_node_view! {
        fn me() -> Member;
        fn home(key: u64) -> Member;
        fn next_cluster_home(key: u64) -> Option<Member>;
        fn on_way(home: Member, ingress: Member) -> bool;
        fn upstream(key: u64) -> Option<Member>;
        fn betweenness() -> f32;
        fn placed(key: u64) -> bool;
        fn transport_cost(key: u64, from: Option<Member>) -> f32;
        fn domain() -> &[Member];
        fn allotment(edge: Member) -> u64;
        fn virtual_capacity() -> u64;
    }

    fn egress(&self, _key: u64) -> Member {
        (self.cluster.egress(self.object.store_key)).unwrap_or(self.me())
    }
}

impl Host for LiveHost<'_> {
    fn now(&self) -> f64 {
        EPOCH.elapsed().as_secs_f64()
    }

    fn random(&mut self) -> f64 {
        fastrand::f64()
    }

    fn step_time(&mut self, _to: Member, left: f64) -> Option<f64> {
        let step = self.snapshot.config().node(self.me()).step_time;
        Some(step.map_or(DEFAULT_STEP_SECONDS, |span| span.0.as_secs_f64()))
            .filter(|&step| step <= left)
    }

    fn evict(&mut self, hash: u64) {
        if let Some((key, store)) = self
            .books
            .as_mut()
            .and_then(|books| books.keys.remove(&hash))
            .zip(self.store)
        {
            store.remove(&key);
        }
    }

    fn send(&mut self, _why: Transfer, to: Member, hash: u64, note: Note) {
        let stored = (hash != self.object.hash).then(|| {
            let key = self.books.as_ref().and_then(|books| books.keys.get(&hash));
            key.zip(self.store)
                .map_or(Lookup::Miss, |(key, store)| store.get(key))
        });
        self.transfers.push(OutgoingTransfer {
            to,
            hash,
            note,
            stored,
        });
    }

    fn wake_at(&mut self, time: f64) {
        if let Some(books) = &mut self.books {
            books.wake_at = Some(time);
        }
    }
}
