//! Requests that go upstream as they came, and whose responses are not stored.

use std::rc::Rc;
use std::time::Duration;

use http::Method;

use super::send::{request_with, send};
use super::{invalidate, resume};
use crate::counters::Counter;
use crate::response::{Forwarded, Response};
use crate::semantics::headers::Headers;
use crate::session::Session;
use crate::upload::Upload;
use crate::upstream::{Failure, origins};

/// The longest that an unsafe request waits for the disk, before it goes to the origin.
const MAX_INTENT_WAIT: Duration = Duration::from_millis(100);

/// Sends a GET or a HEAD where the strategy says.
pub(crate) async fn relay(session: &Rc<Session>) -> Response {
    let request = request_with(session, session.request.headers.clone());
    match send(session, request, false, None).await {
        Ok(response) => {
            invalidate::if_gone(session, &response, None, None).await;
            resume::outlasting_member(session, response)
        }
        Err(failure) => failure.response(),
    }
}

/// Sends a request that no cache may answer to the origin.
pub(crate) async fn to_origin(session: Rc<Session>, upload: Option<Upload>) -> Response {
    session.count(Counter::Passed);
    let reason = match session.request.method {
        Method::GET | Method::HEAD if session.request.rules.bypass => Forwarded::Bypass,
        Method::GET | Method::HEAD => Forwarded::Request,
        _ => Forwarded::Method,
    };
    let response = if session.request.method.is_safe() {
        exchange(&session, upload).await.0
    } else {
        // A task of its own, since the invalidation must follow whatever the client does.
        let task = tokio::task::spawn_local(change(session, upload));
        task.await.unwrap_or_else(|_| Failure::Error.response())
    };
    response.forwarded(reason)
}

async fn change(session: Rc<Session>, upload: Option<Upload>) -> Response {
    let invalidations = &session.storage().invalidations;
    let intent = invalidations.intend(&session.key.bytes);
    invalidations
        .until(MAX_INTENT_WAIT, || intent.is_written())
        .await;
    let (response, is_in_doubt) = exchange(&session, upload).await;
    if response.status.is_success() || response.status.is_redirection() {
        invalidate::after_change(&session, &response.headers).await;
    } else if is_in_doubt {
        invalidate::after_change(&session, &Headers::default()).await;
    }
    intent.end();
    response
}

/// The response, and whether an origin that gave none may have acted on the request.
async fn exchange(session: &Session, upload: Option<Upload>) -> (Response, bool) {
    let mut request = request_with(session, session.request.headers.clone());
    let takes_body = matches!(*request.method, Method::POST | Method::PUT | Method::PATCH);
    match (&upload, request.headers.contains("content-length")) {
        (Some(_), false) => request.headers.set("Transfer-Encoding", "chunked"),
        // An HTTP/2 request without a body need not say so, but many origins insist.
        (None, false) if takes_body => request.headers.set("Content-Length", "0"),
        _ => {}
    }
    request.upload = upload.map(Rc::new);
    let outcome = origins::send(&session.upstream, &request).await;
    if matches!(outcome, Err(Failure::BadUpload)) {
        session.count(Counter::Malformed);
    }
    (
        outcome.unwrap_or_else(Failure::response),
        request.is_in_doubt.get(),
    )
}
