//! Checks a request, in whichever version of HTTP it came, and sends it its way.

use std::rc::Rc;
use std::time::SystemTime;

use cache_policy::strategy::{Next, Note, Step};
use cluster::{BadUrl, HttpSettings};
use http::{Method, StatusCode, Version};

use super::activity::Mark;
use super::peer::{Peer, Port, Sender};
use super::sending::Sending;
use crate::counters::Counter;
use crate::fetch::{invalidate, pass};
use crate::hot::ask::{ASK_FIELD, Ask};
use crate::request::{BadRequest, Request, RequestHead};
use crate::response::{Body, Forwarded, InterimSender, Response};
use crate::rules::ResponseEdits;
use crate::semantics::fields::has_token;
use crate::semantics::headers::Headers;
use crate::session::Session;
use crate::store::Search;
use crate::upload::Upload;
use crate::upstream::Upstream;
use crate::upstream::note::{NOTE_FIELD, Purpose, write_note};
use crate::{lookup, purge};

/// HTTP/2 lets a connection carry many requests, so they have a bound of their own.
const REQUESTS_PER_CONNECTION: usize = 2;

/// A request as it was read.
pub(super) struct Incoming {
    pub(super) head: RequestHead,
    pub(super) body: Option<Body>,
    /// Absent for HTTP/1.0, which knows no interim responses.
    pub(super) interim: Option<InterimSender>,
    pub(super) begun: Option<Box<Begun>>,
}

/// What the fast path did for a request before that proved to be no plain hit.
pub(super) struct Begun {
    pub(super) hash: u64,
    pub(super) note: Note,
    pub(super) step: Step,
    pub(super) search: Option<Search>,
}

pub(super) async fn answer(peer: &Rc<Peer>, incoming: Incoming) -> (Response, Sending) {
    let Incoming {
        head,
        body,
        interim,
        begun,
    } = incoming;
    let _marks = (
        Mark::responding(&peer.activity),
        Mark::waiting(&peer.activity),
    );
    peer.count_request();
    let version = head.version;
    let expectant =
        (interim.clone()).filter(|_| has_token(&head.headers, "expect", "100-continue"));
    let (session, purpose) = match open_session(peer, head, interim) {
        Ok(opened) => opened,
        Err(refusal) => return finish(peer, None, version, *refusal),
    };
    let upload = body.map(|body| Upload::new(body, session.settings().client_timeout.0, expectant));
    let response = route(session.clone(), purpose, upload, begun).await;
    finish(peer, Some(session), version, response)
}

/// Refuses what could not be read as a request.
pub(super) fn refuse(
    peer: &Rc<Peer>,
    status: StatusCode,
    detail: &'static str,
) -> (Response, Sending) {
    peer.worker.count(Counter::Malformed);
    finish(
        peer,
        None,
        Version::HTTP_11,
        Response::error(status, detail),
    )
}

fn finish(
    peer: &Rc<Peer>,
    session: Option<Rc<Session>>,
    version: Version,
    mut response: Response,
) -> (Response, Sending) {
    let (shared, headers) = (&peer.worker.shared, &mut response.headers);
    if !headers.contains("date") {
        headers.set("Date", httpdate::fmt_http_date(SystemTime::now()));
    }
    headers.extend_list("Via", &shared.via(Version::HTTP_11));
    // In lower case, which operators' scripts may match.
    headers.extend_list(
        "cache-status",
        &format!("{}{}", shared.label, response.cache_status),
    );
    if let Some(note) = response.note.filter(|_| peer.port == Port::Members) {
        headers.set(NOTE_FIELD, write_note(note).to_vec());
    }
    if let Some(request) = session.as_ref().map(|session| &session.request)
        && request.client.is_some()
    {
        ResponseEdits::new(&request.rules, response.status, request.is_cacheable).apply(headers);
    }
    let sending = Sending::new(peer, session, version, response.status);
    (response, sending)
}

fn open_session(
    peer: &Peer,
    head: RequestHead,
    interim: Option<InterimSender>,
) -> Result<(Rc<Session>, Purpose), Box<Response>> {
    let (upstream, forbid) = (peer.worker.upstream(), |reason, detail| {
        peer.worker.count(reason);
        Box::new(Response::error(StatusCode::FORBIDDEN, detail))
    });
    if let Some(reason) = peer.refusal() {
        return Err(forbid(reason, "not-allowed"));
    }
    let setup = &upstream.setup;
    let sender = peer.sender(setup, &head.headers);
    let sender = sender.ok_or_else(|| forbid(Counter::Malformed, "port-is-for-members"))?;
    if is_own_purge(&head.method, &setup.config.http) {
        let named = sender.client.filter(|client| !client.is_unnamed);
        if !named.is_some_and(|client| setup.purge_from.contains(client.address)) {
            return Err(forbid(Counter::NotAllowed, "not-in-purge-from"));
        }
    } else if !peer.allows(setup, sender) {
        return Err(forbid(Counter::NotAllowed, "not-allowed"));
    }
    let ask = (head.headers.get(ASK_FIELD))
        .filter(|_| sender.client.is_none())
        .and_then(Ask::read);
    let request = understand(&upstream, sender, head);
    let request = request.inspect_err(|_| peer.worker.count(Counter::Malformed))?;
    let mut session = Session::new(&peer.worker, upstream, request, interim);
    session.ask = ask;
    session.is_peek = sender.purpose == Purpose::Peek;
    session.request.directives.only_if_cached |= session.is_peek;
    Ok((Rc::new(session), sender.purpose))
}

