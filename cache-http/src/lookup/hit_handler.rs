//! Reads part of a body: as it arrives, from the store, or by fetching the slices that are missing.

use std::io;
use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;

use bytes::Bytes;
use cache_store::Entry;

use crate::counters::Counter;
use crate::fetch::refill::BodySource;
use crate::fetch::resume::{self, Remainder, Sent};
use crate::store::arriving::{ArrivingBody, Cursor, Reading};

/// A fetch that a reader joins may end for want of readers at that very moment, or leave it behind.
const MAX_TRIES: usize = 8;

/// The next bytes of a body.
pub(crate) enum Piece {
    Owned(Bytes),
    /// It holds part of the store in place, so it must not wait for a client.
    Stored(Entry, Range<usize>),
}

impl AsRef<[u8]> for Piece {
    fn as_ref(&self) -> &[u8] {
        match self {
            Self::Owned(bytes) => bytes,
            Self::Stored(entry, range) => &entry.as_ref()[range.clone()],
        }
    }
}

impl Piece {
    pub(crate) fn into_bytes(self) -> Bytes {
        match self {
            Self::Owned(bytes) => bytes,
            Self::Stored(..) => Bytes::copy_from_slice(self.as_ref()),
        }
    }
}

pub(crate) struct HitHandler {
    source: Rc<BodySource>,
    /// What is left to read. It ends at `u64::MAX` if the length is unknown.
    bytes: Range<u64>,
    cursor: Option<Cursor>,
    /// Kept if the rest may have to be had by fetching the body again.
    sent: Option<Sent>,
    /// One of several parts cannot be, since a second fetch would not be checked against the others.
    may_fetch_again: bool,
    fetched_again: Option<Remainder>,
}

impl HitHandler {
    /// A reader of `bytes`, which may be in `arriving`.
    pub(crate) fn new(
        source: Rc<BodySource>,
        bytes: Range<u64>,
        arriving: Option<&Arc<ArrivingBody>>,
        is_only_part: bool,
    ) -> Self {
        let is_resumable = source.response.meta.is_resumable;
        let arriving = arriving.filter(|body| {
            if is_resumable {
                body.is_near(bytes.start)
            } else {
                body.asked.contains(&bytes.start)
            }
        });
        let may_fetch_again = is_only_part && !source.session.request.directives.only_if_cached;
        // A hit on a version that can be resumed is spared the digest.
        let needs_digest = may_fetch_again && (!is_resumable || arriving.is_some());
        Self {
            sent: needs_digest.then(|| Sent::starting_at(bytes.start)),
            may_fetch_again,
            fetched_again: None,
            cursor: arriving.map(|body| body.cursor(bytes.start)),
            source,
            bytes,
        }
    }

    /// Says whether the bytes can be had, before a response promises them. If a slice is missing,
    /// that takes the start of its fetch, which a signed request cannot make.
    pub(crate) async fn prepare(&mut self, may_fetch: bool) -> bool {
        let BodySource {
            session, response, ..
        } = &*self.source;
        let (mut unsure, is_signed) = (self.bytes.clone(), session.request.is_signed);
        if let Some(body) = self.cursor.as_ref().map(Cursor::body) {
            if body.has_or_awaits(unsure.start) {
                return (response.meta.is_resumable && !is_signed) || unsure.end <= body.asked.end;
            }
            unsure.end = unsure.start + 1;
        }
        if response.body.is_some() || unsure.is_empty() {
            return true;
        }
        let (storage, slices) = (session.storage(), response.meta.slices);
        let Some(missing) = storage.first_slice(&session.key.bytes, slices, unsure, false) else {
            return true;
        };
        if is_signed || !may_fetch {
            return !is_signed && response.meta.is_resumable;
        }
        self.sent = (self.may_fetch_again).then(|| Sent::starting_at(self.bytes.start));
        self.cursor = self
            .source
            .refill(missing..self.bytes.end)
            .map(|pair| pair.0);
        match &self.cursor {
            // What a fetch has passed since is in the store, or is fetched again.
            Some(cursor) => matches!(
                cursor.read(missing).await,
                Reading::Bytes(_) | Reading::Gone
            ),
            None => false,
        }
    }

    /// Whether any of it comes from upstream, as far as is known yet.
    pub(crate) fn is_fetching(&self) -> bool {
        self.cursor.is_some()
    }

    /// Whether all that it has read so far has been through `admit`.
    pub(crate) fn is_admitted(&self) -> bool {
        self.fetched_again.is_none()
    }

    pub(crate) async fn next(&mut self) -> io::Result<Option<Piece>> {
        if self.bytes.is_empty() {
            return Ok(None);
        }
        let mut piece = self.find().await?;
        let left = self.bytes.end - self.bytes.start;
        let len = piece
            .as_ref()
            .map_or(0, |piece| left.min(piece.as_ref().len() as u64));
        match &mut piece {
            Some(Piece::Owned(bytes)) => bytes.truncate(len as usize),
            Some(Piece::Stored(_, range)) => range.end = range.start + len as usize,
            None => self.bytes.end = 0,
        }
        self.bytes.start += len;
        if let Some((sent, piece)) = self.sent.as_mut().zip(piece.as_ref()) {
            sent.add(piece.as_ref());
        }
        Ok(piece)
    }

    async fn find(&mut self) -> io::Result<Option<Piece>> {
        let (
            BodySource {
                session, response, ..
            },
            at,
        ) = (&*self.source, self.bytes.start);
        if let Some(body) = &response.body {
            return Ok(Some(Piece::Owned(body.slice(at as usize..))));
        }
        let (meta, mut is_own_fetch) = (response.meta, false);
        for tries in (0..=MAX_TRIES).take_while(|_| self.fetched_again.is_none()) {
            if let Some(cursor) = &self.cursor {
                match cursor.read(at).await {
                    Reading::Bytes(bytes) => return Ok(Some(Piece::Owned(bytes))),
                    Reading::End if meta.len.is_none() => return Ok(None),
                    Reading::End => self.cursor = None,
                    Reading::Broken if is_own_fetch => break,
                    // An origin that cannot resume would likely break off again.
                    Reading::Broken if !meta.is_resumable && !cursor.body().is_from_member => {
                        self.sent = None;
                    }
                    Reading::Broken | Reading::Gone => {}
                }
            }
            let start = (at % meta.slices.len) as usize;
            if let Some(entry) = session
                .storage()
                .slice(&session.key.bytes, meta.slices, at)
                .await
                && let end = entry.as_ref().len()
                && start < end
            {
                return Ok(Some(Piece::Stored(entry, start..end)));
            }
            let refill = (tries < MAX_TRIES).then(|| self.source.refill(self.bytes.clone()));
            let Some((cursor, is_new)) = refill.flatten() else {
                break;
            };
            (self.cursor, is_own_fetch) = (Some(cursor), is_new);
        }
        if let Some(sent) = self.sent.take() {
            self.cursor = None;
            self.fetched_again = Box::pin(resume::by_digest(session, response, &sent)).await;
            self.fetched_again
                .as_ref()
                .inspect(|_| session.count(Counter::Resumed));
        }
        let lost = || io::Error::other("the rest of the body cannot be had");
        let rest = self.fetched_again.as_mut().ok_or_else(lost)?;
        Ok(rest
            .next_of(self.bytes.clone(), meta.len)
            .await?
            .map(Piece::Owned))
    }
}
