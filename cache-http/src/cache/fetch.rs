//! Fetches or revalidates a response, stores it, and hands it to those that wait for it.

use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;

use cache_policy::strategy::Note;
use cache_store::now_ms;
use http::header::{ACCEPT_RANGES, AGE, CONTENT_LENGTH, CONTENT_RANGE, RANGE};
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode};

use super::fill::Fill;
use super::flight::{Arrival, Lead, Outcome};
use super::lookup::Held;
use super::present::{not_modified, present};
use super::pump::Pump;
use super::reader::Source;
use super::record::{Facts, Slices, Stored};
use super::tickets::Ticket;
use crate::counters::Counter;
use crate::reply::Reply;
use crate::rules::fields::has_token;
use crate::rules::freshness::{Exchange, Freshness, Terms};
use crate::rules::{conditional, range, vary};
use crate::upstream::{self, Failure, content_length};

const CONNECTIONS_PER_FILL: u32 = 16;

pub(crate) struct Fetch<'a> {
    held: &'a Held,
    /// The stored response that a 304 would confirm.
    validating: Option<&'a Stored>,
    lead: Option<Lead>,
    ticket: Rc<Ticket>,
    sent_at: u64,
    /// The fields of the reply that are for this client alone.
    personal: Vec<(HeaderName, HeaderValue)>,
}

impl<'a> Fetch<'a> {
    pub(crate) fn new(held: &'a Held, lead: Option<Lead>) -> Self {
        Self {
            held,
            validating: held.stored.as_ref().filter(|_| !held.is_broken),
            lead,
            ticket: held.ask.ticket().into(),
            sent_at: now_ms(),
            personal: Vec::new(),
        }
    }

    /// The response for the client, or `None` if its request must go upstream as it came.
    pub(crate) async fn run(mut self) -> Result<Option<Reply>, Failure> {
        let ask = &self.held.ask;
        let headers = self.request_fields();
        let is_new_here = self.held.stored.is_none();
        let reply = match upstream::fetch(ask, ask.method.clone(), headers, is_new_here).await {
            Ok(reply) if is_error(reply.status) && self.held.survives_error() => {
                Err(Failure::Error)
            }
            outcome => outcome,
        };
        let reply = reply.inspect_err(|&failure| self.announce(Outcome::Failed(failure)))?;
        let upstream_status = reply.status;
        let reply = match self.validating {
            Some(stored) if reply.status == StatusCode::NOT_MODIFIED => {
                self.freshen(stored, reply).await
            }
            _ => self.receive(reply).await,
        };
        Ok(reply.map(|mut reply| {
            for (name, value) in self.personal {
                reply.headers.append(name, value);
            }
            reply.after(upstream_status)
        }))
    }

    /// The client's fields, asking for what the store needs in place of what the client does.
    fn request_fields(&self) -> HeaderMap {
        let ask = &self.held.ask;
        let mut headers = ask.headers.clone();
        if self.validating.is_some() || !ask.shared().flights.is_unshared(ask.hash) {
            let stored = self.validating.map(|stored| &stored.headers);
            conditional::ask_to_validate(&mut headers, stored);
        }
        match range::wanted(&headers).first() {
            Some(first) if ask.method == Method::GET => {
                let slice_len = ask.storage().new_slices().len;
                headers.insert(RANGE, first.widened(slice_len).to_field())
            }
            _ => headers.remove(RANGE),
        };
        headers
    }

    fn announce(&self, outcome: Outcome) {
        if let Some(lead) = &self.lead {
            lead.announce(outcome);
        }
    }

    fn terms(&self, status: StatusCode, response: &HeaderMap) -> Option<Terms> {
        let ask = &self.held.ask;
        let exchange = Exchange {
            request: &ask.headers,
            status,
            response,
            sent_at: self.sent_at,
            received_at: now_ms(),
        };
        exchange.terms(&ask.site.config.http)
    }

    /// Lets those that wait go their own ways, unless the response is for them too.
    fn settle_sharing(&mut self, terms: Option<&Terms>) {
        let (ask, is_shareable) = (
            &self.held.ask,
            terms.is_some_and(|terms| terms.is_shareable),
        );
        ask.shared().flights.note_sharing(ask.hash, is_shareable);
        if !is_shareable {
            self.announce(Outcome::Personal);
            self.lead = None;
        }
    }

