//! Makes the response to one request out of a stored or arriving one.

use std::collections::VecDeque;
use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;

use bytes::Bytes;
use cache_store::now_ms;
use futures_util::stream;
use http::header::{AGE, CONTENT_LENGTH, CONTENT_RANGE, CONTENT_TYPE};
use http::{HeaderMap, Method, StatusCode};
use http_body_util::StreamBody;
use hyper::body::Frame;

use super::fill::Fill;
use super::reader::{Reader, Source};
use super::record::Stored;
use crate::body::{self, Body};
use crate::reply::Reply;
use crate::rules::fields::value;
use crate::rules::{conditional, range};

/// A response, and whether upstream has a part in its body.
pub(crate) struct Presented {
    pub(crate) reply: Reply,
    pub(crate) is_fetching: bool,
}

/// A 304 for a client that has the response with these fields.
pub(crate) fn not_modified(mut headers: HeaderMap) -> Reply {
    let about_body = [
        "content-encoding",
        "content-language",
        "content-length",
        "content-type",
    ];
    for name in about_body {
        headers.remove(name);
    }
    Reply::new(StatusCode::NOT_MODIFIED, headers, body::empty())
}

/// The response to the source's request, or `None` if its body cannot be had.
pub(crate) async fn present(source: Source, fill: Option<&Arc<Fill>>) -> Option<Presented> {
    let source = Rc::new(source);
    let Source { ask, stored, .. } = &*source;
    let (mut status, mut headers) = (stored.facts.status, stored.headers.clone());
    headers.insert(AGE, (stored.facts.freshness.age(now_ms()) / 1000).into());
    let plain = |reply| {
        let is_fetching = false;
        Some(Presented { reply, is_fetching })
    };
    if status.is_success() && conditional::is_not_modified(&ask.headers, &headers) {
        return plain(not_modified(headers));
    }
    let len = stored.facts.len.unwrap_or(u64::MAX);
    let ranges = (ask.method == Method::GET).then(|| ranges(&ask.headers, stored, fill.is_some()));
    let bytes = match ranges.flatten().as_deref() {
        None => 0..len,
        Some([]) => {
            let headers = [(CONTENT_RANGE, value(format!("bytes */{len}")))]
                .into_iter()
                .collect();
            return plain(Reply::new(
                StatusCode::RANGE_NOT_SATISFIABLE,
                headers,
                body::empty(),
            ));
        }
        Some([bytes]) => {
            status = StatusCode::PARTIAL_CONTENT;
            headers.insert(CONTENT_RANGE, value(range::content_range(bytes, len)));
            bytes.clone()
        }
        Some(several) => return multipart(&source, headers, several, fill).await,
    };
    if stored.facts.len.is_some() && status != StatusCode::NO_CONTENT {
        headers.insert(CONTENT_LENGTH, (bytes.end - bytes.start).into());
    }
    if ask.method == Method::HEAD {
        return plain(Reply::new(status, headers, body::empty()));
    }
    if let Some(whole) = &stored.body {
        let part = whole.slice(bytes.start as usize..bytes.end as usize);
        return plain(Reply::new(status, headers, body::full(part)));
    }
    let mut reader = Reader::new(source.clone(), bytes, fill);
    reader.prepare().await.then(|| Presented {
        is_fetching: reader.is_fetching(),
        reply: Reply::new(status, headers, streamed([Part::Body(reader)].into())),
    })
}

/// The satisfiable ranges of a request, or `None` if it gets the whole body.
fn ranges(request: &HeaderMap, stored: &Stored, is_arriving: bool) -> Option<Vec<Range<u64>>> {
    let (wanted, len) = (range::wanted(request), stored.facts.len?);
    let ranges: Vec<_> = wanted
        .iter()
        .filter_map(|range| range.within(len))
        .collect();
    let total: u128 = ranges
        .iter()
        .map(|bytes| u128::from(bytes.end - bytes.start))
        .sum();
    // A body that arrives only once cannot be read out of order.
    let is_in_reach = ranges.len() <= 1 || stored.facts.is_resumable || !is_arriving;
    let applies = stored.facts.status == StatusCode::OK
        && !wanted.is_empty()
        && conditional::allows_range(request, &stored.headers);
    (applies && is_in_reach && total <= len.into()).then_some(ranges)
}

enum Part {
    Text(Bytes),
    Body(Reader),
}

async fn multipart(
    source: &Rc<Source>,
    mut headers: HeaderMap,
    ranges: &[Range<u64>],
    mut fill: Option<&Arc<Fill>>,
) -> Option<Presented> {
    let (facts, boundary) = (source.stored.facts, format!("{:032x}", fastrand::u128(..)));
    let kind = value(format!("multipart/byteranges; boundary={boundary}"));
    let kind = headers.insert(CONTENT_TYPE, kind);
    let kind = kind.map(|kind| [b"Content-Type: ", kind.as_bytes(), b"\r\n"].concat());
    let (mut parts, mut len, mut is_fetching) = (VecDeque::new(), 0, false);
    for bytes in ranges {
        let place = range::content_range(bytes, facts.len?);
        let start = format!("\r\n--{boundary}\r\nContent-Range: {place}\r\n");
        let head = [
            start.as_bytes(),
            kind.as_deref().unwrap_or_default(),
            b"\r\n",
        ]
        .concat();
        len += head.len() as u64 + bytes.end - bytes.start;
        let mut reader = Reader::new(source.clone(), bytes.clone(), fill.take());
        reader.forbid_reread();
        // Later parts that can be fetched are not, until their turn.
        if (parts.is_empty() || !facts.is_resumable) && !reader.prepare().await {
            return None;
        }
        is_fetching |= reader.is_fetching();
        parts.extend([Part::Text(head.into()), Part::Body(reader)]);
    }
    let end = format!("\r\n--{boundary}--\r\n");
    headers.insert(CONTENT_LENGTH, (len + end.len() as u64).into());
    parts.push_back(Part::Text(end.into()));
    let reply = Reply::new(StatusCode::PARTIAL_CONTENT, headers, streamed(parts));
    Some(Presented { reply, is_fetching })
}

fn streamed(parts: VecDeque<Part>) -> Body {
    Box::pin(StreamBody::new(stream::try_unfold(
        parts,
        async |mut parts| {
            while let Some(part) = parts.pop_front() {
                match part {
                    Part::Text(text) => return Ok(Some((Frame::data(text), parts))),
                    Part::Body(mut reader) => {
                        if let Some(piece) = reader.next().await? {
                            parts.push_front(Part::Body(reader));
                            return Ok(Some((Frame::data(piece.into_bytes()), parts)));
                        }
                    }
                }
            }
            Ok(None)
        },
    )))
}
