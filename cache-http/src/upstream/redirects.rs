//! Follows an origin's redirects to the servers that the rules list.

use cluster::HttpUrl;
use futures_util::StreamExt;

use super::server::{self, Call};
use super::trail::Trail;
use super::{Failure, Upstream, UpstreamRequest};
use crate::counters::Counter;
use crate::request::{Request, has_dot_segment};
use crate::response::Response;
use crate::semantics::conditional::CONDITIONS;
use crate::semantics::fields::content_length;
use crate::semantics::headers::is_named;
use crate::semantics::reference;

const MAX_REDIRECTS: usize = 5;
/// A redirect's body up to this long is read, so that its connection can be used again.
const MAX_DISCARDED_BYTES: u64 = 4096;

/// Goes on from the origin's `response` to `call`.
pub(super) async fn follow(
    upstream: &Upstream,
    mut call: Call,
    mut response: Response,
    request: &UpstreamRequest<'_>,
    client: &Request,
) -> Result<Response, Failure> {
    let (mut trail, mut has_left_origin) = (Trail::default(), false);
    for followed in 0.. {
        let location = location(&call, &response);
        let next = location
            .as_ref()
            .and_then(|text| text.parse::<HttpUrl>().ok());
        if has_left_origin || request.rules.strip_cookies {
            response.headers.remove("set-cookie");
        }
        let next = next.filter(|url| {
            // The client must come back with its new cookie.
            let starts_session =
                url.root() == call.server.root() && response.headers.contains("set-cookie");
            let loses_tls = call.server.is_secure() && !url.is_secure();
            request.rules.follows_redirect_to(url) && !loses_tls && !starts_session
        });
        let (Some(location), Some(next)) = (&location, next) else {
            // The client would resolve it against the URL that it asked for.
            if let Some(location) = location.filter(|_| followed > 0) {
                response.headers.set("Location", location);
            }
            break;
        };
        if followed == MAX_REDIRECTS {
            tracing::warn!(url = request.url.path(), "an origin redirects too often");
            upstream.tally.counters.count(Counter::OriginFailures);
            return Err(Failure::Error);
        }
        trail.add(&mut response.headers, (!has_left_origin).then_some(client));
        if content_length(&response.headers).is_some_and(|len| len <= MAX_DISCARDED_BYTES) {
            while let Some(Ok(_)) = response.body.next().await {}
        }
        call.target = target(location, &next);
        if next.root() != call.server.root() {
            // Not given back if the way leads to the origin again, since others chose that way.
            call.headers.extract(|name| !is_for_any_server(name));
            call.host = next.authority().into();
            call.server = next.root().parse().map_err(|_| Failure::Error)?;
            has_left_origin = true;
        }
        upstream.tally.counters.count(Counter::Redirects);
        response = server::ask(upstream, &call, request).await?;
    }
    trail.apply_to(response.status, &mut response.headers);
    Ok(response)
}

/// Where a response redirects to, if it does.
fn location(call: &Call, response: &Response) -> Option<String> {
    let is_redirect = matches!(response.status.as_u16(), 301..=303 | 307 | 308);
    let reference = response.headers.get("location").filter(|_| is_redirect)?;
    let (mut asked, server) = (HttpUrl::default(), &call.server);
    (asked.set(
        server.is_secure(),
        server.authority().as_bytes(),
        &call.target,
    ))
    .ok()?;
    reference::resolve(&asked, reference)
}

/// As it is spelled, since a signature may cover that.
fn target(location: &str, url: &HttpUrl) -> Vec<u8> {
    let written = reference::split_root(location).and_then(|(_, rest)| rest.split('#').next());
    let is_fit = |target: &&str| {
        target.starts_with('/')
            && target.bytes().all(|byte| byte.is_ascii_graphic())
            && !has_dot_segment(target.as_bytes())
    };
    written.filter(is_fit).unwrap_or(url.target()).into()
}

fn is_for_any_server(name: &[u8]) -> bool {
    let mut names = ["range", "user-agent", "via", "cdn-loop"]
        .into_iter()
        .chain(CONDITIONS);
    name.to_ascii_lowercase().starts_with(b"accept") || names.any(|own| is_named(name, own))
}
