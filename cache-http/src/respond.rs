//! Lays out the response to one request from a cached one. These are pure functions.

use std::ops::Range;

use bytes::Bytes;
use http::{Method, StatusCode};

use crate::meta::{CachedResponse, SHAPE_FIELD};
use crate::request::Request;
use crate::semantics::headers::Headers;
use crate::semantics::{conditional, range};

/// A response whose body is still to be read.
pub(crate) struct Layout {
    pub(crate) status: StatusCode,
    pub(crate) headers: Headers,
    pub(crate) parts: Vec<Part>,
}

pub(crate) enum Part {
    Text(Bytes),
    /// These bytes of the cached body. They end at `u64::MAX` if its length is unknown.
    Body(Range<u64>),
}

/// Turns a response's fields into those of a 304.
pub(crate) fn not_modified(mut headers: Headers) -> Headers {
    let about_body = [
        "content-encoding",
        "content-language",
        "content-length",
        "content-range",
        "content-type",
    ];
    for name in about_body {
        headers.remove(name);
    }
    headers
}

/// A body that `is_arriving` and cannot be resumed is read only once, and in order.
pub(crate) fn lay_out(
    request: &Request,
    cached: &CachedResponse,
    is_arriving: bool,
    now: u64,
) -> Layout {
    let (meta, mut headers) = (&cached.meta, cached.headers.clone());
    let layout = |status, headers, parts| Layout {
        status,
        headers,
        parts,
    };
    headers.remove(SHAPE_FIELD);
    headers.set("Age", (meta.freshness.age(now) / 1000).to_string());
    if meta.status.is_success() && conditional::is_not_modified(&request.headers, &headers) {
        return layout(StatusCode::NOT_MODIFIED, not_modified(headers), Vec::new());
    }
    let (len, is_get) = (meta.len.unwrap_or(u64::MAX), request.method == Method::GET);
    let ranges = is_get.then(|| ranges(&request.headers, cached, is_arriving));
    let ranges = ranges.flatten();
    if ranges.is_some() {
        range::remove_digests(&mut headers);
    }
    let (status, bytes) = match ranges.as_deref() {
        None => (meta.status, 0..len),
        Some([]) => {
            let mut headers = Headers::default();
            headers.set("Content-Range", format!("bytes */{len}"));
            headers.set("Content-Length", "0");
            return layout(StatusCode::RANGE_NOT_SATISFIABLE, headers, Vec::new());
        }
        Some([bytes]) => {
            headers.set("Content-Range", range::content_range(bytes, len));
            (StatusCode::PARTIAL_CONTENT, bytes.clone())
        }
        Some(several) => {
            let parts = multipart(&mut headers, several, len);
            return layout(StatusCode::PARTIAL_CONTENT, headers, parts);
        }
    };
    if meta.len.is_some() && status != StatusCode::NO_CONTENT {
        headers.set("Content-Length", (bytes.end - bytes.start).to_string());
    }
    layout(
        status,
        headers,
        Vec::from_iter(is_get.then_some(Part::Body(bytes))),
    )
}

/// The satisfiable ranges of a request, or `None` if it gets the whole body.
fn ranges(
    request: &Headers,
    cached: &CachedResponse,
    is_arriving: bool,
) -> Option<Vec<Range<u64>>> {
    let (wanted, len) = (range::wanted(request), cached.meta.len?);
    let ranges: Vec<_> = wanted
        .iter()
        .filter_map(|range| range.within(len))
        .collect();
    let total: u128 = ranges
        .iter()
        .map(|bytes| u128::from(bytes.end - bytes.start))
        .sum();
    let is_in_reach =
        ranges.len() <= 1 || cached.meta.is_resumable || !cached.meta.is_sliced() || !is_arriving;
    let applies = cached.meta.status == StatusCode::OK
        && !wanted.is_empty()
        && conditional::allows_range(request, &cached.headers);
    (applies && is_in_reach && total <= len.into()).then_some(ranges)
}

fn multipart(headers: &mut Headers, ranges: &[Range<u64>], whole_len: u64) -> Vec<Part> {
    let boundary = format!("{:032x}", fastrand::u128(..));
    let kind = headers.get("content-type");
    let kind = kind.map(|kind| [b"Content-Type: ", kind, b"\r\n"].concat());
    let (mut parts, mut len) = (Vec::new(), 0);
    for bytes in ranges {
        let place = range::content_range(bytes, whole_len);
        let start = format!("\r\n--{boundary}\r\nContent-Range: {place}\r\n");
        let head = [
            start.as_bytes(),
            kind.as_deref().unwrap_or_default(),
            b"\r\n",
        ]
        .concat();
        len += head.len() as u64 + bytes.end - bytes.start;
        parts.extend([Part::Text(head.into()), Part::Body(bytes.clone())]);
    }
    let end = format!("\r\n--{boundary}--\r\n");
    headers.set(
        "Content-Type",
        format!("multipart/byteranges; boundary={boundary}"),
    );
    headers.set("Content-Length", (len + end.len() as u64).to_string());
    parts.push(Part::Text(end.into()));
    parts
}
