//! Answers a GET or a HEAD: from the store, with another client's fetch, or with its own.

pub(crate) mod away;
pub(crate) mod hit_handler;
pub(crate) mod lend;
mod serve;

use std::rc::Rc;
use std::time::Duration;

use cache_node::invalidation::{StorePermit, Verdict};
use cache_store::now_ms;
use http::{Method, StatusCode};

use self::serve::serve;
use crate::admit::Refusal;
use crate::audience::Audience;
use crate::counters::Counter;
use crate::decide::{self, Decision};
use crate::fetch::miss::{Fetched, MissHandler};
use crate::fetch::refill::BodySource;
use crate::fetch::{history, pass};
use crate::meta::CachedResponse;
use crate::response::{Forwarded, Response};
use crate::semantics::tags;
use crate::session::Session;
use crate::store::lock::{Arrival, CacheLock, LockKey, Outcome, Waiter};
use crate::store::{Search, StoredResponse};
use crate::upstream::Failure;

/// How many fetches of others a request waits for, before it makes its own.
const MAX_WAITS: usize = 3;
/// How long a request waits for the fetch of another audience, which may be a private long poll.
const PATIENCE_WITH_OTHERS: Duration = Duration::from_secs(3);
/// How long a request waits for the node to catch up, before it goes on without the store.
const MAX_CATCH_UP: Duration = Duration::from_secs(1);

/// What the store has for a request.
struct Lookup {
    session: Rc<Session>,
    /// The key that was looked up last: the URL's, or a variant's.
    key: Vec<u8>,
    stored: Option<StoredResponse>,
    /// Whether part of the stored body cannot be had.
    is_broken: bool,
}

/// How a wait for another's fetch has ended.
enum Waited {
    Answered(Response),
    /// That fetch was of no use, but another may be.
    InVain {
        is_last: bool,
    },
    /// Only a fetch for the same audience is worth waiting for.
    ForOthers,
}

/// Goes on from a search, if one has begun.
pub(crate) async fn answer(session: Rc<Session>, search: Option<Search>) -> Response {
    let invalidations = session.invalidations();
    let is_current = || invalidations.trust().is_current(now_ms());
    let search = search
        .filter(|search| is_current() && search.before == invalidations.trust().before_look_up());
    let is_current = invalidations.until(MAX_CATCH_UP, is_current).await;
    let mut lookup = Lookup::finish(&session, search).await;
    if let Some(response) = lookup.hit().await {
        return response;
    }
    if session.request.directives.only_if_cached {
        return Response::error(StatusCode::GATEWAY_TIMEOUT, "not-cached");
    }
    // Boxed, so that hits do not pay for the size of this future.
    Box::pin(lookup.miss(is_current)).await
}

impl Lookup {
    async fn finish(session: &Rc<Session>, search: Option<Search>) -> Self {
        let (storage, request) = (session.storage(), &session.request);
        let start = || {
            storage.search(
                session.key.bytes.clone(),
                request.spelling(),
                &request.headers,
            )
        };
        let (key, mut stored) = storage.finish(search.unwrap_or_else(start), request).await;
        if let Some(StoredResponse {
            response, standing, ..
        }) = &mut stored
        {
            *standing =
                decide::standing_of(&response.meta, *standing, session.is_copier(), now_ms());
        }
        Self {
            session: session.clone(),
            key,
            stored,
            is_broken: false,
        }
    }

    /// Looks again if anything may be there. Says whether it has found something else.
    async fn look_again(&mut self) -> bool {
        if self.stored.is_none() && !self.session.storage().contains(&self.key) {
            return false;
        }
        let mut new = Self::finish(&self.session, None).await;
        let is_same = new.response().map(|new| new.meta) == self.response().map(|old| old.meta);
        new.is_broken = self.is_broken && is_same;
        *self = new;
        !is_same
    }

    fn response(&self) -> Option<&CachedResponse> {
        self.stored.as_ref().map(|stored| &stored.response)
    }

    fn source(&self, response: &CachedResponse) -> BodySource {
        BodySource {
            session: self.session.clone(),
            response: response.clone(),
            key: self.key.clone(),
        }
    }

