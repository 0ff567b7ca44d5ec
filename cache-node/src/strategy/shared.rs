//! A strategy that chooses what is evicted, of which a node's threads must share one.

use cache_policy::strategy::Strategy;
use cache_store::Store;

use super::host::{Books, LiveHost, Object, charge};
use crate::namespace;
use crate::snapshot::Snapshot;

pub(crate) struct SharedStrategy {
    pub(super) strategy: Strategy,
    pub(super) books: Books,
}

pub(super) fn new_strategy(snapshot: &Snapshot) -> Strategy {
    let config = snapshot.config();
    Strategy::new(
        config.strategy,
        &config.params(),
        config.node(snapshot.me()).capacity.0,
    )
}

impl SharedStrategy {
    /// One that knows what the store holds, unless the strategy remembers nothing.
    pub(crate) fn new(snapshot: &Snapshot, store: &Store) -> Option<Self> {
        let mut shared = Self {
            strategy: new_strategy(snapshot),
            books: Books::default(),
        };
        if shared.strategy.is_stateless() {
            return None;
        }
        let mut held = Vec::new();
        store.for_each_key(|key, bytes| held.push((Box::<[u8]>::from(key), bytes as u64)));
        held.retain(|(key, _)| namespace::is_object(key));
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
            shared.books.keys.insert(hash, key.clone());
            let mut host = LiveHost {
                snapshot,
                cluster: snapshot,
                store: Some(store),
                object,
                books: Some(&mut shared.books),
                transfers: &mut Vec::new(),
            };
            shared
                .strategy
                .found(&mut host, hash, charge(snapshot, object));
        }
        Some(shared)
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

    pub(crate) fn forget(&mut self, hash: u64) {
        self.books.keys.remove(&hash);
        self.strategy.gone(hash);
    }

    pub(crate) fn known_keys(&self) -> usize {
        self.books.keys.len()
    }
}
