//! Tells the strategy of each event of a request.

use std::sync::Arc;

use cache_policy::strategy::{Delivery, Host, Next, Note, Step, Strategy};
use cache_store::Store;

use super::host::{ClusterView, LiveHost, Object, OutgoingTransfer, charge};
use super::shared::{SharedStrategy, new_strategy};
use crate::core::Core;

/// How many more keys than twice the store's entries a strategy may know before they are checked.
const SLACK_KEYS: usize = 1024;

/// One thread's handle on the node's strategy. Call it in the order that
/// [`cache_policy::strategy`] describes. Evictions reach the store by themselves.
pub struct StrategyDriver {
    core: Arc<Core>,
    /// Used when the strategy remembers nothing, so that threads share no lock.
    own: Strategy,
    transfers: Vec<OutgoingTransfer>,
}

impl StrategyDriver {
    /// A handle for one thread.
    pub fn new(core: Arc<Core>) -> Self {
        Self {
            own: new_strategy(&core.snapshot()),
            core,
            transfers: Vec::new(),
        }
    }

    #[inline]
    fn run<R>(
        &mut self,
        cluster: &impl ClusterView,
        object: Object<'_>,
        event: impl FnOnce(&mut Strategy, &mut LiveHost<'_>) -> R,
    ) -> R {
        let mut host = LiveHost {
            snapshot: cluster.snapshot(),
            cluster,
            store: self.core.store(),
            object,
            books: None,
            transfers: &mut self.transfers,
        };
        let Some(shared) = &self.core.strategy else {
            return event(&mut self.own, &mut host);
        };
        let SharedStrategy { strategy, books } = &mut *shared.lock();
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

    /// Runs the strategy's timer if it is due, and has it forget what the store has lost.
    pub(crate) fn maintain(&mut self) {
        let core = self.core.clone();
        let Some((shared, store)) = core.strategy.as_ref().zip(core.store()) else {
            return;
        };
        let nothing = Object {
            hash: 0,
            store_key: &[],
            bytes: 0,
        };
        self.run(&*core.snapshot(), nothing, |_, _| ());
        self.transfers.clear();
        // The store can expire or push out entries without the strategy's hearing of it.
        let mut shared = shared.lock();
        if shared.known_keys() > 2 * store.stats().entries as usize + SLACK_KEYS {
            shared.forget_missing(store, |_| true);
        }
    }

    /// What the events so far have asked to be sent to other nodes.
    #[inline]
    pub fn take_transfers(&mut self) -> Vec<OutgoingTransfer> {
        std::mem::take(&mut self.transfers)
    }

    /// A request has arrived.
    #[inline]
    pub fn request(
        &mut self,
        cluster: &impl ClusterView,
        object: Object<'_>,
        note: &mut Note,
    ) -> Step {
        self.run(cluster, object, |strategy, host| {
            strategy.request(host, object.hash, note)
        })
    }

    /// The store had the object. Gives the note to send with it.
    #[inline]
    pub fn hit(&mut self, cluster: &impl ClusterView, object: Object<'_>, note: Note) -> Note {
        self.run(cluster, object, |strategy, host| {
            let is_news = host.remember();
            let reply = strategy.hit(host, object.hash, charge(cluster.snapshot(), object), note);
            // A timer or another thread may have evicted it since the look-up.
            if is_news && host.forget_if_missing() {
                strategy.gone(object.hash);
            }
            reply
        })
    }

    /// The store did not have the object.
    pub fn miss(
        &mut self,
        cluster: &impl ClusterView,
        object: Object<'_>,
        note: &mut Note,
    ) -> Next {
        self.run(cluster, object, |strategy, host| {
            if host.forget_if_missing() {
                strategy.gone(object.hash);
            }
            strategy.miss(host, object.hash, note)
        })
    }

    /// The object has arrived, with a member's note or from the origin.
    pub fn data(
        &mut self,
        cluster: &impl ClusterView,
        object: Object<'_>,
        asked: Note,
        reply: Option<Note>,
    ) -> Delivery {
        self.run(cluster, object, |strategy, host| {
            let size = charge(cluster.snapshot(), object);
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
    pub fn transfer(&mut self, cluster: &impl ClusterView, object: Object<'_>, note: Note) -> bool {
        self.run(cluster, object, |strategy, host| {
            let store =
                strategy.transfer(host, object.hash, charge(cluster.snapshot(), object), note);
            if store {
                host.remember();
            }
            store
        })
    }

    /// Has `put` store an object that the strategy took, and says whether that worked. Another
    /// thread may have had the strategy evict it since, and then it must stay out of the store.
    pub fn put_unless_evicted(&self, hash: u64, put: impl FnOnce() -> bool) -> bool {
        let shared = self.core.strategy.as_ref().map(|shared| shared.lock());
        shared
            .as_ref()
            .is_none_or(|shared| shared.books.keys.contains_key(&hash))
            && put()
    }

    /// The object was to be stored and was not, or has been removed.
    pub fn gone(&mut self, hash: u64) {
        if let Some(shared) = &self.core.strategy {
            shared.lock().forget(hash);
        }
    }
}
