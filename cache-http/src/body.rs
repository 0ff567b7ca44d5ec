//! The body of a response.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use http_body_util::{BodyExt, Full};
use hyper::body::{Body as HttpBody, Frame, Incoming, SizeHint};
use tokio::time::{Sleep, sleep};

use crate::Counter;
use crate::counters::Tally;

pub(crate) type Body = Pin<Box<dyn HttpBody<Data = Bytes, Error = io::Error>>>;

pub(crate) fn full(bytes: Bytes) -> Body {
    Box::pin(Full::new(bytes).map_err(|never| match never {}))
}

pub(crate) fn empty() -> Body {
    full(Bytes::new())
}

/// A body from upstream, which fails if it stays silent for `timeout`.
pub(crate) fn from_upstream(body: Incoming, timeout: Duration, origin: Option<Arc<Tally>>) -> Body {
    Box::pin(Timed {
        body,
        timeout,
        silence: None,
        origin,
    })
}

struct Timed {
    body: Incoming,
    timeout: Duration,
    silence: Option<Pin<Box<Sleep>>>,
    /// Where its bytes are counted, if they come from an origin.
    origin: Option<Arc<Tally>>,
}

impl HttpBody for Timed {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        let Poll::Ready(frame) = Pin::new(&mut self.body).poll_frame(context) else {
            let timeout = self.timeout;
            let silence = self.silence.get_or_insert_with(|| Box::pin(sleep(timeout)));
            ready!(silence.as_mut().poll(context));
            return Poll::Ready(Some(Err(io::ErrorKind::TimedOut.into())));
        };
        self.silence = None;
        if let (Some(tally), Some(Ok(frame))) = (&self.origin, &frame) {
            let len = frame.data_ref().map_or(0, Bytes::len);
            tally.counters.add(Counter::OriginBytes, len as u64);
        }
        Poll::Ready(frame.map(|frame| frame.map_err(io::Error::other)))
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
