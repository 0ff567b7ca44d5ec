//! A response on its way through this node, and what `Cache-Status` (RFC 9211) will say of it.

use std::fmt::Write;
use std::io;

use bytes::Bytes;
use cache_policy::strategy::Note;
use futures_util::stream::{self, LocalBoxStream};
use http::{Method, StatusCode};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::sync::mpsc;

use crate::meta::CacheMeta;
use crate::semantics::fields::content_length;
use crate::semantics::freshness::Freshness;
use crate::semantics::headers::Headers;

/// Further interim responses are dropped while so many wait for their client.
const MAX_INTERIM: usize = 8;

pub(crate) type Body = LocalBoxStream<'static, io::Result<Bytes>>;

pub(crate) fn body_of(bytes: Bytes) -> Body {
    Box::pin(stream::iter((!bytes.is_empty()).then_some(Ok(bytes))))
}

pub(crate) struct Response {
    pub(crate) status: StatusCode,
    pub(crate) headers: Headers,
    pub(crate) body: Body,
    /// What members' strategies tell each other about it.
    pub(crate) note: Option<Note>,
    pub(crate) is_from_member: bool,
    /// Absent if it is only passed on.
    pub(crate) source: Option<Box<Source>>,
    /// The origin's connection, after a 101.
    pub(crate) tunnel: Option<Tunnel>,
    /// The parameters of this node's member of `Cache-Status`.
    pub(crate) cache_status: String,
}

/// The cached response that one was made from.
#[derive(Clone, Copy)]
pub(crate) struct Source {
    pub(crate) meta: CacheMeta,
    /// Whether upstream has a part in its body.
    pub(crate) is_fetching: bool,
    pub(crate) is_hit: bool,
}

pub(crate) struct Tunnel {
    pub(crate) from_origin: Box<dyn AsyncRead + Unpin>,
    pub(crate) to_origin: Box<dyn AsyncWrite + Unpin>,
}

/// The way to a client for the 1xx responses that come before its final one.
#[derive(Clone)]
pub(crate) struct InterimSender(mpsc::Sender<(StatusCode, Headers)>);

impl InterimSender {
    pub(crate) fn channel() -> (Self, mpsc::Receiver<(StatusCode, Headers)>) {
        let (sender, receiver) = mpsc::channel(MAX_INTERIM);
        (Self(sender), receiver)
    }

    pub(crate) fn send(&self, status: StatusCode, headers: Headers) {
        let _ = self.0.try_send((status, headers));
    }
}

/// Why a request went upstream.
#[derive(Clone, Copy)]
pub(crate) enum Forwarded {
    Bypass,
    Method,
    UriMiss,
    VaryMiss,
    Request,
    Stale,
    Partial,
}

impl Response {
    pub(crate) fn new(status: StatusCode, headers: Headers, body: Body) -> Self {
        Self {
            status,
            headers,
            body,
            note: None,
            is_from_member: false,
            source: None,
            tunnel: None,
            cache_status: String::new(),
        }
    }

    pub(crate) fn empty(status: StatusCode, headers: Headers) -> Self {
        Self::new(status, headers, body_of(Bytes::new()))
    }

    /// An error of this node's own. `detail` is a token that names the cause.
    pub(crate) fn error(status: StatusCode, detail: &'static str) -> Self {
        Self::explained(status, detail, &detail.replace('-', " "))
    }

    /// Any answer of this node's own, with a line of text.
    pub(crate) fn explained(status: StatusCode, detail: &'static str, cause: &str) -> Self {
        let (mut headers, text) = (Headers::default(), format!("{status}: {cause}\n"));
        headers.set("Content-Type", "text/plain");
        headers.set("Cache-Control", "no-store");
        headers.set("Content-Length", text.len().to_string());
        Self::new(status, headers, body_of(text.into())).detail(detail)
    }

    pub(crate) fn source(&self) -> Option<Source> {
        self.source.as_deref().copied()
    }

    /// The length that it states of its body, if it answers `method` with one.
    pub(crate) fn body_len(&self, method: &Method) -> u64 {
        let len = content_length(&self.headers).filter(|_| method != Method::HEAD);
        len.unwrap_or(0)
    }

    fn with(mut self, parameter: impl std::fmt::Display) -> Self {
        let _ = write!(self.cache_status, "; {parameter}");
        self
    }

    pub(crate) fn hit(mut self, freshness: &Freshness, now: u64) -> Self {
        if let Some(source) = &mut self.source {
            source.is_hit = true;
        }
        self.with(format_args!("hit; ttl={}", freshness.ttl(now)))
    }

    pub(crate) fn forwarded(mut self, reason: Forwarded) -> Self {
        self.cache_status.insert_str(
            0,
            match reason {
                Forwarded::Bypass => "; fwd=bypass",
                Forwarded::Method => "; fwd=method",
                Forwarded::UriMiss => "; fwd=uri-miss",
                Forwarded::VaryMiss => "; fwd=vary-miss",
                Forwarded::Request => "; fwd=request",
                Forwarded::Stale => "; fwd=stale",
                Forwarded::Partial => "; fwd=partial",
            },
        );
        self
    }

    /// Notes what upstream answered, if that is not what the client gets.
    pub(crate) fn after(self, upstream: StatusCode) -> Self {
        if upstream == self.status {
            return self;
        }
        self.with(format_args!("fwd-status={}", upstream.as_u16()))
    }

    pub(crate) fn stored(self, is_stored: bool) -> Self {
        if is_stored { self.with("stored") } else { self }
    }

    pub(crate) fn collapsed(self) -> Self {
        self.with("collapsed")
    }

    pub(crate) fn detail(self, detail: &str) -> Self {
        self.with(format_args!("detail={detail}"))
    }
}
