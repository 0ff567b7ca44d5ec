//! Fetches or revalidates a response, has it admitted, and hands it to those that wait for it.

use std::rc::Rc;
use std::sync::Arc;

use cache_node::invalidation::StorePermit;
use cache_policy::strategy::{Note, OfferKind};
use cache_store::now_ms;
use http::{Method, StatusCode};

use super::body::BodyWriter;
use super::refill::BodySource;
use super::resume::{self, Remainder};
use super::send::{request_with, send};
use super::{copy, history, invalidate};
use crate::admit::{Admission, Candidate, Exchange, Refusal, admit, displace};
use crate::counters::Counter;
use crate::meta::{CacheMeta, CachedResponse, Slices};
use crate::respond;
use crate::response::Response;
use crate::semantics::conditional::{self, CONDITIONS};
use crate::semantics::headers::Headers;
use crate::semantics::range;
use crate::session::Session;
use crate::store::StoreWriter;
use crate::store::arriving::ArrivingBody;
use crate::store::lock::CacheLock;
use crate::upstream::Failure;

const CONNECTIONS_PER_LONG_BODY: u32 = 16;

/// A fetch for a request that the store could not answer.
pub(crate) struct MissHandler<'a> {
    pub(crate) session: &'a Rc<Session>,
    /// The key that was looked up last, and what was found there under `permit`.
    pub(crate) key: &'a [u8],
    pub(crate) stored: Option<&'a CachedResponse>,
    /// Whether the store has lost part of that body, so that a 304 would be of no use.
    pub(crate) is_broken: bool,
    /// Whether the stored response is to be served in place of the origin's error.
    pub(crate) survives_error: bool,
    pub(crate) permit: StorePermit,
    pub(crate) lock: Option<CacheLock>,
}

/// What a fetch has for its own client.
pub(crate) enum Fetched {
    Cached(Box<CachedFetch>),
    /// It is not stored, and is ready to go out.
    Passed(Response),
    /// What came cannot answer the request, which must go upstream as it came.
    Unfit,
}

pub(crate) struct CachedFetch {
    pub(crate) source: BodySource,
    pub(crate) body: Option<Arc<ArrivingBody>>,
    pub(crate) note: Option<Note>,
    pub(crate) upstream_status: StatusCode,
    pub(crate) is_stored: bool,
}