    /// The stored response, if it may be used as it is.
    async fn hit(&mut self) -> Option<Response> {
        let (session, now) = (self.session.clone(), now_ms());
        let StoredResponse {
            response: stored,
            standing,
            ..
        } = self.stored.as_ref()?;
        let (meta, is_failing) = (stored.meta, || history::is_origin_failing(&session));
        let decision = decide::decide(&session.request, stored, *standing, is_failing, now);
        if decision == Decision::Fetch {
            return None;
        }
        let Some(mut response) = serve(self.source(stored), None).await else {
            self.is_broken = true;
            return None;
        };
        response.note = Some(session.tell_hit(meta.len.unwrap_or(0)));
        if decision != Decision::Serve && !session.is_peek {
            tokio::task::spawn_local(refresh(Rc::new(session.for_background()), self.key.clone()));
        }
        if response.source().is_some_and(|source| source.is_fetching) {
            session.count(Counter::Misses);
            return Some(response.forwarded(Forwarded::Partial));
        }
        session.count(Counter::Hits);
        if !meta.freshness.is_fresh(now) {
            session.count(Counter::Stale);
        }
        let response = response.hit(&meta.freshness, now);
        Some(match decision {
            Decision::ServeDespiteError => response.detail("stale-if-error"),
            _ => response,
        })
    }

    /// Until a node `is_current`, a fetch under way may be of what has since been invalidated.
    async fn miss(mut self, is_current: bool) -> Response {
        let session = self.session.clone();
        let (request, audience) = (&session.request, session.request.audience());
        let mut only_for = request.needs_authorization().then_some(audience);
        let (is_reload, mut waits) = (decide::insists_on_origin(&request.directives, 0), 0);
        loop {
            // What is found after this is taken is the only thing that may be stored again with it.
            let permit = session.permit();
            let shares = is_current
                && waits < MAX_WAITS
                && request.method == Method::GET
                && !request.directives.no_store
                && !history::was_unshareable(&session);
            let (lock, waiter) =
                match shares.then(|| acquire(&session, &self.key, only_for, &permit)) {
                    Some(Ok(lock)) => (Some(lock), None),
                    // A reload wants nothing that the origin said before it was asked.
                    Some(Err(waiter)) if is_reload && waiter.has_outcome() => (None, None),
                    Some(Err(waiter)) => (None, Some(waiter)),
                    None => (None, None),
                };
            if self.look_again().await
                && let Some(response) = self.hit().await
            {
                return response;
            }
            let Some(waiter) = waiter else {
                return self.fetch(permit, lock).await;
            };
            match self.wait(waiter, &permit, waits > 0).await {
                Waited::Answered(response) => return response,
                Waited::InVain { is_last } => waits = if is_last { MAX_WAITS } else { waits + 1 },
                Waited::ForOthers => only_for = Some(audience),
            }
            // The fetch may have shown that the URL has variants, which are fetched apart.
            if self.look_again().await
                && let Some(response) = self.hit().await
            {
                return response;
            }
        }
    }

    async fn wait(&self, waiter: Waiter, permit: &StorePermit, has_waited: bool) -> Waited {
        let is_alike = waiter.audience == self.session.request.audience();
        let outcome = if is_alike {
            Ok(waiter.outcome().await)
        } else {
            tokio::time::timeout(PATIENCE_WITH_OTHERS, waiter.outcome()).await
        };
        match outcome {
            Ok(Some(Outcome::Shared(arrival)))
                if let Some(response) = self.share(&arrival).await =>
            {
                Waited::Answered(response)
            }
            Ok(Some(Outcome::Failed(failure))) if is_alike || failure == Failure::Unreachable => {
                Waited::Answered(self.after_failure(failure, permit).await)
            }
            Ok(Some(Outcome::ErrorReplaced))
                if is_alike && let Some(response) = self.stand_in(permit).await =>
            {
                Waited::Answered(response)
            }
            Err(_) | Ok(Some(Outcome::Refused(Refusal::Unshareable))) if !is_alike => {
                Waited::ForOthers
            }
            Ok(Some(Outcome::Refused(Refusal::Unshareable))) => Waited::InVain { is_last: true },
            Ok(Some(Outcome::Refused(_) | Outcome::Failed(_) | Outcome::ErrorReplaced)) => {
                Waited::InVain {
                    is_last: has_waited,
                }
            }
            _ => Waited::InVain { is_last: false },
        }
    }

