//! Answers a GET or a HEAD: from the store, with another client's fetch, or with its own.

use std::rc::Rc;

use cache_store::now_ms;
use http::{Method, StatusCode};

use super::fetch::Fetch;
use super::flight::{Arrival, Lead, Outcome, Role};
use super::present::{Presented, present};
use super::reader::Source;
use super::record::Stored;
use super::storage::Found;
use crate::ask::Ask;
use crate::counters::Counter;
use crate::reply::{Forwarded, Reply};
use crate::rules::freshness::Use;
use crate::rules::vary;
use crate::upstream::{self, Failure};

/// How many fetches of others a request waits for, before it makes its own.
const MAX_WAITS: usize = 3;

/// What the store has for a request.
pub(crate) struct Held {
    pub(crate) ask: Rc<Ask>,
    /// The key that was looked up last: the URL's, or a variant's.
    pub(crate) key: Vec<u8>,
    pub(crate) stored: Option<Stored>,
    /// Whether the store has lost part of the body, so that a 304 would be of no use.
    pub(crate) is_broken: bool,
}

/// Goes on from a look-up of `key` that has begun.
pub(crate) async fn answer(ask: Rc<Ask>, mut key: Vec<u8>, found: Found) -> Reply {
    let stored = ask.storage().settle(found, &mut key, &ask.headers).await;
    let mut held = Held {
        ask: ask.clone(),
        key,
        stored,
        is_broken: false,
    };
    let mut lead = None;
    for _ in 0..MAX_WAITS {
        if let Some(reply) = held.hit().await {
            return reply;
        }
        if ask.wishes.only_if_cached {
            return Reply::error(StatusCode::GATEWAY_TIMEOUT, "not-cached");
        }
        if ask.method == Method::HEAD || ask.shared().flights.is_unshared(ask.hash) {
            break;
        }
        match held.join() {
            // Another fetch has ended since the look-up.
            Role::Lead(_) if held.stored.is_none() && ask.storage().contains(&held.key) => {}
            Role::Lead(won) => {
                lead = Some(won);
                break;
            }
            Role::Follow(mut flight) => {
                let outcome = flight.wait_for(Option::is_some).await;
                match outcome.ok().and_then(|outcome| outcome.clone()) {
                    Some(Outcome::Personal) => break,
                    Some(Outcome::Failed(failure)) => return held.after_failure(failure).await,
                    Some(Outcome::Shared(arrival)) => {
                        if let Some(reply) = held.share(&arrival).await {
                            return reply;
                        }
                    }
                    None => {}
                }
            }
        }
        held.look_again().await;
    }
    held.fetch(lead).await
}

impl Held {
    fn join(&self) -> Role {
        let ask = &self.ask;
        ask.shared()
            .flights
            .join(&self.key, ask.next(), ask.ticket())
    }

    async fn look_again(&mut self) {
        let (storage, request) = (self.ask.storage(), &self.ask.headers);
        self.key.clone_from(&self.ask.key);
        let found = storage.find(&mut self.key, request);
        self.stored = storage.settle(found, &mut self.key, request).await;
        self.is_broken = false;
    }

    async fn present(&self) -> Option<Presented> {
        let source = Source {
            ask: self.ask.clone(),
            stored: self.stored.clone()?,
            key: self.key.clone(),
        };
        present(source, None).await
    }

    /// The stored response, if it may be used as it is.
    async fn hit(&mut self) -> Option<Reply> {
        let (facts, now) = (self.stored.as_ref()?.facts, now_ms());
        let usable = facts.freshness.use_for(&self.ask.wishes, now);
        if usable == Use::AfterValidation {
            return None;
        }
        let Some(Presented {
            mut reply,
            is_fetching,
        }) = self.present().await
        else {
            self.is_broken = true;
            return None;
        };
        reply.note = Some(self.ask.tell_hit(facts.len.unwrap_or(0)));
        if usable == Use::WhileRevalidating {
            self.refresh();
        }
        if is_fetching {
            self.ask.count(Counter::Misses);
            return Some(reply.forwarded(Forwarded::Partial));
        }
        self.ask.count(Counter::Hits);
        if !facts.freshness.is_fresh(now) {
            self.ask.count(Counter::Stale);
        }
        Some(reply.hit(&facts.freshness, now))
    }

    /// Revalidates in the background, unless that is under way.
    fn refresh(&self) {
        let held = Self {
            ask: Rc::new(self.ask.for_background()),
            key: self.key.clone(),
            stored: self.stored.clone(),
            is_broken: false,
        };
        if !self.ask.is_peek
            && let Role::Lead(lead) = held.join()
        {
            tokio::task::spawn_local(async move { Fetch::new(&held, Some(lead)).run().await });
        }
    }

    /// The response to another's request, if it suits this one.
    async fn share(&self, arrival: &Arrival) -> Option<Reply> {
        let (ask, stored) = (&self.ask, &arrival.stored);
        let freshness = stored.facts.freshness;
        let held_for = now_ms().saturating_sub(freshness.received_at);
        if held_for >= freshness.lifetime + freshness.while_revalidating
            || vary::selection(&vary::names(&stored.headers), &ask.headers) != arrival.selection
        {
            return None;
        }
        let source = Source {
            ask: ask.clone(),
            stored: stored.clone(),
            key: self.key.clone(),
        };
        let mut reply = present(source, arrival.fill.as_ref()).await?.reply;
        reply.note = Some(ask.tell_data(&stored.facts, arrival.note).note);
        ask.count(Counter::Misses);
        ask.count(Counter::Collapsed);
        Some(reply.forwarded(self.reason()).collapsed())
    }

    async fn fetch(&self, lead: Option<Lead>) -> Reply {
        self.ask.count(Counter::Misses);
        // Boxed, so that hits do not pay for the size of this future.
        let reply = match Box::pin(Fetch::new(self, lead).run()).await {
            Ok(Some(reply)) => reply,
            Ok(None) => Box::pin(upstream::pass(&self.ask)).await,
            Err(failure) => return self.after_failure(failure).await,
        };
        reply.forwarded(self.reason())
    }

    /// Whether the stored response may stand in for an origin that fails.
    pub(crate) fn survives_error(&self) -> bool {
        let survives = |stored: &Stored| {
            let freshness = stored.facts.freshness;
            freshness.survives_error(&self.ask.wishes, now_ms())
        };
        !self.is_broken && self.stored.as_ref().is_some_and(survives)
    }

    async fn after_failure(&self, failure: Failure) -> Reply {
        if self.survives_error()
            && let Some(Presented { reply, .. }) = self.present().await
        {
            self.ask.count(Counter::Stale);
            return reply.forwarded(self.reason()).detail("stale-if-error");
        }
        failure.reply().forwarded(self.reason())
    }

    fn reason(&self) -> Forwarded {
        match &self.stored {
            Some(_) if self.is_broken => Forwarded::Partial,
            Some(stored) if stored.facts.freshness.is_fresh(now_ms()) => Forwarded::Request,
            Some(_) => Forwarded::Stale,
            None if self.key == self.ask.key => Forwarded::UriMiss,
            None => Forwarded::VaryMiss,
        }
    }
}