impl MissHandler<'_> {
    pub(crate) async fn run(mut self) -> Result<Fetched, Failure> {
        let session = self.session;
        let (headers, validating) = self.request_fields();
        let is_widened = headers.get("range") != session.request.headers.get("range");
        let sent_at = now_ms();
        let held = (self.stored.filter(|_| !self.is_broken)).map(|old| old.meta.version());
        let request = request_with(session, headers);
        let outcome = send(session, request, self.stored.is_none(), held).await;
        let has_failed = !outcome
            .as_ref()
            .is_ok_and(|response| !is_error(response.status));
        history::note_failure(session, has_failed);
        // An invalidation meanwhile takes the stale response away.
        let is_replaced = has_failed && self.survives_error && self.permit.is_valid();
        let response =
            outcome.inspect_err(|&failure| _ = self.lock.take().map(|lock| lock.fail(failure)))?;
        if is_replaced {
            if let Some(lock) = self.lock.take() {
                lock.replace_error();
            }
            return Err(Failure::Error);
        }
        if invalidate::if_gone(session, &response, self.stored, Some(&mut self.permit)).await {
            self.stored = None;
        }
        let meanwhile = self.stored_meanwhile(response.status).await;
        let (said, now) = ((response.status, &response.headers), now_ms());
        let offer = copy::offer_in(&response).filter(|_| session.is_copier());
        let validating =
            validating || offer.is_some_and(|offer| offer.kind == OfferKind::Confirmed);
        let mut candidate = match self.stored {
            Some(stored) if validating && response.status == StatusCode::NOT_MODIFIED => {
                // It may be one user's page, which only its tag tells from another's.
                if stored.meta.freshness.lifetime == 0
                    && conditional::names_another(&stored.headers, said.1)
                {
                    return Ok(Fetched::Unfit);
                }
                session.count(Counter::Revalidated);
                Some(Candidate::freshened(stored, &response.headers, now))
            }
            _ if session.request.method == Method::HEAD => None,
            _ => Candidate::new(
                said,
                self.stored.or(meanwhile.as_ref()),
                self.new_slices(),
                now,
            ),
        };
        if let Some(offer) = offer {
            candidate = candidate.map(|own| own.into_copy(offer.version, offer.age_fraction));
        }
        let admission = candidate
            .as_ref()
            .map(|candidate| self.offer(candidate, &response, sent_at));
        let admission = admission.unwrap_or(Err(Refusal::OnlyThisTime));
        if self.replaces_fresh(admission.as_ref().ok(), &response) {
            Box::pin(invalidate::copies(
                session,
                &mut self.permit,
                self.lock.as_mut(),
            ))
            .await;
        }
        Ok(match (admission, candidate) {
            (Ok(admission), Some(candidate)) => self.keep(admission, candidate, response).await,
            (outcome, candidate) => {
                self.let_go(outcome.err().unwrap_or(Refusal::OnlyThisTime), &response);
                self.pass_on(response, candidate, is_widened)
            }
        })
    }

    /// Whether the stored response gives way before its time, which its copies cannot know.
    fn replaces_fresh(&self, admission: Option<&Admission>, response: &Response) -> bool {
        let (said, now) = ((response.status, &response.headers), now_ms());
        let gives_way = |old: &CachedResponse| match admission {
            Some(new) => new.response().meta.version() != old.meta.version(),
            None => displace::supersedes(&self.session.request, said, old, now),
        };
        !self.session.is_copier()
            && (self.stored).is_some_and(|old| old.meta.freshness.is_fresh(now) && gives_way(old))
    }

    /// The client's fields, asking for what the store needs in place of what the client does, and
    /// whether they validate the stored response.
    fn request_fields(&self) -> (Headers, bool) {
        let (request, mut headers) = (&self.session.request, self.session.request.headers.clone());
        let validated = self
            .stored
            .filter(|_| !self.is_broken)
            .map(|stored| &stored.headers);
        if request.is_signed {
            let scheme = headers
                .get("authorization")
                .unwrap_or_default()
                .to_ascii_lowercase();
            let signs_nothing = scheme.starts_with(b"basic ") || scheme.starts_with(b"bearer ");
            let may_validate =
                signs_nothing && !CONDITIONS.iter().any(|name| headers.contains(name));
            if may_validate {
                conditional::ask_to_validate(&mut headers, validated);
            }
            return (headers, may_validate && validated.is_some());
        }
        if self.stored.is_none() && history::was_unshareable(self.session) {
            return (headers, false);
        }
        conditional::ask_to_validate(&mut headers, validated);
        if let Some(first) = range::wanted(&headers)
            .first()
            .filter(|_| request.method == Method::GET)
        {
            let slice_len = self.session.storage().new_slices().len;
            headers.set("Range", first.widened(slice_len).to_field());
        } else {
            headers.remove("range");
        }
        (headers, validated.is_some())
    }

    /// Parts that are fetched side by side must join one body, or each would drop the others' slices.
    async fn stored_meanwhile(&self, status: StatusCode) -> Option<CachedResponse> {
        (self.stored.is_none() && status == StatusCode::PARTIAL_CONTENT).then_some(())?;
        let (session, request) = (self.session, &self.session.request);
        let search = (session.storage()).search(
            session.key.bytes.clone(),
            request.spelling(),
            &request.headers,
        );
        Some(session.storage().finish(search, request).await.1?.response)
    }

    /// A signed range cannot be widened to whole slices. Clients cut theirs at round numbers, so the
    /// slices are made to fit those.
    fn new_slices(&self) -> Slices {
        let (request, mut slices) = (&self.session.request, self.session.storage().new_slices());
        if request.is_signed && request.headers.contains("range") {
            slices.len = 1 << slices.len.ilog2();
        }
        slices
    }

    fn offer(
        &self,
        candidate: &Candidate,
        response: &Response,
        sent_at: u64,
    ) -> Result<Admission, Refusal> {
        let exchange = Exchange {
            request: &self.session.request,
            candidate,
            stored: self.stored.map(|stored| &stored.meta),
            sent_at,
            is_from_member: response.is_from_member,
        };
        let admission = admit(&exchange, self.session.settings())?;
        history::note_sharing(self.session, admission.is_shareable());
        if candidate.bytes.is_some() && !self.has_room_for(&candidate.response.meta) {
            self.session.count(Counter::Unstored);
            return Err(Refusal::OnlyThisTime);
        }
        Ok(admission)
    }

    /// A long body takes a megabyte while it arrives, so only so many are taken in at once. Those of
    /// unknown length are counted apart, since they may never end.
    fn has_room_for(&self, meta: &CacheMeta) -> bool {
        let most = self
            .session
            .settings()
            .max_connections
            .div_ceil(CONNECTIONS_PER_LONG_BODY);
        !meta.is_sliced()
            || self.session.shared().arriving.bodies(meta.len.is_some()) < most as usize
    }

    /// Starts an admitted response on its way to the store and to all its readers.
    async fn keep(
        mut self,
        admission: Admission,
        candidate: Candidate,
        response: Response,
    ) -> Fetched {
        let (session, request) = (self.session, &self.session.request);
        let (mut own, is_shareable) = (admission.response().clone(), admission.is_shareable());
        own.headers.append(admission.personal_fields().clone());
        let (meta, delivery) = (own.meta, session.tell_data(&own.meta, response.note));
        let body = (candidate.bytes)
            .map(|bytes| ArrivingBody::new(meta.slices, bytes, response.is_from_member));
        let mut writer = body.clone().map(|body| {
            session.shared().arriving.add(&body);
            BodyWriter::new(session.clone(), body, meta)
        });
        self.lock
            .iter()
            .for_each(|lock| lock.share(&admission, request, body.clone(), response.note));
        let mut key = self.key.to_vec();
        // Any slice that is missing can be fetched, so such a record need not wait for them.
        let waits_for_body = body.is_some() && !(meta.is_resumable && meta.is_sliced());
        let stores = if session.is_copier() {
            meta.is_copy
        } else {
            delivery.store
        };
        if meta.is_copy && body.is_some() {
            session.count(Counter::Copied);
        }
        if stores || body.is_none() {
            let store = StoreWriter::open(
                session.storage(),
                admission,
                self.permit,
                &session.key.bytes,
                request,
            )
            .await;
            store.key().clone_into(&mut key);
            if !waits_for_body && !store.put_record(meta.len, own.body.clone()).await {
                session.tell_refused();
            }
            match &mut writer {
                Some(writer) if waits_for_body => writer.store_whole(store),
                Some(writer) => writer.store_slices(store),
                None => {}
            }
        } else {
            self.stored.inspect(|_| session.storage().remove(self.key));
            key.clear();
        }
        let is_stored = writer.as_ref().is_some_and(BodyWriter::is_storing);
        if let Some((mut writer, body)) = writer.zip(body.as_ref()) {
            writer.lock =
                (self.lock.take()).filter(|_| is_shareable && (waits_for_body || !is_stored));
            let writing = writer.run(Remainder::new(response.body, body.asked.start));
            if body.asked.is_empty() {
                // With no last bytes to hold back, the head waits for the record.
                Box::pin(writing).await;
            } else {
                // It first runs when this task waits, by which time the client is among its readers.
                tokio::task::spawn_local(writing);
            }
        }
        Fetched::Cached(Box::new(CachedFetch {
            source: BodySource {
                session: session.clone(),
                response: own,
                key,
            },
            body,
            note: Some(delivery.note),
            upstream_status: response.status,
            is_stored,
        }))
    }

    /// Lets those that wait go their own ways.
    fn let_go(&mut self, refusal: Refusal, response: &Response) {
        let (session, now) = (self.session, now_ms());
        let said = (response.status, &response.headers);
        let is_superseded = |old| displace::supersedes(&session.request, said, old, now);
        if self.stored.is_some_and(is_superseded) {
            session.storage().remove(self.key);
        }
        if session.is_copier() && response.status.is_success() {
            // What is not kept would only load each node that it passed.
            copy::leave_chain(session.shared(), session.key.hash);
        }
        // A reload says little of what those get that find the stored response stale.
        let is_reload = self
            .stored
            .is_some_and(|old| old.meta.freshness.is_fresh(now));
        if refusal == Refusal::Unshareable && !is_reload {
            history::note_sharing(session, false);
        }
        if let Some(lock) = self.lock.take() {
            lock.refuse(refusal);
        }
    }

    /// Makes the client's response of one that is not stored. Its conditions and its very range may
    /// have been kept from upstream.
    fn pass_on(
        &self,
        response: Response,
        candidate: Option<Candidate>,
        is_widened: bool,
    ) -> Fetched {
        let (session, request, status) = (self.session, &self.session.request, response.status);
        if let Some(Candidate {
            response: own,
            bytes: None,
        }) = candidate
        {
            return Fetched::Cached(Box::new(CachedFetch {
                source: BodySource {
                    session: session.clone(),
                    response: own,
                    key: self.key.to_vec(),
                },
                body: None,
                note: None,
                upstream_status: status,
                is_stored: false,
            }));
        }
        if status.is_success()
            && !request.is_signed
            && conditional::is_not_modified(&request.headers, &response.headers)
        {
            let headers = respond::not_modified(response.headers);
            return Fetched::Passed(
                Response::empty(StatusCode::NOT_MODIFIED, headers).after(status),
            );
        }
        let has_several_ranges = range::wanted(&request.headers).len() > 1;
        match status {
            StatusCode::RANGE_NOT_SATISFIABLE if is_widened && has_several_ranges => Fetched::Unfit,
            StatusCode::PARTIAL_CONTENT if is_widened => {
                let narrowed =
                    candidate.and_then(|candidate| resume::narrow(session, response, candidate));
                narrowed.map_or(Fetched::Unfit, |response| {
                    Fetched::Passed(response.after(status))
                })
            }
            _ => Fetched::Passed(resume::outlasting_member(
                session,
                Response {
                    note: None,
                    ..response
                },
            )),
        }
    }
}

/// The errors that `stale-if-error` covers.
fn is_error(status: StatusCode) -> bool {
    matches!(status.as_u16(), 429 | 500 | 502..=504)
}
