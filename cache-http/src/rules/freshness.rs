//! Whether a response may be stored, and for how long it may be used.

use cluster::HttpSettings;
use http::header::{AUTHORIZATION, DATE, ETAG, EXPIRES, LAST_MODIFIED, SET_COOKIE};
use http::{HeaderMap, HeaderName, StatusCode};

use super::directives::{Directives, MAX_SECONDS};
use super::fields::{Fields, date_ms, has_token, number, split_once};

const MAX_HEURISTIC_MS: u64 = 24 * 3600 * 1000;

/// A response's times, in milliseconds.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Freshness {
    /// When it arrived, since 1970.
    pub(crate) received_at: u64,
    pub(crate) initial_age: u64,
    pub(crate) lifetime: u64,
    pub(crate) while_revalidating: u64,
    pub(crate) if_error: u64,
    pub(crate) never_stale: bool,
}

/// How a stored response may be used for a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Use {
    Now,
    WhileRevalidating,
    AfterValidation,
}

/// A response and the request that brought it.
pub(crate) struct Exchange<'a> {
    pub(crate) request: &'a HeaderMap,
    pub(crate) status: StatusCode,
    pub(crate) response: &'a HeaderMap,
    pub(crate) sent_at: u64,
    pub(crate) received_at: u64,
}

/// The terms on which a response may be stored.
pub(crate) struct Terms {
    pub(crate) freshness: Freshness,
    /// Whether it may go to other clients that were waiting for it.
    pub(crate) is_shareable: bool,
    /// The fields that are for the client that caused the fetch alone.
    pub(crate) personal_fields: Vec<HeaderName>,
}

