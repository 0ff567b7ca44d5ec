//! The content store: Data by name, in the store that the node's threads share.

use std::net::SocketAddr;
use std::sync::Arc;

use cache_node::invalidation::{Invalidations, PurgeCount, Standing, TrustEpoch};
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

    /// Call this before [`Self::find`], for [`Self::is_trusted`].
    #[inline]
    pub(crate) fn before_look_up(&self) -> TrustEpoch {
        (self.core.invalidations())
            .map_or_else(TrustEpoch::default, |all| all.trust().before_look_up())
    }

    /// Whether no purge of what was found can have been missed. Nothing else invalidates Data.
    #[inline]
    pub(crate) fn is_trusted(&self, entry: &Entry, before: TrustEpoch, now_ms: u64) -> bool {
        let standing = |all: &Arc<Invalidations>| all.trust().standing(entry, before, now_ms);
        self.core.invalidations().map(standing) != Some(Standing::Void)
    }

    /// The purges so far.
    pub(crate) fn purges(&self) -> PurgeCount {
        (self.core.invalidations())
            .map_or_else(PurgeCount::default, |all| all.recent_purges().count())
    }

    /// The purges that there had been at this time.
    pub(crate) fn purges_at(&self, time_ms: u64) -> PurgeCount {
        let count = |all: &Arc<Invalidations>| all.recent_purges().count_at(time_ms);
        self.core.invalidations().map(count).unwrap_or_default()
    }

    /// Whether Data of this name may have been purged after `since`.
    pub(crate) fn is_purged_since(&mut self, since: PurgeCount, name: &[u8]) -> bool {
        self.core.invalidations().is_some_and(|all| {
            let (recent, room) = (all.recent_purges(), &mut self.key);
            recent.count() != since
                && recent
                    .unless_purged(since, key_in(room, name), || ())
                    .is_none()
        })
    }

    /// Whether that node has heard of all purges of this name that this one has.
    pub(crate) fn may_copy_from(&mut self, node: SocketAddr, name: &[u8]) -> bool {
        let key = key_in(&mut self.key, name);
        (self.core.invalidations()).is_none_or(|all| all.may_copy_from(node, key))
    }

    /// Stores Data unless it was purged after `since`, and says whether the store took it.
    pub(crate) fn insert(
        &mut self,
        data: &Data<'_>,
        fresh_ms: u64,
        since: PurgeCount,
        now_ms: u64,
    ) -> bool {
        let meta = Meta {
            stored_at: now_ms,
            fresh_until: now_ms.saturating_add(fresh_ms),
            expires_at: u64::MAX,
        };
        let Some((store, all)) = self.core.store().zip(self.core.invalidations()) else {
            return false;
        };
        let key = key_in(&mut self.key, data.name);
        let put = || store.put(key, meta, data.wire).is_ok();
        all.recent_purges().unless_purged(since, key, put) == Some(true)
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
