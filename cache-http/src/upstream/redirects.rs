//! Follows an origin's redirects to the servers that the rules list.

use cache_store::now_ms;
use cluster::HttpUrl;
use futures_util::StreamExt;

use super::server::{self, Call};
use super::{Failure, Upstream, UpstreamRequest};
use crate::counters::Counter;
use crate::request::has_dot_segment;
use crate::response::Response;
use crate::semantics::conditional::CONDITIONS;
use crate::semantics::date::date_ms;
use crate::semantics::directives::Directives;
use crate::semantics::fields::{content_length, list, split_once};
use crate::semantics::freshness::{stated_age, stated_lifetime};
use crate::semantics::headers::{Headers, is_named};
use crate::semantics::{reference, tags};

const MAX_REDIRECTS: usize = 5;
/// A redirect's body up to this long is read, so that its connection can be used again.
const MAX_DISCARDED_BYTES: u64 = 4096;

/// What the redirects so far say of the response that they lead to.
#[derive(Default)]
struct Trail {
    is_private: bool,
    lifetime: Option<u64>,
    /// Their `Vary` and their tags.
    fields: Headers,
}

/// Goes on from the origin's `response` to `call`.
pub(super) async fn follow(
    upstream: &Upstream,
    mut call: Call,
    mut response: Response,
    request: &UpstreamRequest<'_>,
) -> Result<Response, Failure> {
    let (mut trail, mut has_left_origin) = (Trail::default(), false);
    let has_credentials = ["authorization", "cookie"]
        .iter()
        .any(|name| request.headers.contains(name));
    for followed in 0.. {
        let location = location(&call, &response);
        let next = location
            .as_ref()
            .and_then(|text| text.parse::<HttpUrl>().ok());
        let next = next.filter(|url| {
            request.rules.follows_redirect_to(url) && (url.is_secure() || !call.server.is_secure())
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
        trail.add(&mut response.headers, has_credentials && !has_left_origin);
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
    if has_left_origin {
        response.headers.remove("set-cookie");
    }
    trail.apply_to(&mut response.headers);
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

/// How long a response stays fresh by its own word, and its age.
fn times(headers: &Headers, directives: &Directives) -> (Option<u64>, u64) {
    let date = date_ms(headers, "date").unwrap_or_else(now_ms);
    let lifetime = if directives.no_cache || directives.no_store {
        Some(0)
    } else {
        stated_lifetime(headers, directives, date)
    };
    (
        lifetime,
        stated_age(headers).max(now_ms().saturating_sub(date)),
    )
}

impl Trail {
    fn add(&mut self, redirect: &mut Headers, has_seen_credentials: bool) {
        let directives = Directives::of_response(redirect);
        // Who may have the content was settled here, and the next server knows nothing of that.
        let is_for_all = directives.public || directives.s_maxage.is_some();
        self.is_private |= directives.private || (has_seen_credentials && !is_for_all);
        let (lifetime, age) = times(redirect, &directives);
        let left = lifetime.map(|lifetime| lifetime.saturating_sub(age / 1000 * 1000));
        self.lifetime = self.lifetime.into_iter().chain(left).min();
        let carried = redirect.extract(|name| is_named(name, "vary") || tags::is_tag_field(name));
        self.fields.append(carried);
    }

    /// Says it in `Cache-Control`, so that it holds at other nodes and in clients too.
    fn apply_to(self, response: &mut Headers) {
        response.append(self.fields);
        let directives = Directives::of_response(response);
        let (own, age) = times(response, &directives);
        let most = (self.lifetime).map(|left| if left == 0 { 0 } else { left + age });
        let shortened = most.filter(|&most| own.is_none_or(|own| most < own));
        if directives.private || directives.no_store || !(self.is_private || shortened.is_some()) {
            return;
        }
        let is_replaced = |member: &&[u8]| {
            let name = split_once(member, b'=').map_or(*member, |pair| pair.0);
            ["max-age", "s-maxage", "immutable"]
                .iter()
                .any(|own| is_named(name, own))
                || (self.is_private && is_named(name, "public"))
        };
        let max_age = (shortened.or(own)).map(|time| format!("max-age={}", time / 1000));
        let members = (list(response, "cache-control").filter(|member| !is_replaced(member)))
            .chain(max_age.as_ref().map(String::as_bytes))
            .chain(self.is_private.then_some(&b"private"[..]));
        let members = members.collect::<Vec<_>>().join(&b", "[..]);
        response.set("Cache-Control", members);
        response.remove("cdn-cache-control");
        response.remove("surrogate-control");
    }
}
