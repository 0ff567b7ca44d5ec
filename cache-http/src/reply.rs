//! A response on its way through this node, and what `Cache-Status` (RFC 9211) will say of it.

use std::fmt::Write;

use cache_policy::strategy::Note;
use http::header::{CACHE_CONTROL, CONTENT_TYPE};
use http::{HeaderMap, HeaderValue, StatusCode};
use hyper::upgrade::OnUpgrade;

use crate::body::{self, Body};
use crate::rules::freshness::Freshness;

pub(crate) struct Reply {
    pub(crate) status: StatusCode,
    pub(crate) headers: HeaderMap,
    pub(crate) body: Body,
    /// What members' strategies tell each other about it.
    pub(crate) note: Option<Note>,
    /// The origin's connection, after a 101.
    pub(crate) upgrade: Option<OnUpgrade>,
    /// The parameters of this node's member of `Cache-Status`.
    pub(crate) cache_status: String,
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

/// The seconds for which a response stays fresh: negative once it is stale.
#[inline]
pub(crate) fn ttl(freshness: &Freshness, now: u64) -> i64 {
    (freshness.lifetime / 1000) as i64 - (freshness.age(now) / 1000) as i64
}

impl Reply {
    pub(crate) fn new(status: StatusCode, headers: HeaderMap, body: Body) -> Self {
        Self {
            status,
            headers,
            body,
            note: None,
            upgrade: None,
            cache_status: String::new(),
        }
    }

    /// An error of this node's own. `detail` is a token that names the cause.
    pub(crate) fn error(status: StatusCode, detail: &'static str) -> Self {
        Self::explained(status, detail, &detail.replace('-', " "))
    }

    pub(crate) fn explained(status: StatusCode, detail: &'static str, cause: &str) -> Self {
        let headers = [(CONTENT_TYPE, "text/plain"), (CACHE_CONTROL, "no-store")];
        let headers = headers.map(|(name, value)| (name, HeaderValue::from_static(value)));
        let text = body::full(format!("{status}: {cause}\n").into());
        Self::new(status, headers.into_iter().collect(), text).detail(detail)
    }

    fn with(mut self, parameter: impl std::fmt::Display) -> Self {
        let _ = write!(self.cache_status, "; {parameter}");
        self
    }

    pub(crate) fn hit(self, freshness: &Freshness, now: u64) -> Self {
        self.with(format_args!("hit; ttl={}", ttl(freshness, now)))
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
