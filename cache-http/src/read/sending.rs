//! A response as it leaves: its signs of life, and its line in the log.

use std::io;
use std::rc::Rc;

use http::{StatusCode, Version};

use super::activity::Mark;
use super::peer::Peer;
use crate::access_log::Line;
use crate::counters::Counter;
use crate::session::Session;

/// Accounts for a response when it is dropped.
pub(super) struct Sending {
    peer: Rc<Peer>,
    /// Absent if the request was not understood.
    session: Option<Rc<Session>>,
    version: Version,
    status: StatusCode,
    pub(super) bytes: u64,
    _responding: Mark,
}

impl Sending {
    pub(super) fn new(
        peer: &Rc<Peer>,
        session: Option<Rc<Session>>,
        version: Version,
        status: StatusCode,
    ) -> Self {
        Self {
            peer: peer.clone(),
            session,
            version,
            status,
            bytes: 0,
            _responding: Mark::responding(&peer.activity),
        }
    }

    /// Waits for the next piece of the body, which upstream's timeouts bound, and counts it.
    pub(super) async fn piece<T: AsRef<[u8]>>(
        &mut self,
        next: impl Future<Output = io::Result<Option<T>>>,
    ) -> io::Result<Option<T>> {
        let _waiting = Mark::waiting(&self.peer.activity);
        let piece = next
            .await
            .inspect_err(|_| self.peer.worker.count(Counter::Aborted))?;
        self.bytes += piece
            .as_ref()
            .map_or(0, |piece| piece.as_ref().len() as u64);
        Ok(piece)
    }
}

impl Drop for Sending {
    fn drop(&mut self) {
        if let Some(session) = &self.session
            && let Some(client) = session.request.client
        {
            let request = &session.request;
            let line = Line {
                client,
                method: request.method.as_str(),
                url: request.url.as_str(),
                version: self.version,
                fields: &request.as_it_came(),
                status: self.status,
                bytes: self.bytes,
            };
            let key = (&request.key, session.key.hash);
            session.worker.record(&session.upstream.setup, key, &line);
        }
    }
}
