//! Drives the I/O-free strategy with the real clock, store and cluster.

use std::sync::{Arc, LazyLock};
use std::time::Instant;

use cache_policy::strategy::{Delivery, Host, Member, Next, Note, Step, Strategy, Transfer, View};
use cache_store::{Lookup, Store};
use rustc_hash::FxHashMap;

use crate::{Core, NDN_NAMESPACE, Snapshot};

const DEFAULT_STEP_SECONDS: f64 = 0.001;
static EPOCH: LazyLock<Instant> = LazyLock::new(Instant::now);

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
pub(crate) struct Shipment {
    pub(crate) to: Member,
    pub(crate) hash: u64,
    pub(crate) note: Note,
    /// Found before the strategy could evict it. `None` means the object of the present event.
    pub(crate) stored: Option<Lookup>,
}

/// A strategy that chooses what is evicted, and the store key behind each hash that it knows.
pub(crate) struct Ledger {
    strategy: Strategy,
    books: Books,
}

#[derive(Default)]
struct Books {
    keys: FxHashMap<u64, Box<[u8]>>,
    wake_at: Option<f64>,
}

fn new_strategy(snapshot: &Snapshot) -> Strategy {
    let config = snapshot.config();
    Strategy::new(
        config.strategy,
        &config.params(),
        config.node(snapshot.me()).capacity.0,
    )
}

