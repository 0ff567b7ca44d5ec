//! Finds and removes responses.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use cache_node::Contents;
use cache_node::invalidation::{Invalidations, Standing, TrustEpoch, Verdict};
use cache_store::{ColdRead, Entry, Lookup, Store, now_ms};
use cluster::RuleSettings;

use super::record::{self, EXTENSION, RawResponse, Record};
use crate::meta::{CachedResponse, Slices};
use crate::request::Request;
use crate::semantics::headers::Fields;

/// The most slices that are removed with their record. Eviction sees to any others.
const MAX_SLICES_REMOVED: usize = 1 << 15;

pub(crate) struct Storage {
    pub(super) store: Store,
    pub(crate) invalidations: Arc<Invalidations>,
    pub(crate) capacity: u64,
}

/// A look-up under way.
pub(crate) struct Search {
    /// The URL's key, extended as far as the look-up has come.
    pub(crate) key: Vec<u8>,
    url_len: usize,
    pub(crate) found: Found,
    pub(crate) before: TrustEpoch,
}

pub(crate) enum Found {
    Response(Entry),
    OnDisk(ColdRead),
    Nothing,
}

/// What a look-up has ended with.
#[derive(Clone)]
pub(crate) struct StoredResponse {
    pub(crate) response: CachedResponse,
    pub(crate) standing: Standing,
    /// When its fetch began.
    pub(crate) since: u64,
}

async fn from_disk(read: ColdRead) -> Option<Entry> {
    let (sender, receiver) = tokio::sync::oneshot::channel();
    read.start(|entry| _ = sender.send(entry));
    receiver.await.ok()?
}

impl Search {
    #[inline]
    pub(crate) fn url_key(&self) -> &[u8] {
        &self.key[..self.url_len]
    }

    /// The response, in the store's own memory, if it has been found. Its freshness is as the rules
    /// and soft purges leave it.
    #[inline]
    pub(crate) fn response(
        &self,
        storage: &Storage,
        rules: &RuleSettings,
        now: u64,
    ) -> Option<(RawResponse<'_>, Standing)> {
        let Found::Response(entry) = &self.found else {
            return None;
        };
        let Record::Response(mut response) = Record::read(entry.as_ref())? else {
            return None;
        };
        let (invalidations, since) = (&storage.invalidations, entry.meta().stored_at);
        let standing = invalidations.trust().standing(entry, self.before, now);
        let verdict = (invalidations.bans()).judge(self.url_key(), response.tags(), since);
        let meta = &mut response.meta;
        (meta.freshness).limit_by_rule(rules.lifetime(meta.status.as_u16()));
        if let Verdict::StaleSince(time) = verdict {
            meta.freshness.make_stale_at(time);
        }
        let is_void = standing == Standing::Void
            || verdict == Verdict::Void
            || (meta.is_private && !rules.share_private);
        (!is_void).then_some((response, standing))
    }
}

impl Storage {
    pub(crate) fn new(store: Store, invalidations: Arc<Invalidations>) -> Self {
        let own = store.clone();
        invalidations.purge_urls_with(move |contents, key| purge(&own, contents, key));
        Self {
            capacity: store.stats().capacity,
            store,
            invalidations,
        }
    }

    /// The longest body that is stored whole.
    pub(crate) fn longest_body(&self) -> u64 {
        self.capacity / 2
    }

    /// Whether a few bodies of this length would push out much else.
    #[inline]
    pub(crate) fn is_bulky(&self, len: u64) -> bool {
        len > self.capacity / 32
    }

    /// How to cut up a new body.
    pub(crate) fn new_slices(&self) -> Slices {
        Slices {
            id: fastrand::u64(..),
            len: self.store.slice_len() as u64,
        }
    }

    /// Looks up a URL's `key`, and goes on to the spelling and the variant that a request selects.
    #[inline]
    pub(crate) fn search(
        &self,
        mut key: Vec<u8>,
        spelling: Option<&[u8]>,
        fields: &(impl Fields + ?Sized),
    ) -> Search {
        let before = self.invalidations.trust().before_look_up();
        let url_len = key.len();
        let found = self.find(&mut key, spelling, fields);
        Search {
            key,
            url_len,
            found,
            before,
        }
    }

