//! Reads part of a body: from a fill, from the store, or by fetching the slices that are missing.

use std::io;
use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;

use bytes::Bytes;
use cache_store::Entry;
use http::header::{IF_RANGE, RANGE};
use http::{HeaderMap, Method, StatusCode};

use super::fill::{Fill, Reading, Tap};
use super::pump::Pump;
use super::record::{Facts, Stored};
use super::reread::{Reread, Sent};
use crate::ask::Ask;
use crate::rules::conditional;
use crate::rules::range::{self, Wanted};
use crate::upstream::{self, content_length};

/// The most slices that one look at the index, or one fetch of missing slices, covers.
const MAX_RUN_SLICES: u64 = 4096;
/// A fill that a reader joins may end for want of readers at that very moment, or leave it behind.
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

/// One version of a body, and the request that it is read for.
pub(crate) struct Source {
    pub(crate) ask: Rc<Ask>,
    pub(crate) stored: Stored,
    /// The key that its record has, if it is stored here.
    pub(crate) key: Vec<u8>,
}

pub(crate) struct Reader {
    source: Rc<Source>,
    /// What is left to read. It ends at `u64::MAX` if the length is unknown.
    bytes: Range<u64>,
    tap: Option<Tap>,
    /// Kept if the body cannot be resumed, but may be read again.
    sent: Option<Sent>,
    reread: Option<Reread>,
}

impl Reader {
    /// A reader of `bytes`, which may be in `fill`.
    pub(crate) fn new(source: Rc<Source>, bytes: Range<u64>, fill: Option<&Arc<Fill>>) -> Self {
        let fill = fill.filter(|fill| {
            if source.stored.facts.is_resumable {
                fill.is_near(bytes.start)
            } else {
                fill.asked.contains(&bytes.start)
            }
        });
        let may_reread = !source.stored.facts.is_resumable && !source.ask.wishes.only_if_cached;
        Self {
            sent: may_reread.then(|| Sent::starting_at(bytes.start)),
            reread: None,
            tap: fill.map(|fill| fill.tap(bytes.start)),
            source,
            bytes,
        }
    }

    /// For one of several parts, since a second fetch would not be checked against the others.
    pub(crate) fn forbid_reread(&mut self) {
        self.sent = None;
    }

    /// Says whether the bytes can be had, before a response promises them. If a slice is missing,
    /// that takes the start of its fetch.
    pub(crate) async fn prepare(&mut self) -> bool {
        let Source { ask, stored, .. } = &*self.source;
        let mut unsure = self.bytes.clone();
        if let Some(fill) = self.tap.as_ref().map(Tap::fill) {
            if fill.has_or_awaits(unsure.start) {
                return stored.facts.is_resumable || unsure.end <= fill.asked.end;
            }
            unsure.end = unsure.start + 1;
        }
        if stored.body.is_some() || unsure.is_empty() {
            return true;
        }
        let (storage, slices) = (ask.storage(), stored.facts.slices);
        let Some(missing) = storage.first_slice(&ask.key, slices, unsure, false) else {
            return true;
        };
        self.tap = self
            .source
            .fetch(missing..self.bytes.end)
            .map(|(tap, _)| tap);
        match &self.tap {
            Some(tap) => matches!(tap.read(missing).await, Reading::Bytes(_)),
            None => false,
        }
    }

    /// Whether any of it comes from upstream, as far as is known yet.
    pub(crate) fn is_fetching(&self) -> bool {
        self.tap.is_some()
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
        let (Source { ask, stored, .. }, at) = (&*self.source, self.bytes.start);
        if let Some(body) = &stored.body {
            return Ok(Some(Piece::Owned(body.slice(at as usize..))));
        }
        if self.reread.is_some() {
            return self.read_again().await;
        }
        let slices = stored.facts.slices;
        let mut is_own_fetch = false;
        for tries in 0..=MAX_TRIES {
            if let Some(tap) = &self.tap {
                match tap.read(at).await {
                    Reading::Bytes(bytes) => return Ok(Some(Piece::Owned(bytes))),
                    Reading::End if stored.facts.len.is_none() => return Ok(None),
                    Reading::End => self.tap = None,
                    Reading::Broken if is_own_fetch => break,
                    Reading::Broken => self.sent = None,
                    Reading::Gone => {}
                }
            }
            let start = (at % slices.len) as usize;
            if let Some(entry) = ask.storage().get(&slices.key(&ask.key, at)).await
                && let end = entry.as_ref().len()
                && start < end
            {
                return Ok(Some(Piece::Stored(entry, start..end)));
            }
            let fetch = (tries < MAX_TRIES).then(|| self.source.fetch(self.bytes.clone()));
            let Some((tap, is_new)) = fetch.flatten() else {
                break;
            };
            (self.tap, is_own_fetch) = (Some(tap), is_new);
        }
        if let Some(sent) = self.sent.take() {
            self.reread = Box::pin(Reread::start(&self.source, &sent)).await;
        }
        self.read_again().await
    }

