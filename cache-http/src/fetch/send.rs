//! Sends a GET or a HEAD where the strategy says.

use std::cell::Cell;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Duration;

use cache_policy::strategy::Next;
use cluster::NodeId;
use futures_util::StreamExt;

use super::history;
use crate::counters::Counter;
use crate::response::Response;
use crate::semantics::conditional::CONDITIONS;
use crate::semantics::headers::Headers;
use crate::session::Session;
use crate::upstream::note::Purpose;
use crate::upstream::{Failure, UpstreamRequest, member, origins};

/// How long a node has to hear of a URL's invalidation, before the origin is asked in its place.
const MAX_LAG: Duration = Duration::from_millis(250);

/// The session's request, with other fields.
pub(super) fn request_with(session: &Session, headers: Headers) -> UpstreamRequest<'_> {
    let request = &session.request;
    let has_validators = CONDITIONS.iter().any(|name| headers.contains(name));
    let keeps_origin =
        request.is_cacheable && (has_validators || !history::was_unshareable(session));
    UpstreamRequest {
        method: &request.method,
        url: &request.url,
        host: &request.host,
        target: &request.target,
        headers,
        rules: &request.rules,
        removed_cookies: request.removed_cookies.as_ref(),
        follows_for: (request.is_cacheable && request.rules.follows_redirects()).then_some(request),
        affinity: keeps_origin.then_some(session.key.hash),
        upload: None,
        interim: session.interim.clone(),
        needs_new_connection: false,
        is_in_doubt: Cell::new(false),
    }
}

/// The origin stands in for a node that fails. With `may_peek`, the URL's previous home is asked
/// before the origin.
pub(super) async fn send(
    session: &Session,
    request: UpstreamRequest<'_>,
    may_peek: bool,
) -> Result<Response, Failure> {
    let mut response = to_next(session, request, may_peek).await?;
    if session.request.rules.strip_cookies {
        response.headers.remove("set-cookie");
    }
    Ok(response)
}

async fn to_next(
    session: &Session,
    request: UpstreamRequest<'_>,
    may_peek: bool,
) -> Result<Response, Failure> {
    match session.next() {
        Next::Member(node) | Next::Delegate(node) => {
            session.count(Counter::MemberFetches);
            if let Some(response) =
                copy_from(session, node, Purpose::Get(session.note.get()), &request).await
            {
                return Ok(response);
            }
        }
        Next::Origin => {
            if may_peek
                && let Some(node) = session.worker.snapshot().previous_home(session.key.hash)
                && let Some(mut response) = copy_from(session, node, Purpose::Peek, &request).await
            {
                if response.note.take().is_some() {
                    session.count(Counter::HandedOver);
                    return Ok(response);
                }
                // So that its connection can be used again.
                while let Some(Ok(_)) = response.body.next().await {}
            }
        }
    }
    origins::send(&session.upstream, &request).await
}

/// Asks a node, unless it may still hold what has been invalidated here.
async fn copy_from(
    session: &Session,
    node: NodeId,
    purpose: Purpose,
    request: &UpstreamRequest<'_>,
) -> Option<Response> {
    let address = session
        .worker
        .snapshot()
        .config()
        .nodes
        .get(usize::from(node))?
        .listen;
    let invalidations = session.invalidations();
    let has_heard = || invalidations.may_copy_from(address, &session.key.bytes);
    invalidations
        .until(MAX_LAG, has_heard)
        .await
        .then_some(())?;
    to_member(session, address, purpose, request).await
}

pub(super) async fn to_member(
    session: &Session,
    address: SocketAddr,
    purpose: Purpose,
    request: &UpstreamRequest<'_>,
) -> Option<Response> {
    let worker = session.worker.clone();
    let is_up = move || {
        let snapshot = worker.snapshot();
        let sender = snapshot.members.sender(address);
        matches!(sender, Some(cluster::Sender::Node(node)) if snapshot.routes().is_up(node))
    };
    is_up().then_some(())?;
    member::send(&session.upstream, address, Rc::new(is_up), purpose, request).await
}
