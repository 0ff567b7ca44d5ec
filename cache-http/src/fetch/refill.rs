//! Fetches the slices that a stored response lacks.

use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;

use cache_store::now_ms;

use super::body::BodyWriter;
use super::resume;
use crate::admit::{Exchange, admit, displace};
use crate::meta::{CacheMeta, CachedResponse};
use crate::semantics::vary;
use crate::session::Session;
use crate::store::StoreWriter;
use crate::store::arriving::{ArrivingBody, Cursor};

/// The most slices that one look at the index, or one fetch of missing slices, covers.
const MAX_RUN_SLICES: u64 = 4096;

/// One version of a body, and the request that it is read for.
pub(crate) struct BodySource {
    pub(crate) session: Rc<Session>,
    pub(crate) response: CachedResponse,
    /// The key that its record has, if it is stored here.
    pub(crate) key: Vec<u8>,
}

impl BodySource {
    /// Fetches the missing slices that `bytes` starts with, or joins a fetch that brings them.
    /// Says whether the fetch is a new one.
    pub(crate) fn refill(self: &Rc<Self>, bytes: Range<u64>) -> Option<(Cursor, bool)> {
        let (session, CacheMeta { slices, len, .. }) = (&self.session, self.response.meta);
        if !self.response.meta.is_resumable || session.request.directives.only_if_cached {
            return None;
        }
        let start = slices.start_of(bytes.start);
        let is_stored = || {
            let (storage, key) = (session.storage(), &session.key.bytes);
            (storage.first_slice(key, slices, start..start + 1, true)).is_some()
        };
        // First, since a fast fetch moves on while the index is searched.
        if let Some(cursor) = (session.shared().arriving).join(slices, bytes.start, is_stored) {
            return Some((cursor, false));
        }
        let end = bytes.end.min(start + MAX_RUN_SLICES * slices.len);
        let end = end.next_multiple_of(slices.len).min(len?);
        let present = (session.storage()).first_slice(
            &session.key.bytes,
            slices,
            start + slices.len..end,
            true,
        );
        let body = ArrivingBody::new(slices, start..present.unwrap_or(end), false);
        let (cursor, is_new) = session.shared().arriving.join_or_add(bytes.start, &body);
        if is_new {
            let writer = BodyWriter::new(session.clone(), body.clone(), self.response.meta);
            tokio::task::spawn_local(self.clone().fetch(body, writer));
        }
        Some((cursor, is_new))
    }

    /// Other clients may be reading `body`, so nothing goes there that is not admitted.
    async fn fetch(self: Rc<Self>, body: Arc<ArrivingBody>, mut writer: BodyWriter) {
        let (session, known) = (&*self.session, &self.response);
        let (storage, request, permit) = (session.storage(), &session.request, session.permit());
        let (mut part, is_same) =
            match resume::by_validator(session, known, body.asked.clone()).await {
                Ok(part) => (part, true),
                Err(Some(other)) => (*other, false),
                Err(None) => return,
            };
        if is_same {
            part.candidate.response.meta.slices = known.meta.slices;
            part.candidate.response.meta.is_resumable = true;
        }
        let exchange = Exchange {
            request,
            candidate: &part.candidate,
            stored: Some(&known.meta),
            sent_at: part.sent_at,
            is_from_member: part.response.is_from_member,
        };
        let admission = admit(&exchange, session.settings());
        let said = (part.response.status, &part.response.headers);
        let varies_alike = vary::names(said.1) == vary::names(&known.headers);
        match admission {
            Ok(admission) if is_same && varies_alike => {
                if storage.contains(&self.key) {
                    writer.store_slices(StoreWriter::at(
                        storage,
                        admission,
                        permit,
                        &session.key.bytes,
                        &self.key,
                    ));
                }
                writer.run(part.into_remainder()).await;
            }
            // It has changed, so the next request must start afresh.
            Ok(_) => storage.remove(&self.key),
            Err(_) if displace::supersedes(request, said, known, now_ms()) => {
                storage.remove(&self.key);
            }
            Err(_) => {}
        }
    }
}
