//! A response as it leaves: its signs of life, and its line in the log.

use std::io;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll};

use bytes::Bytes;
use http::{StatusCode, Version};
use hyper::body::{Body as HttpBody, Frame, SizeHint};

use super::Peer;
use super::socket::Mark;
use crate::Counter;
use crate::access_log::Line;
use crate::ask::Ask;
use crate::body::Body;

/// Accounts for a response when it is dropped.
pub(super) struct Receipt {
    peer: Rc<Peer>,
    /// Absent if the request was not understood.
    ask: Option<Rc<Ask>>,
    version: Version,
    status: StatusCode,
    pub(super) bytes: u64,
    _responding: Mark,
}

impl Receipt {
    pub(super) fn new(
        peer: &Rc<Peer>,
        ask: Option<Rc<Ask>>,
        version: Version,
        status: StatusCode,
    ) -> Self {
        Self {
            peer: peer.clone(),
            ask,
            version,
            status,
            bytes: 0,
            _responding: Mark::responding(&peer.activity),
        }
    }
}

impl Drop for Receipt {
    fn drop(&mut self) {
        if let (Some(client), Some(ask)) = (self.peer.client(), &self.ask) {
            let line = Line {
                client,
                method: ask.method.as_str(),
                url: ask.url.as_str(),
                version: self.version,
                fields: &ask.headers,
                status: self.status,
                bytes: self.bytes,
            };
            ask.worker.record(&ask.site, ask.hash, &line);
        }
    }
}

pub(super) struct Outgoing {
    body: Body,
    receipt: Receipt,
    waiting: Option<Mark>,
}

impl Outgoing {
    pub(super) fn new(body: Body, receipt: Receipt) -> Self {
        Self {
            body,
            receipt,
            waiting: None,
        }
    }
}

impl HttpBody for Outgoing {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        let Self {
            body,
            receipt,
            waiting,
        } = self.get_mut();
        let (polled, peer) = (body.as_mut().poll_frame(context), &receipt.peer);
        if polled.is_pending() {
            waiting.get_or_insert_with(|| Mark::waiting(&peer.activity));
            return polled;
        }
        *waiting = None;
        peer.activity.touch();
        match &polled {
            Poll::Ready(Some(Ok(frame))) => {
                receipt.bytes += frame.data_ref().map_or(0, Bytes::len) as u64;
            }
            Poll::Ready(Some(Err(_))) => {
                peer.worker.count(Counter::Aborted);
                peer.activity
                    .needs_reset
                    .set(receipt.version == Version::HTTP_10);
            }
            _ => {}
        }
        polled
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