    /// Takes out of `headers` what is not to be stored.
    fn for_storing(&mut self, mut headers: HeaderMap, terms: Option<&Terms>) -> HeaderMap {
        for name in terms.iter().flat_map(|terms| &terms.personal_fields) {
            let values = headers.get_all(name).into_iter();
            let fields = values.map(|value| (name.clone(), value.clone()));
            self.personal.extend(fields);
            headers.remove(name);
        }
        headers.remove(AGE);
        headers.remove(CONTENT_LENGTH);
        headers
    }

    /// Removes the stored response. Its slices are left to eviction, since clients may be reading them.
    fn drop_old(&self) {
        if self.held.stored.is_some() {
            self.held.ask.storage().remove(&self.held.key);
        }
    }

    async fn freshen(&mut self, old: &Stored, reply: Reply) -> Option<Reply> {
        let ask = &self.held.ask;
        ask.count(Counter::Revalidated);
        let headers = conditional::freshened(&old.headers, reply.headers);
        let terms = self.terms(old.facts.status, &headers);
        self.settle_sharing(terms.as_ref());
        let stored = Stored {
            facts: Facts {
                freshness: freshness_of(terms.as_ref()),
                ..old.facts
            },
            headers: self.for_storing(headers, terms.as_ref()),
            body: old.body.clone(),
        };
        let note = ask.tell_data(&stored.facts, reply.note).note;
        let mut key = self.held.key.clone();
        if terms.is_some() {
            key = ask
                .storage()
                .place_for(&ask.key, &ask.headers, &stored.headers)
                .await;
            ask.publish(&key, &stored, &self.ticket).await;
        } else if !ask.wishes.no_store {
            ask.storage().remove(&key);
        }
        self.share(&stored, None, reply.note);
        self.lead = None;
        let source = Source {
            ask: ask.clone(),
            stored,
            key,
        };
        let Some(presented) = present(source, None).await else {
            // Part of its body is lost, which no 304 can mend.
            ask.storage().remove(&self.held.key);
            return None;
        };
        Some(Reply {
            note: Some(note),
            ..presented.reply
        })
    }

    fn share(&self, stored: &Stored, fill: Option<&Arc<Fill>>, note: Option<Note>) {
        self.announce(Outcome::Shared(Arc::new(Arrival {
            selection: vary::selection(&vary::names(&stored.headers), &self.held.ask.headers),
            stored: stored.clone(),
            fill: fill.cloned(),
            note,
        })));
    }

    async fn receive(&mut self, mut reply: Reply) -> Option<Reply> {
        let ask = &self.held.ask;
        if ask.method == Method::HEAD {
            let is_same = |old: &Stored| conditional::is_same_version(&old.headers, &reply.headers);
            if reply.status == StatusCode::OK && !self.validating.is_some_and(is_same) {
                self.drop_old();
            }
            return Some(self.as_it_is(reply));
        }
        let is_partial = reply.status == StatusCode::PARTIAL_CONTENT;
        let Some((bytes, len)) = extent(&reply) else {
            self.settle_sharing(None);
            return None;
        };
        let offers_ranges =
            reply.status == StatusCode::OK && has_token(&reply.headers, "accept-ranges", "bytes");
        let is_resumable = (is_partial || offers_ranges)
            && len.is_some()
            && conditional::strong_validator(&reply.headers).is_some();
        let mut facts = Facts {
            status: if is_partial {
                StatusCode::OK
            } else {
                reply.status
            },
            freshness: Freshness::default(),
            len,
            slices: self.slices_for(&reply.headers, len),
            is_resumable,
        };
        let is_whole = bytes == (0..len.unwrap_or(u64::MAX));
        let is_sparse = is_resumable && facts.is_sliced();
        let terms = self
            .terms(reply.status, &reply.headers)
            .filter(|_| (is_whole || is_sparse) && self.has_room_for(&facts));
        self.settle_sharing(terms.as_ref());
        if terms.is_some() || matches!(reply.status.as_u16(), 200..400 | 404 | 410) {
            self.drop_old();
        }
        if terms.is_none() && !is_partial {
            return Some(self.as_it_is(reply));
        }
        facts.freshness = freshness_of(terms.as_ref());
        if is_partial {
            reply.headers.remove(CONTENT_RANGE);
        }
        if facts.status == StatusCode::OK && len.is_some() {
            reply
                .headers
                .insert(ACCEPT_RANGES, HeaderValue::from_static("bytes"));
        }
        let stored = Stored {
            facts,
            headers: self.for_storing(std::mem::take(&mut reply.headers), terms.as_ref()),
            body: None,
        };
        self.stream(stored, reply, bytes, terms.is_some()).await
    }

