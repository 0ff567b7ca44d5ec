//! Moves an admitted body from upstream to its readers and into the store.

use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tokio::time::{Instant, sleep_until};

use super::resume::Remainder;
use crate::meta::CacheMeta;
use crate::session::Session;
use crate::store::StoreWriter;
use crate::store::arriving::{ArrivingBody, Pace};
use crate::store::lock::CacheLock;

/// With no more than this to come, a fetch outlives its clients even if it could be resumed.
const NEARLY_DONE_BYTES: u64 = 1 << 20;
/// How long a body of unknown length, which may have no end, outlives its clients.
const BRIEF_AFTERLIFE: Duration = Duration::from_secs(2);

/// The writing end of an arriving body. Dropping it tells the readers that the rest will not come.
pub(super) struct BodyWriter {
    session: Rc<Session>,
    body: Arc<ArrivingBody>,
    meta: CacheMeta,
    store: Option<StoreWriter>,
    /// How much more may be stored.
    budget: u64,
    /// Whether the record is stored only once the whole body is.
    owes_record: bool,
    /// Kept for as long as a newcomer could still read from the start.
    pub(super) lock: Option<CacheLock>,
    /// Since when nobody has been reading.
    abandoned_at: Option<Instant>,
}

impl BodyWriter {
    /// One that stores nothing.
    pub(super) fn new(session: Rc<Session>, body: Arc<ArrivingBody>, meta: CacheMeta) -> Self {
        Self {
            session,
            body,
            meta,
            store: None,
            budget: 0,
            owes_record: false,
            lock: None,
            abandoned_at: None,
        }
    }

    pub(super) fn store_slices(&mut self, store: StoreWriter) {
        let storage = self.session.storage();
        let (capacity, longest) = (storage.capacity, storage.longest_body());
        // One long object must not push out everything else.
        self.budget = match self.meta.len {
            Some(len) if len > longest => u64::from(self.meta.is_resumable) * capacity / 16,
            _ => longest,
        };
        self.store = Some(store);
    }

    pub(super) fn store_whole(&mut self, store: StoreWriter) {
        self.store_slices(store);
        self.owes_record = true;
    }

    pub(super) fn is_storing(&self) -> bool {
        self.budget > 0
    }

    pub(super) async fn run(mut self, source: Remainder) {
        let mut at = self.body.asked.start;
        let is_whole = self.copy(source, &mut at).await.is_some();
        if let Some(store) = self.store.take().filter(|_| self.owes_record && !is_whole) {
            store.abandon(at);
        }
        self.lock = None;
        self.body.end(is_whole);
    }

    async fn copy(&mut self, mut source: Remainder, at: &mut u64) -> Option<()> {
        let (end, slice_len) = (self.body.asked.end, self.meta.slices.len);
        let mut pace = self.pace();
        while *at < end {
            self.body.wait_for_readers(&mut pace).await;
            let next = tokio::select! {
                biased;
                () = self.until_unwanted(end - *at) => return None,
                next = source.next(*at..end) => next.ok()?,
            };
            let Some(mut bytes) = next else {
                (end == u64::MAX).then_some(())?;
                break;
            };
            while !bytes.is_empty() {
                // Sealed only when more follows, so that a body of one slice joins its record.
                if at.is_multiple_of(slice_len) && *at > self.body.asked.start {
                    self.seal(false).await;
                }
                let piece = bytes.split_to(bytes.len().min((slice_len - *at % slice_len) as usize));
                self.body.append(&piece);
                *at += piece.len() as u64;
            }
            // The last bytes are held back, so that a client's next request finds the record.
            if *at < end {
                self.body.reveal();
            }
            if self.budget == 0 && !self.body.has_or_awaits(0) {
                self.lock = None;
            }
        }
        self.finish(*at).await;
        self.body.reveal();
        Some(())
    }

    /// Ends once nobody reads, and the `left` bytes have had their time to reach the store.
    async fn until_unwanted(&mut self, left: u64) {
        let afterlife = match self.meta.len {
            _ if self.budget == 0 => Duration::ZERO,
            None => BRIEF_AFTERLIFE,
            Some(_) if self.meta.is_resumable && left > NEARLY_DONE_BYTES => Duration::ZERO,
            Some(_) => self.session.settings().origin_timeout.0,
        };
        loop {
            if self.body.has_readers() {
                self.abandoned_at = None;
                self.body.readers_changed().await;
                continue;
            }
            let deadline = *self.abandoned_at.get_or_insert_with(Instant::now) + afterlife;
            if deadline <= Instant::now() {
                return;
            }
            tokio::select! {
                () = self.body.readers_changed() => {}
                () = sleep_until(deadline) => {}
            }
        }
    }

    fn pace(&self) -> Pace {
        if self.meta.is_resumable {
            Pace::new(u64::MAX, Some(self.session.settings().client_timeout.0))
        } else {
            Pace::new(self.session.storage().capacity / 16, None)
        }
    }

    async fn seal(&mut self, ends_body: bool) {
        let ((offset, slice), slice_len) = (self.body.seal(), self.meta.slices.len);
        let len = slice.len() as u64;
        let is_whole_slice = offset.is_multiple_of(slice_len) && (len == slice_len || ends_body);
        let Some(store) = self
            .store
            .as_ref()
            .filter(|_| self.budget > 0 && is_whole_slice)
        else {
            return;
        };
        if len <= self.budget && store.put_slice(offset, &slice).await {
            self.budget -= len;
            self.body.note_stored();
        } else {
            (self.budget, self.owes_record) = (0, false);
        }
    }

    async fn finish(&mut self, at: u64) {
        let len = *self.meta.len.get_or_insert(at);
        let whole: Option<Bytes> = if self.meta.is_sliced() {
            self.seal(at == len).await;
            None
        } else {
            Some(self.body.seal().1)
        };
        if let Some(store) = &self.store
            && self.owes_record
            && (self.budget > 0 || whole.is_some())
            && !store.put_record(Some(len), whole).await
        {
            self.session.tell_refused();
        }
        self.lock = None;
    }
}

impl Drop for BodyWriter {
    fn drop(&mut self) {
        self.session.shared().arriving.remove(&self.body);
        self.body.end(false);
    }
}