    #[inline]
    fn find(
        &self,
        key: &mut Vec<u8>,
        spelling: Option<&[u8]>,
        fields: &(impl Fields + ?Sized),
    ) -> Found {
        match self.store.get(key) {
            Lookup::Hit(entry) => self.follow(entry, key, spelling, fields),
            Lookup::Cold(read) => Found::OnDisk(read),
            Lookup::Miss => Found::Nothing,
        }
    }

    #[inline]
    fn follow(
        &self,
        entry: Entry,
        key: &mut Vec<u8>,
        spelling: Option<&[u8]>,
        fields: &(impl Fields + ?Sized),
    ) -> Found {
        let Some(record) = Record::read(entry.as_ref()) else {
            return Found::Nothing;
        };
        if let Some(spelling) = spelling.filter(|_| !key.contains(&EXTENSION)) {
            let url_len = key.len();
            record::extend_by_spelling(key, record.id(), spelling);
            if !record.is_for_any_spelling() || self.contains(key) {
                return self.find(key, None, fields);
            }
            key.truncate(url_len);
        }
        match record {
            Record::Response(_) => Found::Response(entry),
            Record::Variants(variants) => {
                variants.extend_key(key, fields);
                self.find(key, None, fields)
            }
        }
    }

    /// Ends a search, waiting for the disk if need be. Gives the last key, and a copy of the
    /// response, so that a slow client or origin holds none of the store's memory.
    pub(crate) async fn finish(
        &self,
        mut search: Search,
        request: &Request,
    ) -> (Vec<u8>, Option<StoredResponse>) {
        while let Found::OnDisk(read) = search.found {
            search.found = from_disk(read).await.map_or(Found::Nothing, |entry| {
                self.follow(entry, &mut search.key, request.spelling(), &request.headers)
            });
        }
        let since = match &search.found {
            Found::Response(entry) => entry.meta().stored_at,
            _ => 0,
        };
        let stored = search
            .response(self, &request.rules, now_ms())
            .map(|(response, standing)| StoredResponse {
                response: response.to_owned(),
                standing,
                since,
            });
        (search.key, stored)
    }

    pub(crate) fn contains(&self, key: &[u8]) -> bool {
        self.store.contains(key)
    }

    pub(super) async fn get(&self, key: &[u8]) -> Option<Entry> {
        match self.store.get(key) {
            Lookup::Hit(entry) => Some(entry),
            Lookup::Cold(read) => from_disk(read).await,
            Lookup::Miss => None,
        }
    }

    /// The slice that holds `offset`.
    pub(crate) async fn slice(&self, url_key: &[u8], slices: Slices, offset: u64) -> Option<Entry> {
        self.get(&record::slice_key(url_key, slices, offset)).await
    }

    /// The start of the first slice of `bytes` that is `present`, or else absent.
    pub(crate) fn first_slice(
        &self,
        url_key: &[u8],
        slices: Slices,
        bytes: Range<u64>,
        present: bool,
    ) -> Option<u64> {
        (slices.start_of(bytes.start)..bytes.end)
            .step_by(slices.len as usize)
            .find(|&offset| self.contains(&record::slice_key(url_key, slices, offset)) == present)
    }

    /// Removes a response. Its slices are left to eviction, since clients may be reading them.
    pub(crate) fn remove(&self, key: &[u8]) {
        self.store.remove(key);
    }
}

/// Frees the slices of a body's first `len` bytes, which no record refers to any longer.
pub(super) fn remove_slices(store: &Store, url_key: &[u8], slices: Slices, len: u64) {
    for offset in (0..len)
        .step_by(slices.len as usize)
        .take(MAX_SLICES_REMOVED)
    {
        store.remove(&record::slice_key(url_key, slices, offset));
    }
}

/// Durably removes a URL, and counts its responses. Blocks.
fn purge(store: &Store, contents: &Contents, key: &[u8]) -> io::Result<u64> {
    let held = store.get(key).wait();
    let purged = contents.purge(key, false)?;
    // What hung from it is out of reach now. This frees its room.
    match held.as_ref().and_then(|entry| Record::read(entry.as_ref())) {
        Some(Record::Variants(_)) => contents.purge(&[key, &[EXTENSION]].concat(), true),
        Some(Record::Response(RawResponse { meta, .. })) if meta.is_sliced() => {
            remove_slices(store, key, meta.slices, meta.len.unwrap_or(0));
            Ok(purged)
        }
        _ => Ok(purged),
    }
}