/// The object's size as the store counts it, so that strategy and store fill up together.
fn charge(snapshot: &Snapshot, object: Object<'_>) -> u64 {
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

impl Ledger {
    /// A ledger that knows what the store holds, unless the strategy needs none.
    pub(crate) fn new(snapshot: &Snapshot, store: &Store) -> Option<Self> {
        let mut ledger = Self {
            strategy: new_strategy(snapshot),
            books: Books::default(),
        };
        if ledger.strategy.is_stateless() {
            return None;
        }
        let mut held = Vec::new();
        store.for_each_key(|key, bytes| held.push((Box::<[u8]>::from(key), bytes as u64)));
        // An HTTP response's variants and slices extend its key after a zero, and are no objects.
        held.retain(|(key, _)| key.starts_with(&[NDN_NAMESPACE]) || !key.contains(&0));
        for (key, bytes) in held {
            let hash = router_common::hash::of_bytes(
                key.get(1..).unwrap_or_default(),
                snapshot.config().seed,
            );
            let object = Object {
                hash,
                store_key: &key,
                bytes,
            };
            ledger.books.keys.insert(hash, key.clone());
            let mut host = LiveHost {
                snapshot,
                store: Some(store),
                object,
                books: Some(&mut ledger.books),
                shipments: &mut Vec::new(),
            };
            ledger
                .strategy
                .found(&mut host, hash, charge(snapshot, object));
        }
        Some(ledger)
    }

    /// Tells the strategy of those `suspects` that the store no longer has.
    pub(crate) fn forget_missing(&mut self, store: &Store, suspects: impl Fn(&[u8]) -> bool) {
        for (hash, _) in self
            .books
            .keys
            .extract_if(|_, key| suspects(key) && !store.contains(key))
        {
            self.strategy.gone(hash);
        }
    }

    pub(crate) fn known_keys(&self) -> usize {
        self.books.keys.len()
    }
}

/// One thread's handle on the node's strategy. Call it in the order that
/// [`cache_policy::strategy`] describes. Evictions reach the store by themselves.
pub struct Cooperation {
    core: Arc<Core>,
    /// Used when the strategy remembers nothing, so that threads share no lock.
    own: Strategy,
    pub(crate) shipments: Vec<Shipment>,
}

impl Cooperation {
    /// A handle for one thread.
    pub fn new(core: Arc<Core>) -> Self {
        Self {
            own: new_strategy(&core.snapshot()),
            core,
            shipments: Vec::new(),
        }
    }

    #[inline]
    fn run<R>(
        &mut self,
        snapshot: &Snapshot,
        object: Object<'_>,
        event: impl FnOnce(&mut Strategy, &mut LiveHost<'_>) -> R,
    ) -> R {
        let mut host = LiveHost {
            snapshot,
            store: self.core.store(),
            object,
            books: None,
            shipments: &mut self.shipments,
        };
        let Some(ledger) = &self.core.ledger else {
            return event(&mut self.own, &mut host);
        };
        let Ledger { strategy, books } = &mut *ledger.lock();
        let now = host.now();
        let is_due = books.wake_at.take_if(|&mut time| time <= now).is_some();
        let mut host = LiveHost {
            books: Some(books),
            ..host
        };
        if is_due {
            strategy.timer(&mut host);
        }
        event(strategy, &mut host)
    }

    /// Runs the strategy's timer if it is due.
    pub(crate) fn tick(&mut self, snapshot: &Snapshot) {
        self.run(
            snapshot,
            Object {
                hash: 0,
                store_key: &[],
                bytes: 0,
            },
            |_, _| (),
        );
    }

    /// A request has arrived.
    #[inline]
    pub fn request(&mut self, snapshot: &Snapshot, object: Object<'_>, note: &mut Note) -> Step {
        self.run(snapshot, object, |strategy, host| {
            strategy.request(host, object.hash, note)
        })
    }

    /// The store had the object. Gives the note to send with it.
    #[inline]
    pub fn hit(&mut self, snapshot: &Snapshot, object: Object<'_>, note: Note) -> Note {
        self.run(snapshot, object, |strategy, host| {
            let is_news = host.remember();
            let reply = strategy.hit(host, object.hash, charge(snapshot, object), note);
            // A timer or another thread may have evicted it since the look-up.
            if is_news && host.forget_if_missing() {
                strategy.gone(object.hash);
            }
            reply
        })
    }

    /// The store did not have the object.
    pub fn miss(&mut self, snapshot: &Snapshot, object: Object<'_>, note: &mut Note) -> Next {
        self.run(snapshot, object, |strategy, host| {
            if host.forget_if_missing() {
                strategy.gone(object.hash);
            }
            strategy.miss(host, object.hash, note)
        })
    }

    /// The object has arrived, with a member's note or from the origin.
    pub fn data(
        &mut self,
        snapshot: &Snapshot,
        object: Object<'_>,
        asked: Note,
        reply: Option<Note>,
    ) -> Delivery {
        self.run(snapshot, object, |strategy, host| {
            let size = charge(snapshot, object);
            let mut delivery = strategy.data(host, object.hash, size, asked, reply);
            // A strategy that keeps no books cannot know of a stale copy, which would stay for good.
            let is_held = |store: &Store| store.contains(object.store_key);
            delivery.store =
                delivery.store || (host.books.is_none() && host.store.is_some_and(is_held));
            if delivery.store {
                host.remember();
            }
            delivery
        })
    }

    /// Another node has sent the object unasked, or handed it over. Says whether to store it.
    pub fn transfer(&mut self, snapshot: &Snapshot, object: Object<'_>, note: Note) -> bool {
        self.run(snapshot, object, |strategy, host| {
            let store = strategy.transfer(host, object.hash, charge(snapshot, object), note);
            if store {
                host.remember();
            }
            store
        })
    }

    /// Has `put` store an object that the strategy took, and says whether that worked. Another
    /// thread may have had the strategy evict it since, and then it must stay out of the store.
    pub(crate) fn put_unless_evicted(&self, hash: u64, put: impl FnOnce() -> bool) -> bool {
        let ledger = self.core.ledger.as_ref().map(|ledger| ledger.lock());
        ledger
            .as_ref()
            .is_none_or(|ledger| ledger.books.keys.contains_key(&hash))
            && put()
    }

    /// The object was to be stored and was not, or has been removed.
    pub fn gone(&mut self, hash: u64) {
        if let Some(ledger) = &self.core.ledger {
            let mut ledger = ledger.lock();
            ledger.books.keys.remove(&hash);
            ledger.strategy.gone(hash);
        }
    }
}

struct LiveHost<'a> {
    snapshot: &'a Snapshot,
    store: Option<&'a Store>,
    object: Object<'a>,
    books: Option<&'a mut Books>,
    shipments: &'a mut Vec<Shipment>,
}

impl LiveHost<'_> {
    /// Enters the object in the books. Says whether they lacked it.
    #[inline]
    fn remember(&mut self) -> bool {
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

    fn forget_if_missing(&mut self) -> bool {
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
        let name = self.object.store_key.strip_prefix(&[NDN_NAMESPACE]);
        name.and_then(|name| self.snapshot.origins.of(name)?.egress)
            .unwrap_or(self.me())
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
        self.shipments.push(Shipment {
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
