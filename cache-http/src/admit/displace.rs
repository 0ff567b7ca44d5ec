//! What a response means for the copies that are stored already. One client's private reply or
//! error must not cost the others theirs.

use http::StatusCode;

use crate::audience::Audience;
use crate::forwarding;
use crate::meta::CachedResponse;
use crate::request::Request;
use crate::semantics::conditional::CONDITIONS;
use crate::semantics::directives::Directives;
use crate::semantics::fields::list;
use crate::semantics::headers::{Headers, is_named};
use crate::semantics::vary;

pub(crate) fn says_gone(status: StatusCode) -> bool {
    matches!(status, StatusCode::NOT_FOUND | StatusCode::GONE)
}

/// The request's fields without those that its client alone chose, unless there are none. What is
/// left tells whether an origin that [`says_gone`] would say so to anyone.
pub(crate) fn neutral_fields(
    request: &Request,
    stored: Option<&CachedResponse>,
) -> Option<Headers> {
    let varying = stored
        .map(|old| vary::names(&old.headers))
        .unwrap_or_default();
    let kept = ["accept-encoding", "cdn-loop", "via"]
        .into_iter()
        .chain(forwarding::OURS);
    let mut headers = request.headers.clone();
    for name in CONDITIONS
        .into_iter()
        .chain(["cache-control", "pragma", "range"])
    {
        headers.remove(name);
    }
    let chosen = headers
        .extract(|own| !(kept.clone().chain(varying.split(','))).any(|name| is_named(own, name)));
    (chosen != Headers::default()).then_some(headers)
}

/// Whether a response that [`says_gone`] is likely meant for anyone, if the origin cannot be asked.
pub(crate) fn seems_gone(
    request: &Request,
    (status, headers): (StatusCode, &Headers),
    stored: Option<&CachedResponse>,
    now: u64,
) -> bool {
    let directives = Directives::of_response(headers);
    let is_fresh = stored.is_some_and(|old| old.meta.freshness.is_fresh(now));
    let is_for_anyone = request.audience() == Audience::Anyone
        || (!directives.private
            && (status == StatusCode::GONE || !(is_fresh || request.has_credentials())));
    // It may be only this variant or spelling that never was.
    let is_of_whole_url = request.spelling().is_none()
        && list(headers, "vary").all(|name| name.eq_ignore_ascii_case(b"accept-encoding"));
    is_for_anyone && (stored.is_some() || is_of_whole_url)
}

/// Whether a response that is not itself stored shows that `stored` is out of date.
pub(crate) fn supersedes(
    request: &Request,
    (status, headers): (StatusCode, &Headers),
    stored: &CachedResponse,
    now: u64,
) -> bool {
    let directives = Directives::of_response(headers);
    let is_personal = directives.private || directives.no_store || headers.contains("set-cookie");
    let differs = ["etag", "last-modified"].map(|name| {
        let new = headers.get(name);
        new.is_some() && new != stored.headers.get(name)
    });
    if status.as_u16() >= 400 || request.has_credentials() {
        false
    } else if stored.meta.freshness.is_fresh(now) {
        !is_personal && differs.contains(&true)
    } else if is_personal {
        request.audience() == Audience::Anyone
    } else {
        differs.contains(&true)
            || !(request.directives.no_store || status == StatusCode::NOT_MODIFIED)
    }
}
