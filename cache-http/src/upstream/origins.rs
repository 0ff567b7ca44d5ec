//! A request to a URL's origin, or to its stand-ins where that is safe.

use std::rc::Rc;

use cache_store::now_ms;
use cluster::HttpUrl;
use http::StatusCode;

use super::addresses::Addresses;
use super::exchange::{self, Limits};
use super::pool::Pool;
use super::routes::{Origin, Route};
use super::{Failure, Upstream, UpstreamRequest};
use crate::counters::Counter;
use crate::http1::head::{self, MAX_FIELDS};
use crate::request::has_dot_segment;
use crate::response::Response;
use crate::semantics::directives::CAPABILITY;
use crate::semantics::headers::Headers;

pub(super) const MAX_ATTEMPTS: u32 = 4;

/// Whether another origin may do better.
fn is_unavailable(status: StatusCode) -> bool {
    matches!(status.as_u16(), 429 | 502..=504)
}

pub(crate) async fn send(
    upstream: &Upstream,
    request: &mut UpstreamRequest<'_>,
) -> Result<Response, Failure> {
    let route = (upstream.setup.routes.find(request.url)).ok_or(Failure::Unreachable)?;
    request.headers.extend_list("CDN-Loop", &upstream.loop_mark);
    request
        .headers
        .extend_list("Surrogate-Capability", CAPABILITY);
    let (mut outcome, mut attempts) = (Err(Failure::Unreachable), 0);
    for origin in route.in_order(now_ms()) {
        let pool = pool_of(upstream, origin);
        // A name with several addresses gets a second try, at the next.
        for is_second in [false, true] {
            if attempts == MAX_ATTEMPTS || (is_second && !pool.addresses.has_several()) {
                break;
            }
            attempts += 1;
            let tried = try_origin(upstream, (route, origin, &pool), request).await;
            let failure = match &tried {
                Ok(response) => is_unavailable(response.status).then_some(Failure::Error),
                Err(Failure::BadUpload) => return tried,
                Err(failure) => Some(*failure),
            };
            let is_silent = matches!(failure, Some(Failure::Unreachable | Failure::TimedOut));
            origin.note(failure.is_some(), is_silent, now_ms());
            let Some(failure) = failure else {
                return tried;
            };
            pool.prefer_next_address();
            // An origin's own word says more than another's silence.
            outcome = tried.or_else(|failure| outcome.map_err(|_| failure));
            if failure == Failure::Unreachable {
                break;
            } else if !request.can_be_repeated() {
                return outcome;
            }
        }
    }
    outcome
}

fn pool_of(upstream: &Upstream, origin: &Origin) -> Rc<Pool> {
    let (url, setup) = (&origin.url, &upstream.setup);
    let mut pools = upstream.origins.borrow_mut();
    let pool = pools.entry(url.root().to_owned()).or_insert_with(|| {
        let (settings, tls) = (
            &setup.config.http,
            url.is_secure().then(|| setup.to_origins.clone()),
        );
        Pool::new(
            Addresses::of(url),
            tls,
            None,
            settings.connect_timeout(),
            settings,
        )
    });
    pool.clone()
}

async fn try_origin(
    upstream: &Upstream,
    (route, origin, pool): (&Route, &Origin, &Rc<Pool>),
    request: &UpstreamRequest<'_>,
) -> Result<Response, Failure> {
    // Dot segments must lead neither above the origin's path nor out of the route's prefix.
    let is_confined = !(origin.base_path().is_empty() && route.prefix.is_empty());
    let target = if is_confined && has_dot_segment(request.target) {
        request.url.target().as_bytes()
    } else {
        request.target
    };
    let target = [origin.base_path().as_bytes(), target].concat();
    let host = if origin.keeps_host {
        request.host
    } else {
        origin.url.authority().as_bytes()
    };
    let head = head::write_request(request.method, &target, host, &request.headers);
    let limits = Limits {
        silence: upstream.setup.config.http.origin_timeout.0,
        max_fields: MAX_FIELDS,
        is_up: None,
        origin_tally: Some(upstream.tally.clone()),
    };
    let outcome = exchange::send(pool, head.into(), request, limits).await;
    let mut response = outcome.map_err(|(failure, cause)| {
        let origin = origin.url.as_str().trim_end_matches('/');
        match failure {
            Failure::BadUpload => return failure,
            Failure::TimedOut => tracing::warn!(origin, "an origin did not answer in time"),
            _ => tracing::warn!(origin, cause, "a request to an origin failed"),
        }
        upstream.tally.counters.count(Counter::OriginFailures);
        failure
    })?;
    point_at_cache(&mut response.headers, origin, request.url);
    Ok(response)
}

/// Rewrites references to the origin's own URL, which clients may have no way to.
fn point_at_cache(headers: &mut Headers, origin: &Origin, asked: &HttpUrl) {
    for name in ["Location", "Content-Location", "Refresh"] {
        let rewritten = || {
            let value = str::from_utf8(headers.get(name)?).ok()?;
            let start = if name == "Refresh" {
                value.find('=')? + 1
            } else {
                0
            };
            let reference = value[start..].trim_start_matches([' ', '\'', '"']);
            let before = &value[..value.len() - reference.len()];
            Some(format!("{before}{}", at_cache(reference, origin, asked)?))
        };
        if let Some(value) = rewritten() {
            headers.set(name, value);
        }
    }
}

/// The cache's URL for `reference`, if that is one of the origin's.
fn at_cache(reference: &str, origin: &Origin, asked: &HttpUrl) -> Option<String> {
    let (scheme, rest) = reference.split_once("//")?;
    let (authority, target) = rest.split_at(rest.find(['/', '?', '#']).unwrap_or(rest.len()));
    let own_scheme = if origin.url.is_secure() {
        "https:"
    } else {
        "http:"
    };
    let scheme = if scheme.is_empty() {
        own_scheme
    } else {
        scheme
    };
    let named: HttpUrl = format!("{scheme}//{authority}").parse().ok()?;
    let target = target.strip_prefix(origin.base_path())?;
    let is_own = named.root() == origin.url.root()
        && named.authority() != asked.authority()
        && (target.is_empty() || target.starts_with(['/', '?', '#']));
    is_own.then(|| format!("{}{target}", asked.root()))
}
