//! Goes on with a body that has broken off, or that the store has lost part of. No response ever
//! mixes two versions: the rest must have the same strong validator, or else the body is fetched
//! again and must repeat all that the client already has.

use std::io;
use std::ops::Range;
use std::rc::Rc;

use bytes::{Buf, Bytes};
use cache_store::now_ms;
use futures_util::{StreamExt, stream};
use http::{Method, StatusCode};
use xxhash_rust::xxh64::Xxh64;

use super::invalidate;
use super::send::{request_with, send};
use crate::admit::Candidate;
use crate::counters::Counter;
use crate::meta::CachedResponse;
use crate::respond;
use crate::response::{Body, Response};
use crate::semantics::conditional::{self, CONDITIONS};
use crate::semantics::directives::Directives;
use crate::semantics::fields::is_live_stream;
use crate::semantics::headers::Headers;
use crate::semantics::range::Wanted;
use crate::session::Session;

/// Mirrors behind one name give a file a tag each, so another connection may find the right one.
const TRIES_FOR_TAG: usize = 4;
const MAX_RESUMES: usize = 3;

/// What a client has been sent.
pub(crate) struct Sent {
    bytes: Range<u64>,
    seed: u64,
    digest: Xxh64,
}

impl Sent {
    pub(crate) fn starting_at(offset: u64) -> Self {
        let seed = fastrand::u64(..);
        Self {
            bytes: offset..offset,
            seed,
            digest: Xxh64::new(seed),
        }
    }

    pub(crate) fn add(&mut self, bytes: &[u8]) {
        self.bytes.end += bytes.len() as u64;
        self.digest.update(bytes);
    }
}

/// A body from upstream, and where in the whole it has come to.
pub(crate) struct Remainder {
    body: Body,
    unread: Bytes,
    at: u64,
}

impl Remainder {
    pub(super) fn new(body: Body, at: u64) -> Self {
        let unread = Bytes::new();
        Self { body, unread, at }
    }

    /// The next of `bytes`, skipping to their start. `None` if the body ends first.
    pub(crate) async fn next(&mut self, bytes: Range<u64>) -> io::Result<Option<Bytes>> {
        loop {
            let skipped = bytes
                .start
                .saturating_sub(self.at)
                .min(self.unread.len() as u64);
            self.unread.advance(skipped as usize);
            self.at += skipped;
            if !self.unread.is_empty() {
                let len = (bytes.end - self.at).min(self.unread.len() as u64);
                self.at += len;
                return Ok(Some(self.unread.split_to(len as usize)));
            }
            match self.body.next().await {
                Some(piece) => self.unread = piece?,
                None => return Ok(None),
            }
        }
    }

    /// The same, of a body that must be `len` long if that is known.
    pub(crate) async fn next_of(
        &mut self,
        bytes: Range<u64>,
        len: Option<u64>,
    ) -> io::Result<Option<Bytes>> {
        let piece = self.next(bytes).await?;
        let is_wrong = match (&piece, len) {
            (None, Some(_)) => true,
            (Some(_), Some(len)) if len == self.at => self.next(len..u64::MAX).await?.is_some(),
            _ => false,
        };
        if is_wrong {
            return Err(io::Error::other("the body has another length than it had"));
        }
        Ok(piece)
    }
}

/// The answer to a request for part of a known version.
pub(super) struct Part {
    pub(super) response: Response,
    pub(super) candidate: Candidate,
    pub(super) sent_at: u64,
}

async fn get(
    session: &Session,
    known: &CachedResponse,
    range: Option<Wanted>,
    if_range: Option<&[u8]>,
    is_retry: bool,
) -> Option<Part> {
    let mut request = request_with(session, session.request.headers.clone());
    for name in CONDITIONS.into_iter().chain(["range"]) {
        request.headers.remove(name);
    }
    range.inspect(|range| request.headers.set("Range", range.to_field()));
    if_range.inspect(|validator| request.headers.set("If-Range", validator.to_vec()));
    (request.interim, request.needs_new_connection) = (None, is_retry);
    let sent_at = now_ms();
    let response = send(session, request, if_range.is_some(), None)
        .await
        .ok()?;
    invalidate::if_gone(session, &response, Some(known), None).await;
    let (said, slices) = (
        (response.status, &response.headers),
        session.storage().new_slices(),
    );
    let mut candidate = Candidate::new(said, None, slices, now_ms())?;
    // A server may send the whole in chunks, though it has told its length before.
    let meta = &mut candidate.response.meta;
    meta.len = meta.len.or(known.meta.len);
    Some(Part {
        response,
        candidate,
        sent_at,
    })
}

impl Part {
    fn start(&self) -> u64 {
        self.candidate.bytes.as_ref().map_or(0, |bytes| bytes.start)
    }

    /// Whether nothing shows it to be other than `known`, and it starts in time for `offset`.
    fn may_continue(&self, known: &CachedResponse, offset: u64) -> bool {
        let new = &self.candidate.response;
        let is_personal = |headers: &Headers| {
            let directives = Directives::of_response(headers);
            directives.private || directives.no_store
        };
        new.meta.status == known.meta.status
            && known.meta.len.is_none_or(|len| Some(len) == new.meta.len)
            && conditional::may_be_same_version(&known.headers, &new.headers)
            && is_personal(&known.headers) == is_personal(&new.headers)
            && self.start() <= offset
    }