    /// A long body takes a megabyte while it arrives, so only so many are taken in at once.
    fn has_room_for(&self, facts: &Facts) -> bool {
        let ask = &self.held.ask;
        let most = ask
            .site
            .config
            .http
            .max_connections
            .div_ceil(CONNECTIONS_PER_FILL);
        let has_room = !facts.is_sliced() || ask.shared().fills.bodies() < most as usize;
        if !has_room {
            ask.count(Counter::Unstored);
        }
        has_room
    }

    /// Starts the body on its way to the store and to all its readers.
    async fn stream(
        &mut self,
        stored: Stored,
        reply: Reply,
        bytes: Range<u64>,
        is_storable: bool,
    ) -> Option<Reply> {
        let (ask, facts) = (&self.held.ask, stored.facts);
        let delivery = is_storable.then(|| ask.tell_data(&facts, reply.note));
        let mut key = None;
        if delivery.is_some_and(|delivery| delivery.store) {
            key = Some(
                ask.storage()
                    .place_for(&ask.key, &ask.headers, &stored.headers)
                    .await,
            );
        }
        let fill = Fill::new(facts.slices, bytes);
        let ticket = self.ticket.clone();
        let mut pump = Pump::new(ask.clone(), fill.clone(), facts, key.clone(), ticket);
        ask.shared().fills.add(&fill);
        self.share(&stored, Some(&fill), reply.note);
        let lead = self.lead.take();
        match &key {
            // Any slice that is missing can be fetched, so the record need not wait for them.
            Some(key) if facts.is_resumable && facts.is_sliced() => {
                ask.publish(key, &stored, &self.ticket).await;
            }
            _ => (pump.record, pump.lead) = (key.as_ref().map(|_| stored.clone()), lead),
        }
        let is_stored = pump.is_storing();
        let source = Source {
            ask: ask.clone(),
            stored,
            key: key.unwrap_or_default(),
        };
        // The pump first runs when this task waits, by which time the client is among its readers.
        tokio::task::spawn_local(pump.run(reply.body, 0));
        let presented = present(source, Some(&fill)).await?.reply;
        let note = delivery.map(|delivery| delivery.note);
        Some(Reply { note, ..presented }.stored(is_stored))
    }

    /// The slices of the stored version if this is the same, so that none is fetched twice.
    fn slices_for(&self, headers: &HeaderMap, len: Option<u64>) -> Slices {
        let same = self.held.stored.as_ref().filter(|old| {
            old.facts.len == len && conditional::is_same_version(&old.headers, headers)
        });
        same.map_or_else(
            || self.held.ask.storage().new_slices(),
            |old| old.facts.slices,
        )
    }

    /// A reply that is not stored. The client's conditions may have been kept from upstream.
    fn as_it_is(&self, reply: Reply) -> Reply {
        let request = &self.held.ask.headers;
        if reply.status.is_success() && conditional::is_not_modified(request, &reply.headers) {
            return not_modified(reply.headers);
        }
        reply
    }
}

/// The errors that `stale-if-error` covers.
fn is_error(status: StatusCode) -> bool {
    matches!(status.as_u16(), 500 | 502..=504)
}

fn freshness_of(terms: Option<&Terms>) -> Freshness {
    let for_one_use = || Freshness {
        received_at: now_ms(),
        ..Freshness::default()
    };
    terms.map_or_else(for_one_use, |terms| terms.freshness)
}

/// The bytes that a reply holds, and the length of the whole. `None` if it contradicts itself.
fn extent(reply: &Reply) -> Option<(Range<u64>, Option<u64>)> {
    let len = content_length(&reply.headers);
    match reply.status {
        StatusCode::NO_CONTENT => Some((0..0, Some(0))),
        StatusCode::PARTIAL_CONTENT => {
            let (bytes, whole) = range::delivered(&reply.headers)?;
            let agrees = len.is_none_or(|len| len == bytes.end - bytes.start);
            agrees.then_some((bytes, Some(whole)))
        }
        _ => Some((0..len.unwrap_or(u64::MAX), len)),
    }
}
