//! The one gate into the store, for a first fetch, a 304, a missing slice and a member's copy alike.
//! These are pure functions.

mod describe;
pub(crate) mod displace;
#[cfg(test)]
mod tests;

use std::time::Duration;

use cluster::{HttpSettings, is_about_one_request};
use http::StatusCode;

pub(crate) use self::describe::Candidate;
use crate::meta::{CacheMeta, CachedResponse, SHAPE_FIELD};
use crate::request::Request;
use crate::semantics::date::date_ms;
use crate::semantics::directives::Directives;
use crate::semantics::fields::{has_token, is_live_stream};
use crate::semantics::freshness::{Freshness, millis, stated_age, stated_lifetime};
use crate::semantics::headers::{Headers, is_named};
use crate::semantics::vary;

const MAX_GUESS_MS: u64 = 24 * 3600 * 1000;
/// What is missing or has moved may be back soon.
const MAX_GUESS_UNLESS_SUCCESSFUL_MS: u64 = 60 * 1000;

/// Leave to store a response and to give it to other clients. Only [`admit`] makes one, and the
/// store's writer writes no other response than the one in it.
pub(crate) struct Admission {
    response: CachedResponse,
    personal_fields: Headers,
    is_shareable: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Refusal {
    /// The origin's responses to such requests are not for others.
    Unshareable,
    /// The cause lies in this request or this failure, and says nothing of the next.
    OnlyThisTime,
}

/// A response and what led to it.
pub(crate) struct Exchange<'a> {
    pub(crate) request: &'a Request,
    pub(crate) candidate: &'a Candidate,
    /// What it would replace.
    pub(crate) stored: Option<&'a CacheMeta>,
    pub(crate) sent_at: u64,
    pub(crate) is_from_member: bool,
}

impl Admission {
    /// The response as others may see it.
    pub(crate) fn response(&self) -> &CachedResponse {
        &self.response
    }

    /// The fields that are for the client that caused the fetch alone.
    pub(crate) fn personal_fields(&self) -> &Headers {
        &self.personal_fields
    }

    /// Whether it may go, without validation, to other clients that were waiting for it.
    pub(crate) fn is_shareable(&self) -> bool {
        self.is_shareable
    }
}

pub(crate) fn admit(
    exchange: &Exchange<'_>,
    settings: &HttpSettings,
) -> Result<Admission, Refusal> {
    let CachedResponse { meta, headers, .. } = &exchange.candidate.response;
    if exchange.is_about_one_request() || exchange.would_displace_success() {
        return Err(Refusal::OnlyThisTime);
    }
    let directives = Directives::of_response(headers);
    let guards_cookie = !settings.share_cookies && headers.contains("set-cookie");
    let is_private = exchange.is_private(&directives);
    let is_forbidden = (is_private && !exchange.request.rules.share_private)
        || exchange.is_unshareable(&directives, guards_cookie);
    let terms = (!is_forbidden).then(|| exchange.freshness(&directives, settings));
    let Some((freshness, is_shareable)) = terms.flatten() else {
        return Err(if is_error(meta.status) {
            Refusal::OnlyThisTime
        } else {
            Refusal::Unshareable
        });
    };
    let mut response = exchange.candidate.response.clone();
    response.meta.freshness = freshness;
    response.meta.is_private = is_private;
    response.headers.remove("age");
    if meta.status == StatusCode::OK && meta.len.is_some() {
        response.headers.set("Accept-Ranges", "bytes");
    }
    if meta.may_blame_request() {
        response.headers.set(SHAPE_FIELD, exchange.request.shape());
    }
    let personal_fields = response.headers.extract(|own| {
        (guards_cookie && is_named(own, "set-cookie"))
            // It tells of this fetch, and would have each hit on the copy look relayed.
            || (meta.is_copy && is_named(own, "cache-status"))
            || (directives.personal_fields.iter()).any(|name| is_named(own, name.as_str()))
    });
    // Without `Vary`, nothing would keep its variants apart.
    if personal_fields.contains("vary") {
        return Err(Refusal::Unshareable);
    }
    Ok(Admission {
        response,
        personal_fields,
        is_shareable,
    })
}