    pub(super) fn into_remainder(self) -> Remainder {
        let start = self.start();
        Remainder::new(self.response.body, start)
    }
}

/// Fetches these bytes of a version that can be resumed. The error has what came in their place.
pub(super) async fn by_validator(
    session: &Session,
    known: &CachedResponse,
    bytes: Range<u64>,
) -> Result<Part, Option<Box<Part>>> {
    let (range, validator) = (
        Wanted::Between(bytes.start, bytes.end),
        conditional::strong_validator(&known.headers),
    );
    let mut tries = 0;
    loop {
        let part = get(session, known, Some(range), validator, tries > 0)
            .await
            .ok_or(None)?;
        tries += 1;
        let may_continue = part.may_continue(known, bytes.start);
        if may_continue && conditional::is_same_version(&known.headers, &part.response.headers) {
            return Ok(part);
        } else if !may_continue || tries == TRIES_FOR_TAG {
            return Err(Some(part.into()));
        }
    }
}

/// Fetches the body again, and gives what follows `sent` if it has repeated that.
pub(crate) async fn by_digest(
    session: &Session,
    known: &CachedResponse,
    sent: &Sent,
) -> Option<Remainder> {
    let start = sent.bytes.start;
    let range = (start > 0).then_some(Wanted::Between(start, u64::MAX));
    let part = get(session, known, range, None, false).await?;
    let mut rest = part
        .may_continue(known, start)
        .then(|| part.into_remainder())?;
    let (mut at, mut digest) = (start, Xxh64::new(sent.seed));
    while at < sent.bytes.end {
        let bytes = rest.next(at..sent.bytes.end).await.ok()??;
        digest.update(&bytes);
        at += bytes.len() as u64;
    }
    (digest.digest() == sent.digest.digest()).then_some(rest)
}

/// A response that is only passed on, with a body that goes on if the node that sends it dies.
pub(super) fn outlasting_member(session: &Rc<Session>, response: Response) -> Response {
    if !response.is_from_member
        || session.request.method != Method::GET
        || !response.status.is_success()
    {
        return response;
    }
    let (said, slices) = (
        (response.status, &response.headers),
        session.storage().new_slices(),
    );
    match Candidate::new(said, None, slices, now_ms()) {
        Some(Candidate {
            response: known,
            bytes: Some(bytes),
        }) if response.status != StatusCode::NO_CONTENT => Response {
            body: cut(
                session,
                Remainder::new(response.body, bytes.start),
                known,
                bytes,
                true,
            ),
            ..response
        },
        _ => response,
    }
}

/// Cuts a 206 down to the client's own range, if it holds that.
pub(super) fn narrow(
    session: &Rc<Session>,
    response: Response,
    candidate: Candidate,
) -> Option<Response> {
    let (known, came) = (candidate.response, candidate.bytes?);
    let mut layout = respond::lay_out(&session.request, &known, false, now_ms());
    layout.headers.remove("age");
    known
        .headers
        .get("age")
        .inspect(|age| layout.headers.set("Age", age.to_vec()));
    match &layout.parts[..] {
        [] => Some(Response::empty(layout.status, layout.headers)),
        [respond::Part::Body(bytes)] if came.start <= bytes.start && bytes.end <= came.end => {
            let rest = Remainder::new(response.body, came.start);
            let body = cut(session, rest, known, bytes.clone(), response.is_from_member);
            Some(Response::new(layout.status, layout.headers, body))
        }
        _ => None,
    }
}

/// These `bytes` of a body that is only passed on.
fn cut(
    session: &Rc<Session>,
    rest: Remainder,
    known: CachedResponse,
    bytes: Range<u64>,
    may_resume: bool,
) -> Body {
    let body = Resumable {
        session: session.clone(),
        sent: (may_resume && !is_live_stream(&known.headers))
            .then(|| Sent::starting_at(bytes.start)),
        resumes: 0,
        rest,
        known,
        bytes,
    };
    Box::pin(stream::try_unfold(body, async |mut body| {
        Ok(body.next().await?.map(|piece| (piece, body)))
    }))
}

struct Resumable {
    session: Rc<Session>,
    rest: Remainder,
    known: CachedResponse,
    /// What is left to send.
    bytes: Range<u64>,
    sent: Option<Sent>,
    resumes: usize,
}

impl Resumable {
    async fn next(&mut self) -> io::Result<Option<Bytes>> {
        while !self.bytes.is_empty() {
            match self
                .rest
                .next_of(self.bytes.clone(), self.known.meta.len)
                .await
            {
                Ok(Some(piece)) => {
                    self.bytes.start += piece.len() as u64;
                    self.sent.iter_mut().for_each(|sent| sent.add(&piece));
                    return Ok(Some(piece));
                }
                Ok(None) => break,
                Err(error) => self.rest = Box::pin(self.resume()).await.ok_or(error)?,
            }
        }
        Ok(None)
    }

    async fn resume(&mut self) -> Option<Remainder> {
        let (session, known) = (&*self.session, &self.known);
        let sent = self.sent.as_ref().filter(|_| self.resumes < MAX_RESUMES)?;
        self.resumes += 1;
        let rest = if known.meta.is_resumable
            && let Ok(part) = by_validator(session, known, self.bytes.clone()).await
        {
            part.into_remainder()
        } else {
            by_digest(session, known, sent).await?
        };
        session.count(Counter::Resumed);
        Some(rest)
    }
}
