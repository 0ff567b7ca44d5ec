//! What nodes ask of each other: plain HTTP/1.1 with one more field, on the members' port.

use std::pin::pin;
use std::time::{Duration, Instant};

use cache_policy::strategy::Note;
use cluster::{HttpUrl, NodeId};
use http::header::HOST;
use http::{HeaderMap, Method};
use http_body_util::BodyExt;
use tokio::time::timeout;

use super::Failure;
use super::client::{self, Upload};
use crate::Counter;
use crate::ask::Ask;
use crate::reply::Reply;
use crate::rules::fields::{Fields, split_once, value};

/// In a request: the scheme that the client used, and the errand.
pub(crate) const ERRAND_FIELD: &str = "hashroute-errand";
/// In a response: the strategy's note.
pub(crate) const NOTE_FIELD: &str = "hashroute-note";
/// How often a wait for a node checks that the node is still up.
const HEALTH_CHECK: Duration = Duration::from_millis(100);
/// For errands that involve no origin.
const BRIEF_TIMEOUT: Duration = Duration::from_secs(2);
/// Beyond the origin's timeout, so that the node nearest to the origin gives up first.
const GRACE: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Errand {
    /// Answer as the strategy says.
    Get(Note),
    /// Answer from the store or not at all.
    Peek,
    /// Remove the URL, and tell its previous home.
    InvalidateAtHome,
    Invalidate,
}

impl Errand {
    /// The errand, and whether the client used TLS.
    #[inline]
    pub(crate) fn read(field: &[u8]) -> Option<(Self, bool)> {
        let (scheme, errand) = split_once(field, b' ')?;
        let errand = match errand {
            b"peek" => Self::Peek,
            b"invalidate" => Self::Invalidate,
            b"invalidate-at-home" => Self::InvalidateAtHome,
            _ => Self::Get(read_note(errand.strip_prefix(b"get ")?)?),
        };
        Some((errand, scheme == b"https"))
    }

    fn to_field(self, secure: bool) -> Vec<u8> {
        let scheme: &[u8] = if secure { b"https " } else { b"http " };
        match self {
            Self::Get(note) => [scheme, b"get ", &write_note(note)].concat(),
            Self::Peek => [scheme, b"peek"].concat(),
            Self::Invalidate => [scheme, b"invalidate"].concat(),
            Self::InvalidateAtHome => [scheme, b"invalidate-at-home"].concat(),
        }
    }
}

pub(crate) fn write_note(note: Note) -> [u8; 2 * Note::LEN] {
    let mut text = [0; 2 * Note::LEN];
    hex::encode_to_slice(note.to_bytes(), &mut text).expect("two digits a byte");
    text
}

fn read_note(text: &[u8]) -> Option<Note> {
    let mut bytes = [0; Note::LEN];
    hex::decode_to_slice(text, &mut bytes).ok()?;
    Note::from_bytes(&bytes)
}

/// The node's answer, or `None` if it gave none.
pub(super) async fn send(
    ask: &Ask,
    node: NodeId,
    errand: Errand,
    (method, url, headers): (&Method, &HttpUrl, &HeaderMap),
) -> Option<Reply> {
    let config = ask.worker.snapshot().config().clone();
    let node = config.nodes.get(usize::from(node))?;
    let patience = config.http.origin_timeout.0 + GRACE;
    let deadline = Instant::now()
        + match errand {
            Errand::Get(_) => patience,
            _ => BRIEF_TIMEOUT,
        };
    let is_up = || {
        let snapshot = ask.worker.snapshot();
        let routes = snapshot.routes();
        routes.id(&node.name).is_some_and(|id| routes.is_up(id))
    };
    let attempt = async || {
        let mut headers = headers.clone();
        headers.insert(HOST, value(url.authority()));
        headers.insert(ERRAND_FIELD, value(errand.to_field(url.is_secure())));
        let uri = format!("http://{}{}", node.listen, url.target());
        let request = client::request(method, uri, headers, Upload::default())?;
        let mut response = pin!(ask.site.clients.members.request(request));
        loop {
            match timeout(HEALTH_CHECK, &mut response).await {
                Ok(response) => return response.map_err(|error| client::failure(&error)),
                Err(_) if Instant::now() < deadline && is_up() => {}
                Err(_) => return Err(Failure::TimedOut),
            }
        }
    };
    let response = match attempt().await {
        // It may have just closed an idle connection.
        Err(Failure::Error) => attempt().await,
        outcome => outcome,
    };
    let response = response
        .inspect_err(|_| ask.count(Counter::MemberFailures))
        .ok()?;
    let reply_note = response.headers().lines(NOTE_FIELD).find_map(read_note);
    Some(Reply {
        note: reply_note,
        ..client::reply(response, patience, None)
    })
}

/// Reads a short reply to its end, so that its connection can be used again.
pub(super) async fn finish(mut reply: Reply) {
    while let Some(Ok(_)) = reply.body.frame().await {}
}