/// Whether a request is for the cache to purge, and not for the origin.
fn is_own_purge(method: &Method, settings: &HttpSettings) -> bool {
    !settings.purge_from.is_empty() && method == "PURGE"
}

pub(super) fn understand(
    upstream: &Upstream,
    Sender {
        client, is_secure, ..
    }: Sender,
    mut head: RequestHead,
) -> Result<Request, Box<Response>> {
    if head.method == Method::CONNECT {
        return Err(Response::error(StatusCode::NOT_IMPLEMENTED, "not-a-forward-proxy").into());
    }
    client.inspect(|client| client.remove_own_hops(&mut head.headers));
    let (client, matcher) = (client.map(|client| client.address), &upstream.matcher);
    let request = Request::new(head, is_secure, client, &mut matcher.borrow_mut());
    Ok(request.map_err(|error| match error {
        BadRequest::NotOneHost => Response::error(StatusCode::BAD_REQUEST, "needs-one-host"),
        BadRequest::Url(error) => {
            let status = match error {
                BadUrl::TooLong => StatusCode::URI_TOO_LONG,
                _ => StatusCode::BAD_REQUEST,
            };
            Response::explained(status, "bad-url", &error.to_string())
        }
    })?)
}

async fn route(
    session: Rc<Session>,
    purpose: Purpose,
    upload: Option<Upload>,
    begun: Option<Box<Begun>>,
) -> Response {
    if is_own_purge(&session.request.method, session.settings()) {
        return Box::pin(purge::answer(&session)).await;
    }
    if let Some((counter, status, detail)) = refusal(&session) {
        session.count(counter);
        return Response::error(status, detail);
    }
    let mut note = match purpose {
        Purpose::Invalidate | Purpose::InvalidateAtHome => {
            Box::pin(invalidate::for_member(&session, purpose)).await;
            return Response::empty(StatusCode::NO_CONTENT, Headers::default());
        }
        _ if !session.request.is_cacheable => {
            return Box::pin(pass::to_origin(session, upload)).await;
        }
        Purpose::Peek => return lookup::answer(session, None).await,
        Purpose::Get(note) => note,
    };
    // A reload may have changed the key since.
    let begun = begun.filter(|begun| begun.hash == session.key.hash);
    let Begun {
        note, step, search, ..
    } = begun.map_or_else(
        || {
            let step = session
                .worker
                .begin(session.key.hash, &session.key.bytes, &mut note);
            Begun {
                hash: session.key.hash,
                note,
                step,
                search: None,
            }
        },
        |begun| *begun,
    );
    session.note.set(note);
    let copies_hot_urls = session.worker.copies_hot_urls();
    match step {
        Step::Lookup if copies_hot_urls => lookup::lend::as_home(session, search).await,
        Step::Pass(next @ Next::Member(_)) if copies_hot_urls => {
            session.next.set(Some(next));
            Box::pin(lookup::away::answer(session, search)).await
        }
        Step::Lookup => lookup::answer(session, search).await,
        Step::Pass(next) => {
            session.next.set(Some(next));
            Box::pin(pass::relay(&session))
                .await
                .forwarded(Forwarded::Bypass)
        }
    }
}

fn refusal(session: &Session) -> Option<(Counter, StatusCode, &'static str)> {
    let (request, shared) = (&session.request, session.shared());
    let most = REQUESTS_PER_CONNECTION * session.settings().max_connections as usize;
    if session.upstream.setup.routes.find(&request.url).is_none() {
        Some((
            Counter::NoRoute,
            StatusCode::NOT_FOUND,
            "no-origin-for-this-url",
        ))
    } else if has_token(&request.headers, "cdn-loop", &shared.loop_mark) {
        Some((
            Counter::Looped,
            StatusCode::LOOP_DETECTED,
            "origin-leads-back-here",
        ))
    } else if session.worker.requests_under_way() > most.div_ceil(shared.threads) {
        Some((
            Counter::Overloaded,
            StatusCode::SERVICE_UNAVAILABLE,
            "too-many-requests",
        ))
    } else {
        None
    }
}