impl Exchange<'_> {
    /// `None` if it must not be stored, or could never be used.
    pub(crate) fn terms(&self, settings: &HttpSettings) -> Option<Terms> {
        let mut directives = Directives::of_response(self.response);
        let guards_cookie = !settings.share_cookies && self.response.contains_key(SET_COOKIE);
        if !self.may_be_stored(&directives, guards_cookie) {
            return None;
        }
        let lifetime = match self.stated_lifetime(&directives) {
            Some(lifetime) => lifetime,
            None if directives.public || is_cacheable_by_default(self.status) => {
                self.guessed_lifetime(settings)
            }
            None => return None,
        };
        let never_stale = directives.no_cache
            || directives.must_revalidate
            || directives.proxy_revalidate
            || directives.s_maxage.is_some();
        // RFC 5861 is the origin's own leave to serve stale, so only the plain prohibitions void it.
        let stated = |window: Option<u64>| {
            window.filter(|_| {
                !(directives.no_cache || directives.must_revalidate || directives.proxy_revalidate)
            })
        };
        let configured = settings.stale_if_error.filter(|_| !never_stale);
        let apparent_age = self.received_at.saturating_sub(self.date());
        let delay = self.received_at.saturating_sub(self.sent_at);
        let freshness = Freshness {
            received_at: self.received_at,
            // `Date` drops the fraction of its second, which is no sign of age.
            initial_age: (self.stated_age() + delay).max(apparent_age / 1000 * 1000),
            lifetime: if directives.no_cache { 0 } else { lifetime },
            while_revalidating: stated(directives.stale_while_revalidate).unwrap_or(0),
            if_error: stated(directives.stale_if_error)
                .or(configured.map(|span| span.0.as_millis() as u64))
                .unwrap_or(0),
            never_stale,
        };
        let age = freshness.initial_age - delay;
        let is_of_use = age
            < freshness.lifetime + freshness.while_revalidating.max(freshness.if_error)
            || self.response.contains_key(ETAG)
            || self.response.contains_key(LAST_MODIFIED);
        if guards_cookie {
            directives.personal_fields.push(SET_COOKIE);
        }
        is_of_use.then_some(Terms {
            freshness,
            is_shareable: age < freshness.lifetime + freshness.while_revalidating,
            personal_fields: directives.personal_fields,
        })
    }

    fn may_be_stored(&self, directives: &Directives, guards_cookie: bool) -> bool {
        let is_for_all = directives.public || directives.s_maxage.is_some();
        let is_understood = self.status.canonical_reason().is_some();
        // These speak of one request's own fields, which are no part of the key.
        let is_about_request = matches!(self.status.as_u16(), ..200 | 304 | 412 | 416 | 417 | 431);
        let is_forbidden = if directives.must_understand {
            !is_understood
        } else {
            directives.no_store
        };
        let is_personal = directives.private
            || (self.request.contains_key(AUTHORIZATION)
                && !is_for_all
                && !directives.must_revalidate)
            || (guards_cookie && !is_for_all && !directives.targeted);
        !(is_forbidden
            || is_personal
            || is_about_request
            || has_token(self.response, "vary", "*")
            || Directives::of(self.request).no_store)
    }

    fn date(&self) -> u64 {
        date_ms(self.response, DATE).unwrap_or(self.received_at)
    }

    fn stated_lifetime(&self, directives: &Directives) -> Option<u64> {
        let expires = || {
            let applies = !directives.targeted && self.response.contains_key(EXPIRES);
            let time = date_ms(self.response, EXPIRES).unwrap_or(0);
            applies.then(|| time.saturating_sub(self.date()))
        };
        directives.s_maxage.or(directives.max_age).or_else(expires)
    }

    fn guessed_lifetime(&self, settings: &HttpSettings) -> u64 {
        if let Some(span) = settings.default_lifetime {
            return span.0.as_secs().min(MAX_SECONDS) * 1000;
        }
        let modified = date_ms(self.response, LAST_MODIFIED).unwrap_or(u64::MAX);
        (self.date().saturating_sub(modified) / 10).min(MAX_HEURISTIC_MS)
    }

    /// An `Age` that is malformed, or was sent twice, makes the response stale. Lines that a
    /// proxy has joined show by the space after their comma. Any other list gives its first member.
    fn stated_age(&self) -> u64 {
        let mut lines = self.response.lines("age");
        let seconds = match (lines.next(), lines.next()) {
            (None, _) => Some(0),
            (Some(line), None) => match split_once(line, b',') {
                Some((first, rest)) => number(first).filter(|_| !rest.starts_with(b" ")),
                None => number(line),
            },
            _ => None,
        };
        seconds.unwrap_or(MAX_SECONDS).min(MAX_SECONDS) * 1000
    }
}

fn is_cacheable_by_default(status: StatusCode) -> bool {
    matches!(
        status.as_u16(),
        200 | 203 | 204 | 206 | 300 | 301 | 308 | 404 | 405 | 410 | 414 | 501
    )
}

impl Freshness {
    #[inline]
    pub(crate) fn age(&self, now: u64) -> u64 {
        self.initial_age + now.saturating_sub(self.received_at)
    }

    #[inline]
    pub(crate) fn is_fresh(&self, now: u64) -> bool {
        self.age(now) < self.lifetime
    }

    pub(crate) fn use_for(&self, wishes: &Directives, now: u64) -> Use {
        let age = self.age(now);
        let tolerance = wishes.max_stale.filter(|_| !self.never_stale).unwrap_or(0);
        let age_then = age + wishes.min_fresh.unwrap_or(0);
        if wishes.no_cache || wishes.max_age.is_some_and(|most| age >= most) {
            Use::AfterValidation
        } else if age_then < self.lifetime + tolerance {
            Use::Now
        } else if wishes.min_fresh.is_none() && age < self.lifetime + self.while_revalidating {
            Use::WhileRevalidating
        } else {
            Use::AfterValidation
        }
    }

    /// Whether it may stand in for an origin that fails.
    pub(crate) fn survives_error(&self, wishes: &Directives, now: u64) -> bool {
        let asked = wishes.stale_if_error.filter(|_| !self.never_stale);
        self.age(now)
            < self
                .lifetime
                .saturating_add(self.if_error.max(asked.unwrap_or(0)))
    }
}
