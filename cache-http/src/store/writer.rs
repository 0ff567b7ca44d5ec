//! Writes one admitted response to the store, unless its URL is invalidated first.

use std::time::Duration;

use bytes::Bytes;
use cache_node::invalidation::StorePermit;
use cache_store::{Meta, Refused, Store};

use super::record::{self, Record, Variants};
use super::storage::{self, Storage};
use crate::admit::Admission;
use crate::meta::{CacheMeta, CachedResponse};
use crate::request::Request;
use crate::semantics::vary;

/// How long a fetch waits for a disk that is behind, before it goes on without storing.
const DISK_PAUSE: Duration = Duration::from_millis(2);
const DISK_PAUSES: usize = 500;

pub(crate) struct StoreWriter {
    store: Store,
    admission: Admission,
    permit: StorePermit,
    url_key: Vec<u8>,
    /// The key of the response's record.
    key: Vec<u8>,
}

impl StoreWriter {
    /// For slices of the response that is stored under `key`.
    pub(crate) fn at(
        storage: &Storage,
        admission: Admission,
        permit: StorePermit,
        url_key: &[u8],
        key: &[u8],
    ) -> Self {
        Self {
            store: storage.store.clone(),
            admission,
            permit,
            url_key: url_key.to_vec(),
            key: key.to_vec(),
        }
    }

    /// For the response to `request`. The keys on the way to its place are made to lead there.
    pub(crate) async fn open(
        storage: &Storage,
        admission: Admission,
        permit: StorePermit,
        url_key: &[u8],
        request: &Request,
    ) -> Self {
        let mut writer = Self::at(storage, admission, permit, url_key, url_key);
        if let Some(spelling) = request.spelling() {
            let held = storage.get(url_key).await;
            let record = held.as_ref().and_then(|entry| Record::read(entry.as_ref()));
            let id = record.map_or_else(|| writer.put_variants("").id, |record| record.id());
            record::extend_by_spelling(&mut writer.key, id, spelling);
        }
        let response = writer.admission.response();
        let (names, is_success) = (
            vary::names(&response.headers),
            response.meta.status.is_success(),
        );
        let is_held = storage.contains(&writer.key);
        let held = if is_held {
            storage.get(&writer.key).await
        } else {
            None
        };
        // Errors and redirects often lack the `Vary` of the pages whose place they must not take.
        let fits = |own: &str| {
            let has = |name| own.split(',').any(|own| own == name);
            own == names || (!is_success && names.split_terminator(',').all(has))
        };
        let variants = match held.as_ref().and_then(|entry| Record::read(entry.as_ref())) {
            Some(Record::Variants(variants)) if fits(variants.names) => variants,
            _ if names.is_empty() => return writer,
            _ => writer.put_variants(&names),
        };
        variants.extend_key(&mut writer.key, &request.headers);
        writer
    }

    fn put_variants<'a>(&self, names: &'a str) -> Variants<'a> {
        let id = fastrand::u64(..);
        let variants = Variants { id, names };
        // If this is refused, the response is merely out of reach.
        (self.permit).while_valid(|| self.store.put(&self.key, Meta::now(), &variants.to_bytes()));
        variants
    }

    pub(crate) fn key(&self) -> &[u8] {
        &self.key
    }

    /// Stores the record, with the body's length, and the body unless that is in slices. Says
    /// whether that worked.
    pub(crate) async fn put_record(&self, len: Option<u64>, body: Option<Bytes>) -> bool {
        let CachedResponse { meta, headers, .. } = self.admission.response();
        let value = record::response_bytes(&CacheMeta { len, ..*meta }, headers, body.as_deref());
        let times = Meta {
            stored_at: self.permit.issued_at(),
            ..Meta::now()
        };
        self.put(|| self.store.put(&self.key, times, &value)).await
    }

    pub(crate) async fn put_slice(&self, offset: u64, bytes: &[u8]) -> bool {
        let key = record::slice_key(&self.url_key, self.admission.response().meta.slices, offset);
        self.put(|| self.store.put_slice(&self.key, &key, bytes))
            .await
    }

    async fn put(&self, put: impl Fn() -> Result<(), Refused>) -> bool {
        for _ in 0..DISK_PAUSES {
            match self.permit.while_valid(&put) {
                Some(Err(Refused::QueueFull)) => tokio::time::sleep(DISK_PAUSE).await,
                outcome => return matches!(outcome, Some(Ok(()))),
            }
        }
        false
    }

    /// Frees the slices of a body that has broken off after `len` bytes.
    pub(crate) fn abandon(self, len: u64) {
        storage::remove_slices(
            &self.store,
            &self.url_key,
            self.admission.response().meta.slices,
            len,
        );
    }
}
