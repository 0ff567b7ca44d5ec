//! Whether a stored response answers a request. These are pure functions.

use cache_node::invalidation::Standing;

use crate::meta::{CacheMeta, CachedResponse, SHAPE_FIELD};
use crate::request::Request;
use crate::semantics::conditional;
use crate::semantics::directives::Directives;
use crate::semantics::freshness::Freshness;

/// How long a copy is served before its home must confirm it.
const COPY_LEASE_MS: u64 = 2000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Decision {
    Serve,
    /// Serve it stale, and revalidate in the background.
    ServeWhileRevalidating,
    /// The same, since the origin is failing.
    ServeDespiteError,
    /// Ask upstream first.
    Fetch,
}

/// The home may have replaced a response since it was copied, or since this node was the home.
#[inline]
pub(crate) fn standing_of(meta: &CacheMeta, own: Standing, is_copier: bool, now: u64) -> Standing {
    let is_confirmed = if meta.is_copy {
        now.abs_diff(meta.freshness.received_at) < COPY_LEASE_MS
    } else {
        !is_copier
    };
    match own {
        Standing::Trusted if !is_confirmed => Standing::NeedsValidation,
        _ => own,
    }
}

/// One that may reach the origin whatever is stored is relayed, so that it does so only once.
pub(crate) fn may_use_copy(asked: &Directives) -> bool {
    !(insists_on_origin(asked, 0)
        || asked.no_store
        || asked.only_if_cached
        || asked.min_fresh.is_some())
}

/// For a request that has no conditions. The fast path needs no more.
#[inline]
pub(crate) fn by_freshness(
    asked: &Directives,
    stored: &Freshness,
    standing: Standing,
    now: u64,
) -> Decision {
    let age = stored.age(now);
    let tolerance = asked.max_stale.filter(|_| !stored.never_stale).unwrap_or(0);
    if standing != Standing::Trusted || insists_on_origin(asked, age) {
        Decision::Fetch
    } else if age + asked.min_fresh.unwrap_or(0) < stored.lifetime + tolerance {
        Decision::Serve
    } else if asked.min_fresh.is_none() && age < stored.lifetime + stored.while_revalidating {
        Decision::ServeWhileRevalidating
    } else {
        Decision::Fetch
    }
}

pub(crate) fn decide(
    request: &Request,
    stored: &CachedResponse,
    standing: Standing,
    is_origin_failing: impl FnOnce() -> bool,
    now: u64,
) -> Decision {
    let (asked, freshness) = (&request.directives, &stored.meta.freshness);
    match by_freshness(asked, freshness, standing, now) {
        _ if !suits(request, stored) => Decision::Fetch,
        Decision::Fetch
            if !asked.only_if_cached
                && !insists_on_origin(asked, freshness.age(now))
                && survives_error(request, stored, standing, now)
                && is_origin_failing() =>
        {
            Decision::ServeDespiteError
        }
        decision => decision,
    }
}

/// Whether it may stand in for an origin that has failed.
pub(crate) fn survives_error(
    request: &Request,
    stored: &CachedResponse,
    standing: Standing,
    now: u64,
) -> bool {
    let freshness = &stored.meta.freshness;
    let asked = (request.directives.stale_if_error).filter(|_| !freshness.never_stale);
    let window = freshness.if_error.max(asked.unwrap_or(0));
    standing == Standing::Trusted
        && suits(request, stored)
        && freshness.age(now) < freshness.lifetime.saturating_add(window)
}

/// Whether a response that has just come for another request may answer this one, if both select it.
pub(crate) fn may_share(request: &Request, arrived: &CachedResponse, now: u64) -> bool {
    let freshness = &arrived.meta.freshness;
    let held_for = now.saturating_sub(freshness.received_at);
    held_for < freshness.lifetime + freshness.while_revalidating
        && (!arrived.meta.is_private || request.rules.share_private)
        && suits(request, arrived)
}

/// Whether the request takes no stored response of this age.
pub(crate) fn insists_on_origin(asked: &Directives, age: u64) -> bool {
    asked.no_cache || asked.max_age.is_some_and(|most| age >= most)
}

fn suits(request: &Request, stored: &CachedResponse) -> bool {
    if stored.meta.status.is_success() {
        conditional::meets_preconditions(&request.headers, &stored.headers)
    } else {
        let shape = stored.headers.get(SHAPE_FIELD);
        shape.is_none_or(|shape| shape == request.shape().as_bytes())
            && !request.may_fail_apart(stored.meta.status, &stored.headers)
    }
}
