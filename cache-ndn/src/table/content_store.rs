//! The content store: Data by name, in the store that the node's threads share.

use std::sync::Arc;

use cache_node::{Core, Object, namespace};
use cache_store::{Entry, Lookup, Meta};
use ndn::{Data, Interest};

pub(crate) struct ContentStore {
    core: Arc<Core>,
    /// Room for the store key in hand.
    key: Vec<u8>,
}

fn key_in<'a>(room: &'a mut Vec<u8>, name: &[u8]) -> &'a [u8] {
    room.clear();
    room.push(namespace::NDN);
    room.extend_from_slice(name);
    room
}

impl ContentStore {
    pub(crate) fn new(core: Arc<Core>) -> Self {
        Self {
            core,
            key: Vec::new(),
        }
    }

    /// What the strategy is told of this name. `bytes` is the size of its Data, or 0.
    #[inline]
    pub(crate) fn object(&mut self, name: &[u8], hash: u64, bytes: usize) -> Object<'_> {
        Object {
            hash,
            store_key: key_in(&mut self.key, name),
            bytes: bytes as u64,
        }
    }

    /// Lets the look-ups of these names overlap.
    #[inline]
    pub(crate) fn prefetch<'a>(&self, names: impl Iterator<Item = &'a [u8]>) {
        if let Some(store) = self.core.store() {
            store.prefetch(namespace::NDN, names);
        }
    }

    /// Data with just the Interest's name, or else under it. See [`satisfies`].
    #[inline]
    pub(crate) fn find(&mut self, interest: &Interest<'_>, by_prefix: bool) -> Lookup {
        let key = key_in(&mut self.key, interest.name);
        match self.core.store() {
            Some(store) if by_prefix => store.get_prefix(key, interest.must_be_fresh),
            Some(store) => store.get(key),
            None => Lookup::Miss,
        }
    }

    /// Says whether the store took it.
    pub(crate) fn insert(&mut self, data: &Data<'_>, fresh_ms: u64, now_ms: u64) -> bool {
        let meta = Meta {
            stored_at: now_ms,
            fresh_until: now_ms.saturating_add(fresh_ms),
            expires_at: u64::MAX,
        };
        let key = key_in(&mut self.key, data.name);
        (self.core.store()).is_some_and(|store| store.put(key, meta, data.wire).is_ok())
    }
}

/// Whether what a look-up found is fresh enough for the Interest, and has the digest that it names.
#[inline]
pub(crate) fn satisfies(entry: &Entry, interest: &Interest<'_>, now_ms: u64) -> bool {
    let has_digest = || Data::parse(entry.as_ref()).is_ok_and(|data| interest.matches(&data));
    (fresh_ms(entry, now_ms) > 0 || !interest.must_be_fresh)
        && (interest.digest.is_none() || has_digest())
}

/// What is left of its freshness.
#[inline]
pub(crate) fn fresh_ms(entry: &Entry, now_ms: u64) -> u64 {
    entry.meta().fresh_until.saturating_sub(now_ms)
}

/// Whether the entry is Data, and not another protocol's.
pub(crate) fn is_data(entry: &Entry) -> bool {
    entry.key().starts_with(&[namespace::NDN])
}