impl Exchange<'_> {
    fn status(&self) -> StatusCode {
        self.candidate.response.meta.status
    }

    fn headers(&self) -> &Headers {
        &self.candidate.response.headers
    }

    fn received_at(&self) -> u64 {
        self.candidate.response.meta.freshness.received_at
    }

    /// Whether it follows from something in the request that is no part of the key.
    fn is_about_one_request(&self) -> bool {
        let request = self.request;
        is_about_one_request(self.status().as_u16())
            || request.may_fail_apart(self.status(), self.headers())
            || request.directives.no_store
            || request.host != request.url.authority()
            || vary::is_evaded(self.headers(), &request.headers)
            || !self.candidate.is_complete_enough()
    }

    /// Content that is gone is invalidated first, which leaves nothing to displace.
    fn would_displace_success(&self) -> bool {
        is_error(self.status()) && self.stored.is_some_and(|old| old.status.is_success())
    }

    /// A page made from a cookie often has its template's date, and no word about caching.
    fn may_be_personal(&self, directives: &Directives) -> bool {
        self.request.headers.contains("cookie")
            && !directives.public
            && !has_token(self.headers(), "vary", "cookie")
    }

    /// Whether it is for one user, unless a rule says otherwise.
    fn is_private(&self, directives: &Directives) -> bool {
        let forbids_storing = if directives.must_understand {
            self.status().canonical_reason().is_none()
        } else {
            directives.no_store
        };
        // A rule's lifetime would put off the revalidation that the origin counts on.
        let has_lifetime_by_rule = self.lifetime_by_rule().is_some();
        let lets_others =
            (directives.is_for_all() || directives.must_revalidate) && !has_lifetime_by_rule;
        forbids_storing
            || directives.private
            || (self.request.headers.contains("authorization") && !lets_others)
    }

    fn is_unshareable(&self, directives: &Directives, guards_cookie: bool) -> bool {
        (guards_cookie && !directives.is_for_all() && !directives.targeted)
            || !vary::can_be_matched(self.headers())
    }

    fn lifetime_by_rule(&self) -> Option<Duration> {
        let lifetime = self.request.rules.lifetime(self.status().as_u16());
        lifetime.filter(|_| !self.request.needs_authorization())
    }

    /// Its times, and whether it is still fresh enough to share. `None` if it could never be used.
    fn freshness(
        &self,
        directives: &Directives,
        settings: &HttpSettings,
    ) -> Option<(Freshness, bool)> {
        let (headers, received_at) = (self.headers(), self.received_at());
        let date = date_ms(headers, "date").unwrap_or(received_at);
        let by_rule = self.lifetime_by_rule();
        let lifetime = match by_rule.map(millis) {
            Some(_) if is_live_stream(headers) => None,
            Some(0) => self.if_always_validated(directives),
            Some(lifetime) => Some(lifetime),
            None => self.lifetime(directives, date, settings),
        }?;
        let forbids_stale = (directives.no_cache && by_rule.is_none_or(|time| time.is_zero()))
            || directives.must_revalidate
            || directives.proxy_revalidate
            || (lifetime == 0 && self.may_be_personal(directives));
        let never_stale = forbids_stale || directives.s_maxage.is_some();
        // RFC 5861 is the origin's own leave to serve stale, so only the plain prohibitions void it.
        let stated = |window: Option<u64>| window.filter(|_| !forbids_stale);
        let configured =
            (settings.stale_if_error).filter(|_| !never_stale && !is_error(self.status()));
        let delay = received_at.saturating_sub(self.sent_at);
        let stated_age = stated_age(headers) + self.candidate.response.meta.freshness.initial_age;
        let freshness = Freshness {
            received_at,
            initial_age: match by_rule {
                // It counts from the origin's answer, however long a CDN there has had it.
                Some(_) => u64::from(self.is_from_member) * stated_age + delay,
                // `Date` drops the fraction of its second, which is no sign of age.
                None => (stated_age + delay).max(received_at.saturating_sub(date) / 1000 * 1000),
            },
            lifetime,
            while_revalidating: stated(directives.stale_while_revalidate).unwrap_or(0),
            if_error: stated(directives.stale_if_error)
                .or(configured.map(|span| span.0.as_millis() as u64))
                .unwrap_or(0),
            never_stale,
            is_by_rule: by_rule.is_some(),
        };
        let age = freshness.initial_age - delay;
        let is_of_use = age < lifetime + freshness.while_revalidating.max(freshness.if_error)
            || headers.contains("etag")
            || headers.contains("last-modified");
        is_of_use.then_some((freshness, age < lifetime + freshness.while_revalidating))
    }

    fn lifetime(&self, directives: &Directives, date: u64, settings: &HttpSettings) -> Option<u64> {
        let headers = self.headers();
        let may_be_personal = self.may_be_personal(directives);
        let stated = stated_lifetime(headers, directives, date);
        let may_guess = directives.public || is_cacheable_by_default(self.status());
        match stated.filter(|_| !directives.no_cache) {
            Some(lifetime @ 1..) => Some(lifetime),
            _ if is_live_stream(headers) || (stated.is_none() && !may_guess) => None,
            None if !directives.no_cache => {
                (!may_be_personal).then(|| self.guessed_lifetime(date, settings))
            }
            _ => self.if_always_validated(directives),
        }
    }

    /// Each use is validated, but only a tag can tell one user's page from another's.
    fn if_always_validated(&self, directives: &Directives) -> Option<u64> {
        (!self.may_be_personal(directives) || self.headers().contains("etag")).then_some(0)
    }

    fn guessed_lifetime(&self, date: u64, settings: &HttpSettings) -> u64 {
        let modified = date_ms(self.headers(), "last-modified").unwrap_or(u64::MAX);
        let by_date = date.saturating_sub(modified) / 10;
        let configured = (settings.default_lifetime).map(|span| millis(span.0) / 1000 * 1000);
        if self.status().is_success() {
            configured.unwrap_or(by_date.min(MAX_GUESS_MS))
        } else {
            (by_date.min(MAX_GUESS_UNLESS_SUCCESSFUL_MS)).min(configured.unwrap_or(u64::MAX))
        }
    }
}

fn is_error(status: StatusCode) -> bool {
    status.as_u16() >= 400
}

fn is_cacheable_by_default(status: StatusCode) -> bool {
    matches!(
        status.as_u16(),
        200 | 203 | 204 | 300 | 301 | 308 | 404 | 405 | 410 | 414 | 501
    )
}
