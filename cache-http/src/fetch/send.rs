//! Sends a GET or a HEAD where the strategy says.

use std::cell::Cell;

use cache_policy::strategy::Next;
use futures_util::StreamExt;

use super::member::ask_member;
use super::{copy, history};
use crate::counters::Counter;
use crate::hot::ask::{ASK_FIELD, Ask, Role};
use crate::response::Response;
use crate::semantics::conditional::CONDITIONS;
use crate::semantics::headers::Headers;
use crate::session::Session;
use crate::upstream::note::Purpose;
use crate::upstream::{Failure, UpstreamRequest, origins};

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
/// before the origin. A copier gets a 304 if the version that it `held` is the present one.
pub(super) async fn send(
    session: &Session,
    request: UpstreamRequest<'_>,
    may_peek: bool,
    held: Option<u64>,
) -> Result<Response, Failure> {
    let mut response = to_next(session, request, may_peek, held).await?;
    if session.request.rules.strip_cookies {
        response.headers.remove("set-cookie");
    }
    Ok(response)
}

async fn to_next(
    session: &Session,
    mut request: UpstreamRequest<'_>,
    may_peek: bool,
    held: Option<u64>,
) -> Result<Response, Failure> {
    match session.next() {
        Next::Member(node) | Next::Delegate(node) => {
            let response = match session.role.get() {
                Role::Copier { below } => {
                    Box::pin(copy::fetch(session, node, &mut request, (below, held))).await
                }
                role => {
                    if role == Role::Willing {
                        request.headers.set(ASK_FIELD, Ask::Relay.to_field());
                    }
                    ask_member(session, node, Purpose::Get(session.note.get()), &request).await
                }
            };
            if let Some(response) = response {
                return Ok(response);
            }
            request.headers.remove(ASK_FIELD);
        }
        Next::Origin => {
            if may_peek
                && let Some(node) = session.worker.snapshot().previous_home(session.key.hash)
                && let Some(mut response) = ask_member(session, node, Purpose::Peek, &request).await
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
