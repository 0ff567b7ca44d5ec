//! Validators, and the conditions that use them.

use super::date::date_ms;
use super::fields::list;
use super::headers::{Headers, is_named};

pub(crate) const CONDITIONS: [&str; 5] = [
    "if-match",
    "if-modified-since",
    "if-none-match",
    "if-range",
    "if-unmodified-since",
];

fn opaque(tag: &[u8]) -> &[u8] {
    tag.strip_prefix(b"W/").unwrap_or(tag)
}

fn strong_tag(response: &Headers) -> Option<&[u8]> {
    response.get("etag").filter(|tag| !tag.starts_with(b"W/"))
}

/// Whether the client has this response already.
pub(crate) fn is_not_modified(request: &Headers, response: &Headers) -> bool {
    if request.contains("if-none-match") {
        let tag = response.get("etag").map(opaque);
        return list(request, "if-none-match")
            .any(|held| held == b"*" || Some(opaque(held)) == tag);
    }
    date_ms(request, "if-modified-since").is_some_and(|since| {
        let modified = date_ms(response, "last-modified").or_else(|| date_ms(response, "date"));
        modified.is_some_and(|modified| modified <= since)
    })
}

/// Whether `If-Match` and `If-Unmodified-Since` hold. Only the origin may say that they do not.
pub(crate) fn meets_preconditions(request: &Headers, response: &Headers) -> bool {
    if request.contains("if-match") {
        return list(request, "if-match")
            .any(|tag| tag == b"*" || Some(tag) == strong_tag(response));
    }
    date_ms(request, "if-unmodified-since").is_none_or(|since| {
        date_ms(response, "last-modified").is_some_and(|modified| modified <= since)
    })
}

/// A validator that changes whenever a byte of the body does.
pub(crate) fn strong_validator(response: &Headers) -> Option<&[u8]> {
    // A tag is made weak by compressing on the fly, which need not give the same bytes twice.
    let is_recoded = response.contains("etag") && response.contains("content-encoding");
    strong_tag(response).or_else(|| strong_date(response).filter(|_| !is_recoded))
}

/// `Last-Modified`, if no other change can have fallen in its second.
fn strong_date(response: &Headers) -> Option<&[u8]> {
    let is_strong = date_ms(response, "last-modified")? < date_ms(response, "date")?;
    response.get("last-modified").filter(|_| is_strong)
}

fn agree(one: &Headers, other: &Headers, names: &[&str]) -> bool {
    names.iter().all(|name| one.get(name) == other.get(name))
}

/// Whether two responses are certain to be of the same bytes.
pub(crate) fn is_same_version(one: &Headers, other: &Headers) -> bool {
    strong_validator(one).is_some_and(|validator| Some(validator) == strong_validator(other))
        && agree(one, other, &["etag", "content-encoding"])
}

/// Whether nothing shows two responses to differ. Mirrors give one file a tag each, but one date.
pub(crate) fn may_be_same_version(one: &Headers, other: &Headers) -> bool {
    agree(one, other, &["last-modified", "content-encoding"])
        && (one.contains("last-modified") || agree(one, other, &["etag"]))
}

/// Whether `If-Range` lets the request's ranges apply.
pub(crate) fn allows_range(request: &Headers, response: &Headers) -> bool {
    let held = request.get("if-range");
    held.is_none() || held == strong_tag(response) || held == strong_date(response)
}

/// Replaces the conditions that would give a 304 by those that validate `stored`.
pub(crate) fn ask_to_validate(request: &mut Headers, stored: Option<&Headers>) {
    for (condition, validator) in [
        ("If-None-Match", "etag"),
        ("If-Modified-Since", "last-modified"),
    ] {
        match stored.and_then(|stored| stored.get(validator)) {
            Some(value) => request.set(condition, value.to_vec()),
            None => request.remove(condition),
        }
    }
}

/// Whether a 304 has another tag than `stored`.
pub(crate) fn names_another(stored: &Headers, news: &Headers) -> bool {
    (stored.get("etag").zip(news.get("etag"))).is_some_and(|(old, new)| opaque(old) != opaque(new))
}

/// The fields of `stored` after a 304 with `news`. Those that describe the stored bytes stay.
pub(crate) fn freshened(stored: &Headers, news: &Headers) -> Headers {
    let about_bytes = [
        "content-encoding",
        "content-length",
        "content-md5",
        "content-range",
        "etag",
    ];
    let (mut headers, mut news) = (stored.clone(), news.clone());
    news.extract(|own| about_bytes.iter().any(|name| is_named(own, name)));
    headers.extract(|own| news.iter().any(|(name, _)| own.eq_ignore_ascii_case(name)));
    headers.append(news);
    headers
}
