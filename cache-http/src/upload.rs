//! The body of a request. Its start is kept, so that a short one can go to a second origin.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::io;
use std::time::Duration;

use bytes::Bytes;
use http::StatusCode;

use crate::response::{Body, InterimSender};
use crate::semantics::headers::Headers;

const MAX_KEPT_BYTES: usize = 64 << 10;

pub(crate) struct Upload {
    body: RefCell<Body>,
    timeout: Duration,
    /// All pieces so far, unless they are too much.
    kept: RefCell<Option<Vec<Bytes>>>,
    len: Cell<usize>,
    is_whole: Cell<bool>,
    /// The client, while it waits for `100 Continue`.
    expectant: Cell<Option<InterimSender>>,
}

impl Upload {
    /// It fails if the client sends nothing for `timeout`.
    pub(crate) fn new(body: Body, timeout: Duration, expectant: Option<InterimSender>) -> Self {
        Self {
            body: RefCell::new(body),
            timeout,
            kept: RefCell::new(Some(Vec::new())),
            len: Cell::new(0),
            is_whole: Cell::new(false),
            expectant: Cell::new(expectant),
        }
    }

    pub(crate) fn can_be_repeated(&self) -> bool {
        self.kept.borrow().is_some()
    }

    /// The piece with this number, or `None` past the last. Each sender counts from 0.
    pub(crate) async fn piece(&self, index: usize) -> io::Result<Option<Bytes>> {
        let kept = self
            .kept
            .borrow()
            .as_ref()
            .and_then(|kept| kept.get(index).cloned());
        if kept.is_some() || self.is_whole.get() {
            return Ok(kept);
        }
        if let Some(client) = self.expectant.take() {
            client.send(StatusCode::CONTINUE, Headers::default());
        }
        let next = poll_fn(|context| self.body.borrow_mut().as_mut().poll_next(context));
        let piece = tokio::time::timeout(self.timeout, next)
            .await?
            .transpose()?;
        self.is_whole.set(piece.is_none());
        self.len
            .update(|len| len + piece.as_ref().map_or(0, Bytes::len));
        let mut kept = self.kept.borrow_mut();
        kept.take_if(|_| self.len.get() > MAX_KEPT_BYTES);
        if let Some(kept) = &mut *kept {
            kept.extend(piece.clone());
        }
        Ok(piece)
    }
}