    async fn read_again(&mut self) -> io::Result<Option<Piece>> {
        let lost = || io::Error::other("the rest of the body cannot be had");
        let (again, len) = (
            self.reread.as_mut().ok_or_else(lost)?,
            self.source.stored.facts.len,
        );
        let Some(bytes) = again.next(self.bytes.end - self.bytes.start).await? else {
            return len.map_or(Ok(None), |_| Err(lost()));
        };
        // It must not be longer than was promised, either.
        if len == Some(self.bytes.start + bytes.len() as u64) && !again.is_at_end().await {
            return Err(lost());
        }
        Ok(Some(Piece::Owned(bytes)))
    }
}

impl Source {
    /// Fetches the missing slices that `bytes` starts with, or joins a fetch that brings them.
    /// Says whether the fetch is a new one.
    fn fetch(self: &Rc<Self>, bytes: Range<u64>) -> Option<(Tap, bool)> {
        let (ask, Facts { slices, len, .. }) = (&self.ask, self.stored.facts);
        if !self.stored.facts.is_resumable || ask.wishes.only_if_cached {
            return None;
        }
        let start = slices.start_of(bytes.start);
        let end = bytes.end.min(start + MAX_RUN_SLICES * slices.len);
        let end = end.next_multiple_of(slices.len).min(len?);
        let present = ask
            .storage()
            .first_slice(&ask.key, slices, start + slices.len..end, true);
        let fill = Fill::new(slices, start..present.unwrap_or(end));
        let (tap, is_new) = ask.shared().fills.tap_or_add(bytes.start, &fill);
        if is_new {
            tokio::task::spawn_local(self.clone().refill(fill));
        }
        Some((tap, is_new))
    }

    async fn refill(self: Rc<Self>, fill: Arc<Fill>) {
        let (ask, asked) = (&self.ask, fill.asked.clone());
        let (storage, facts) = (ask.storage(), self.stored.facts);
        let key = storage.contains(&self.key).then(|| self.key.clone());
        let pump = Pump::new(ask.clone(), fill, facts, key, ask.ticket().into());
        let mut headers = ask.headers.clone();
        conditional::ask_to_validate(&mut headers, None);
        headers.insert(RANGE, Wanted::Between(asked.start, asked.end).to_field());
        let validator = conditional::strong_validator(&self.stored.headers);
        headers.extend(validator.map(|validator| (IF_RANGE, validator.clone())));
        let Ok(reply) = upstream::fetch(ask, Method::GET, headers, true).await else {
            return;
        };
        match self.start_of(reply.status, &reply.headers) {
            Some(start) if start <= asked.start => pump.run(reply.body, asked.start - start).await,
            _ if reply.status.is_server_error() => {}
            // It has changed, so the next request must start afresh.
            _ => storage.remove(&self.key),
        }
    }

    /// Where in this very version a reply's body starts, if it is of this version.
    fn start_of(&self, status: StatusCode, headers: &HeaderMap) -> Option<u64> {
        let (start, len) = match status {
            StatusCode::OK => (0, content_length(headers).or(self.stored.facts.len)?),
            StatusCode::PARTIAL_CONTENT => {
                range::delivered(headers).map(|(bytes, len)| (bytes.start, len))?
            }
            _ => return None,
        };
        let is_same = conditional::is_same_version(&self.stored.headers, headers);
        (is_same && Some(len) == self.stored.facts.len).then_some(start)
    }
}