    /// The response to another's request, if it suits this one.
    async fn share(&self, arrival: &Arrival) -> Option<Response> {
        let (session, arrived) = (&self.session, &arrival.response);
        if !arrival.is_selected_by(&session.request)
            || !decide::may_share(&session.request, arrived, now_ms())
            || self.judge(arrived, arrival.since) != Verdict::Clear
        {
            return None;
        }
        let mut response = serve(self.source(arrived), arrival.body.as_ref()).await?;
        response.note = Some(session.tell_data(&arrived.meta, arrival.note).note);
        session.count(Counter::Misses);
        session.count(Counter::Collapsed);
        Some(response.forwarded(self.reason()).collapsed())
    }

    /// What the purges by tag, and the soft ones, have made of a response since its fetch began.
    fn judge(&self, response: &CachedResponse, since: u64) -> Verdict {
        let bans = self.session.invalidations().bans();
        bans.judge(&self.session.key.bytes, tags::of(&response.headers), since)
    }

    fn miss_handler(&self, permit: StorePermit, lock: Option<CacheLock>) -> MissHandler<'_> {
        MissHandler {
            session: &self.session,
            key: &self.key,
            stored: self.response(),
            is_broken: self.is_broken,
            survives_error: self.survives_error(),
            permit,
            lock,
        }
    }

    async fn fetch(&self, permit: StorePermit, lock: Option<CacheLock>) -> Response {
        self.session.count(Counter::Misses);
        let response = match self.miss_handler(permit.clone(), lock).run().await {
            Ok(Fetched::Cached(fetched)) => {
                let (is_revalidated, key) = (fetched.body.is_none(), fetched.source.key.clone());
                let served = serve(fetched.source, fetched.body.as_ref()).await;
                if served.is_none() && is_revalidated && !self.session.request.is_signed {
                    // Part of its body is lost, which no 304 can mend.
                    self.session.storage().remove(&key);
                }
                served.map(|response| {
                    let response = Response {
                        note: fetched.note,
                        ..response
                    };
                    response
                        .stored(fetched.is_stored)
                        .after(fetched.upstream_status)
                })
            }
            Ok(Fetched::Passed(response)) => Some(response),
            Ok(Fetched::Unfit) => None,
            Err(failure) => return self.after_failure(failure, &permit).await,
        };
        let response = match response {
            Some(response) => response,
            None => pass::relay(&self.session).await,
        };
        response.forwarded(self.reason())
    }

    fn survives_error(&self) -> bool {
        let survives = |stored: &StoredResponse| {
            decide::survives_error(
                &self.session.request,
                &stored.response,
                stored.standing,
                now_ms(),
            ) && self.judge(&stored.response, stored.since) != Verdict::Void
        };
        !self.is_broken && self.stored.as_ref().is_some_and(survives)
    }

    /// The stale response, if it may stand in for a failed fetch.
    async fn stand_in(&self, permit: &StorePermit) -> Option<Response> {
        let stored = (self.response()).filter(|_| self.survives_error() && permit.is_valid())?;
        let response = serve(self.source(stored), None).await?;
        self.session.count(Counter::Stale);
        Some(response.forwarded(self.reason()).detail("stale-if-error"))
    }

    async fn after_failure(&self, failure: Failure, permit: &StorePermit) -> Response {
        let error = || failure.response().forwarded(self.reason());
        self.stand_in(permit).await.unwrap_or_else(error)
    }

    fn reason(&self) -> Forwarded {
        match self.response() {
            Some(_) if self.is_broken => Forwarded::Partial,
            Some(stored) if stored.meta.freshness.is_fresh(now_ms()) => Forwarded::Request,
            Some(_) => Forwarded::Stale,
            None if self.key == self.session.key.bytes => Forwarded::UriMiss,
            None => Forwarded::VaryMiss,
        }
    }
}

fn acquire(
    session: &Session,
    key: &[u8],
    only_for: Option<Audience>,
    permit: &StorePermit,
) -> Result<CacheLock, Waiter> {
    let key = LockKey {
        key: key.to_vec(),
        spelling: session.request.spelling().map(<[u8]>::to_vec),
        next: session.next(),
        only_for,
    };
    session
        .shared()
        .locks
        .acquire(key, session.request.audience(), permit)
}

/// Revalidates what is stored under `key`, unless that is under way or done.
async fn refresh(session: Rc<Session>, key: Vec<u8>) {
    let permit = session.permit();
    let Ok(lock) = acquire(&session, &key, None, &permit) else {
        return;
    };
    let lookup = Lookup::finish(&session, None).await;
    if (lookup.response()).is_some_and(|stored| !stored.meta.freshness.is_fresh(now_ms())) {
        let _ = lookup.miss_handler(permit, Some(lock)).run().await;
    }
}
