//! A request to a URL's origin, or to its stand-ins where that is safe.

use cache_store::now_ms;
use cluster::{HttpUrl, Origin, OriginRoute};
use http::StatusCode;

use super::references::Mapping;
use super::server::{self, Call};
use super::{Failure, Upstream, UpstreamRequest, redirects};
use crate::request::has_dot_segment;
use crate::response::Response;
use crate::rules;
use crate::semantics::directives::CAPABILITY;

pub(super) const MAX_ATTEMPTS: u32 = 4;

/// Whether another origin may do better.
fn is_unavailable(status: StatusCode) -> bool {
    matches!(status.as_u16(), 429 | 502..=504)
}

pub(crate) async fn send(
    upstream: &Upstream,
    request: &UpstreamRequest<'_>,
) -> Result<Response, Failure> {
    let routes = &upstream.setup.routes;
    let route = routes.find(request.url).ok_or(Failure::Unreachable)?;
    let affinity = request.affinity.unwrap_or_else(|| fastrand::u64(..));
    let (mut outcome, mut attempts) = (Err(Failure::Unreachable), 0);
    for (origin, health) in routes.in_order(route, affinity, now_ms()) {
        let Some(server) = origin.url_for(request.url) else {
            continue;
        };
        let pool = server::pool_of(upstream, &server);
        // A name with several addresses gets a second try, at the next.
        for is_second in [false, true] {
            if attempts == MAX_ATTEMPTS || (is_second && !pool.addresses.has_several()) {
                break;
            }
            attempts += 1;
            let tried = try_origin(upstream, (route, origin, &server), request).await;
            let failure = match &tried {
                Ok(response) => is_unavailable(response.status).then_some(Failure::Error),
                Err(Failure::BadUpload) => return tried,
                Err(failure) => Some(*failure),
            };
            let is_silent = matches!(failure, Some(Failure::Unreachable | Failure::TimedOut));
            // One host's trouble says nothing of the others'.
            if !origin.is_taken_from_host() {
                health.note(failure.is_some(), is_silent, now_ms());
            }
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

async fn try_origin(
    upstream: &Upstream,
    (route, origin, server): (&OriginRoute, &Origin, &HttpUrl),
    request: &UpstreamRequest<'_>,
) -> Result<Response, Failure> {
    // Dot segments must lead neither above the origin's path nor out of the route's prefix.
    let is_confined = !(origin.base_path().is_empty() && route.prefix.is_empty());
    let target = if is_confined && has_dot_segment(request.target) {
        request.url.target().as_bytes()
    } else {
        request.target
    };
    let host = match request.rules.request_headers.value("host") {
        Some(host) => host.as_bytes(),
        None if origin.keeps_host() => request.host,
        None => server.authority().as_bytes(),
    };
    let mut headers = request.headers.clone();
    headers.extend_list("CDN-Loop", &upstream.loop_mark);
    headers.extend_list("Surrogate-Capability", CAPABILITY);
    rules::edit_for_origin(&mut headers, request.rules);
    let call = Call {
        server: server.clone(),
        host: host.to_vec(),
        target: origin.target_for(route, target),
        headers,
    };
    let mut response = server::ask(upstream, &call, request).await?;
    if request.follows_redirects {
        response = Box::pin(redirects::follow(upstream, call, response, request)).await?;
    }
    let mapping = Mapping {
        server,
        asked: request.url,
        stripped_prefix: origin.strip_prefix.then_some(&route.prefix),
    };
    mapping.point_at_cache(&mut response.headers);
    Ok(response)
}
