//! Goes on with a body that the store has lost part of, where the origin offers no ranges or no
//! strong validator. The body is fetched again, and must repeat all that the client already has.

use std::io;
use std::ops::Range;

use bytes::Bytes;
use http::Method;
use http::header::{CONTENT_ENCODING, ETAG, LAST_MODIFIED, RANGE};
use http_body_util::BodyExt;
use xxhash_rust::xxh64::Xxh64;

use super::reader::Source;
use crate::body::Body;
use crate::rules::conditional;
use crate::upstream::{self, content_length};

/// What a client has been sent.
pub(super) struct Sent {
    bytes: Range<u64>,
    seed: u64,
    digest: Xxh64,
}

impl Sent {
    pub(super) fn starting_at(offset: u64) -> Self {
        let seed = fastrand::u64(..);
        Self {
            bytes: offset..offset,
            seed,
            digest: Xxh64::new(seed),
        }
    }

    pub(super) fn add(&mut self, bytes: &[u8]) {
        self.bytes.end += bytes.len() as u64;
        self.digest.update(bytes);
    }
}

/// A second fetch, past what was sent.
pub(super) struct Reread {
    body: Body,
    unread: Bytes,
}

impl Reread {
    pub(super) async fn start(Source { ask, stored, .. }: &Source, sent: &Sent) -> Option<Self> {
        let mut headers = ask.headers.clone();
        conditional::ask_to_validate(&mut headers, None);
        headers.remove(RANGE);
        let reply = upstream::fetch(ask, Method::GET, headers, false)
            .await
            .ok()?;
        let agrees = |name| reply.headers.get(name) == stored.headers.get(name);
        let lens = content_length(&reply.headers).zip(stored.facts.len);
        let is_alike = reply.status == stored.facts.status
            && lens.is_none_or(|(new, old)| new == old)
            && [ETAG, LAST_MODIFIED, CONTENT_ENCODING].iter().all(agrees);
        let mut again = is_alike.then(|| Self {
            body: reply.body,
            unread: Bytes::new(),
        })?;
        let (mut at, mut digest) = (0, Xxh64::new(sent.seed));
        while at < sent.bytes.end {
            let bytes = again.next(sent.bytes.end - at).await.ok()??;
            let unsent = sent.bytes.start.saturating_sub(at).min(bytes.len() as u64);
            digest.update(&bytes[unsent as usize..]);
            at += bytes.len() as u64;
        }
        (digest.digest() == sent.digest.digest()).then_some(again)
    }

    /// Up to `most` more bytes.
    pub(super) async fn next(&mut self, most: u64) -> io::Result<Option<Bytes>> {
        while self.unread.is_empty() {
            let Some(frame) = self.body.frame().await else {
                return Ok(None);
            };
            self.unread = frame?.into_data().unwrap_or_default();
        }
        Ok(Some(
            self.unread
                .split_to(most.min(self.unread.len() as u64) as usize),
        ))
    }

    /// Whether the body ends here.
    pub(super) async fn is_at_end(&mut self) -> bool {
        matches!(self.next(1).await, Ok(None))
    }
}
