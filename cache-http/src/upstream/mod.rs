//! Requests to origins and to other nodes.

pub(crate) mod client;
pub(crate) mod invalidate;
pub(crate) mod member;
pub(crate) mod origins;

use cache_policy::strategy::Next;
use http::header::CONTENT_LENGTH;
use http::{HeaderMap, Method, StatusCode};

use self::member::Errand;
use crate::Counter;
use crate::ask::Ask;
use crate::reply::Reply;
use crate::rules::fields::number;

/// Why upstream gave nothing of use.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Failure {
    /// No connection was made, so nothing was sent.
    Unreachable,
    TimedOut,
    /// It closed the connection, or answered with an error.
    Error,
}

impl Failure {
    pub(crate) fn reply(self) -> Reply {
        match self {
            Self::Unreachable => Reply::error(StatusCode::BAD_GATEWAY, "origin-unreachable"),
            Self::TimedOut => Reply::error(StatusCode::GATEWAY_TIMEOUT, "origin-timed-out"),
            Self::Error => Reply::error(StatusCode::BAD_GATEWAY, "origin-failed"),
        }
    }
}

pub(crate) fn content_length(headers: &HeaderMap) -> Option<u64> {
    number(headers.get(CONTENT_LENGTH)?.as_bytes())
}

/// Sends a GET or a HEAD where the strategy says. The origin stands in for a node that fails.
/// With `may_peek`, the URL's previous home is asked before the origin.
pub(crate) async fn fetch(
    ask: &Ask,
    method: Method,
    headers: HeaderMap,
    may_peek: bool,
) -> Result<Reply, Failure> {
    let send = |node, errand| member::send(ask, node, errand, (&method, &ask.url, &headers));
    match ask.next() {
        Next::Member(node) | Next::Delegate(node) => {
            ask.count(Counter::MemberFetches);
            if let Some(reply) = send(node, Errand::Get(ask.note.get())).await {
                return Ok(reply);
            }
        }
        Next::Origin => {
            if may_peek
                && let Some(node) = ask.worker.snapshot().previous_home(ask.hash)
                && let Some(mut reply) = send(node, Errand::Peek).await
            {
                if reply.note.take().is_some() {
                    ask.count(Counter::HandedOver);
                    return Ok(reply);
                }
                member::finish(reply).await;
            }
        }
    }
    origins::send(ask, &method, headers, None).await
}

/// Sends a GET or a HEAD on as it came.
pub(crate) async fn pass(ask: &Ask) -> Reply {
    let reply = fetch(ask, ask.method.clone(), ask.headers.clone(), false).await;
    reply.unwrap_or_else(Failure::reply)
}
