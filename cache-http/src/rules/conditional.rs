//! Validators, and the conditions that use them.

use http::header::{
    CONTENT_ENCODING, DATE, ETAG, IF_MODIFIED_SINCE, IF_NONE_MATCH, IF_RANGE, LAST_MODIFIED,
};
use http::{HeaderMap, HeaderValue};

use super::fields::{date_ms, list};

fn opaque(tag: &[u8]) -> &[u8] {
    tag.strip_prefix(b"W/").unwrap_or(tag)
}

/// Whether the client has this response already.
pub(crate) fn is_not_modified(request: &HeaderMap, response: &HeaderMap) -> bool {
    if request.contains_key(IF_NONE_MATCH) {
        let tag = response.get(ETAG).map(|tag| opaque(tag.as_bytes()));
        return list(request, "if-none-match")
            .any(|held| held == b"*" || Some(opaque(held)) == tag);
    }
    date_ms(request, IF_MODIFIED_SINCE).is_some_and(|since| {
        let modified = date_ms(response, LAST_MODIFIED).or_else(|| date_ms(response, DATE));
        modified.is_some_and(|modified| modified <= since)
    })
}

/// A validator that changes whenever a byte of the body does.
pub(crate) fn strong_validator(response: &HeaderMap) -> Option<&HeaderValue> {
    match response.get(ETAG) {
        Some(tag) => (!tag.as_bytes().starts_with(b"W/")).then_some(tag),
        None => strong_date(response),
    }
}

/// `Last-Modified`, if no other change can have fallen in its second.
fn strong_date(response: &HeaderMap) -> Option<&HeaderValue> {
    let is_strong = date_ms(response, LAST_MODIFIED)? < date_ms(response, DATE)?;
    response.get(LAST_MODIFIED).filter(|_| is_strong)
}

/// Whether two responses are certain to be of the same bytes.
pub(crate) fn is_same_version(one: &HeaderMap, other: &HeaderMap) -> bool {
    strong_validator(one).is_some_and(|validator| Some(validator) == strong_validator(other))
        && one.get(CONTENT_ENCODING) == other.get(CONTENT_ENCODING)
}

/// Whether `If-Range` lets the request's ranges apply.
pub(crate) fn allows_range(request: &HeaderMap, response: &HeaderMap) -> bool {
    let held = request.get(IF_RANGE);
    held.is_none() || held == strong_validator(response) || held == strong_date(response)
}

/// Replaces a request's conditions by those that validate `stored`.
pub(crate) fn ask_to_validate(request: &mut HeaderMap, stored: Option<&HeaderMap>) {
    for (condition, validator) in [(IF_NONE_MATCH, ETAG), (IF_MODIFIED_SINCE, LAST_MODIFIED)] {
        match stored.and_then(|stored| stored.get(validator)) {
            Some(value) => request.insert(condition, value.clone()),
            None => request.remove(condition),
        };
    }
}

/// The fields of `stored` after a 304 with `news`. Those that describe the stored bytes stay.
pub(crate) fn freshened(stored: &HeaderMap, mut news: HeaderMap) -> HeaderMap {
    for name in [
        "content-encoding",
        "content-length",
        "content-md5",
        "content-range",
        "etag",
    ] {
        news.remove(name);
    }
    let mut headers = stored.clone();
    headers.extend(news);
    headers
}
