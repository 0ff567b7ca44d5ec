//! Finds, stores and removes responses.

use std::ops::Range;
use std::time::Duration;

use cache_store::{ColdRead, Entry, Lookup, Meta, Refused, Store};
use http::HeaderMap;

use super::record::{Record, Slices, Stored, Variants};
use super::tickets::{Ticket, Tickets};
use crate::rules::fields::Fields;
use crate::rules::vary;

/// How long a fetch waits for a disk that is behind, before it goes on without storing.
const DISK_PAUSE: Duration = Duration::from_millis(2);
const DISK_PAUSES: usize = 500;
/// The most slices that are removed with their record. Eviction sees to any others.
const MAX_SLICES_REMOVED: usize = 1 << 15;

pub(crate) struct Storage {
    store: Store,
    pub(crate) capacity: u64,
    pub(crate) tickets: Tickets,
}

/// How far a look-up has come.
pub(crate) enum Found {
    Response(Entry),
    OnDisk(ColdRead),
    Nothing,
}

async fn from_disk(read: ColdRead) -> Option<Entry> {
    let (sender, receiver) = tokio::sync::oneshot::channel();
    read.start(|entry| _ = sender.send(entry));
    receiver.await.ok()?
}

async fn patiently(mut put: impl FnMut() -> Result<(), Refused>) -> bool {
    for _ in 0..DISK_PAUSES {
        match put() {
            Err(Refused::QueueFull) => tokio::time::sleep(DISK_PAUSE).await,
            outcome => return outcome.is_ok(),
        }
    }
    false
}

impl Storage {
    pub(crate) fn new(store: Store) -> Self {
        Self {
            capacity: store.stats().capacity,
            store,
            tickets: Tickets::default(),
        }
    }

    /// How to cut up a new body.
    pub(crate) fn new_slices(&self) -> Slices {
        Slices {
            id: fastrand::u64(..),
            len: self.store.slice_len() as u64,
        }
    }

    /// Looks up a URL's `key`, and extends it if the URL has variants.
    #[inline]
    pub(crate) fn find(&self, key: &mut Vec<u8>, request: &(impl Fields + ?Sized)) -> Found {
        match self.store.get(key) {
            Lookup::Hit(entry) => self.follow(entry, key, request),
            Lookup::Cold(read) => Found::OnDisk(read),
            Lookup::Miss => Found::Nothing,
        }
    }

    #[inline]
    fn follow(&self, entry: Entry, key: &mut Vec<u8>, request: &(impl Fields + ?Sized)) -> Found {
        match Record::read(entry.as_ref()) {
            Some(Record::Response(_)) => Found::Response(entry),
            Some(Record::Variants(variants)) => {
                variants.extend_key(key, request);
                self.find(key, request)
            }
            None => Found::Nothing,
        }
    }

    /// Ends a look-up, waiting for the disk if need be.
    pub(crate) async fn settle(
        &self,
        mut found: Found,
        key: &mut Vec<u8>,
        request: &HeaderMap,
    ) -> Option<Stored> {
        loop {
            match found {
                Found::OnDisk(read) => found = self.follow(from_disk(read).await?, key, request),
                Found::Nothing => return None,
                Found::Response(entry) => {
                    return match Record::read(entry.as_ref())? {
                        Record::Response(response) => Some(response.to_owned()),
                        Record::Variants(_) => None,
                    };
                }
            }
        }
    }

    pub(crate) fn contains(&self, key: &[u8]) -> bool {
        self.store.contains(key)
    }

    pub(crate) async fn get(&self, key: &[u8]) -> Option<Entry> {
        match self.store.get(key) {
            Lookup::Hit(entry) => Some(entry),
            Lookup::Cold(read) => from_disk(read).await,
            Lookup::Miss => None,
        }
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
            .find(|&offset| self.contains(&slices.key(url_key, offset)) == present)
    }

    /// The key for a response to `request`. If it varies, the URL's key is made to say so.
    pub(crate) async fn place_for(
        &self,
        url_key: &[u8],
        request: &HeaderMap,
        response: &HeaderMap,
    ) -> Vec<u8> {
        let (mut key, names) = (url_key.to_vec(), &vary::names(response));
        if names.is_empty() {
            return key;
        }
        let held = self.get(url_key).await;
        let variants = match held.as_ref().and_then(|entry| Record::read(entry.as_ref())) {
            Some(Record::Variants(variants)) if variants.names == names => variants,
            _ => {
                let id = fastrand::u64(..);
                let variants = Variants { id, names };
                // If this is refused, the variant is merely out of reach.
                let _ = self.store.put(url_key, Meta::now(), &variants.to_bytes());
                variants
            }
        };
        variants.extend_key(&mut key, request);
        key
    }

    /// Stores a response, and says whether that worked.
    pub(crate) async fn publish(&self, key: &[u8], stored: &Stored, ticket: &Ticket) -> bool {
        let value = stored.to_bytes();
        let put = || self.store.put(key, Meta::now(), &value);
        let is_stored = ticket.is_valid() && patiently(put).await;
        // A removal may have come between the check and the put.
        is_stored && (ticket.is_valid() || !self.store.remove(key))
    }

    pub(crate) async fn put_slice(&self, whole: &[u8], key: &[u8], bytes: &[u8]) -> bool {
        patiently(|| self.store.put_slice(whole, key, bytes)).await
    }

    pub(crate) fn remove(&self, key: &[u8]) {
        self.store.remove(key);
    }

    /// Frees the slices of `bytes`, which no record refers to any longer.
    pub(crate) fn remove_slices(&self, url_key: &[u8], slices: Slices, bytes: Range<u64>) {
        for offset in bytes.step_by(slices.len as usize).take(MAX_SLICES_REMOVED) {
            self.remove(&slices.key(url_key, offset));
        }
    }
}
