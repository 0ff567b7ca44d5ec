//! Checks a request that hyper has parsed, and sends it its way.

use std::rc::Rc;

use cache_policy::strategy::Note;
use cluster::{BadUrl, HttpUrl};
use http::header::{CONTENT_LENGTH, IF_MATCH, IF_UNMODIFIED_SINCE, UPGRADE};
use http::request::Parts;
use http::{HeaderMap, HeaderValue, Method, Request, Response, StatusCode, Version};
use hyper::body::{Body as _, Incoming};
use hyper::upgrade::OnUpgrade;

use super::hits::Prelude;
use super::outgoing::{Outgoing, Receipt};
use super::socket::Mark;
use super::{Door, Peer};
use crate::ask::Ask;
use crate::cache::lookup;
use crate::reply::{Forwarded, Reply};
use crate::rules::fields::{Fields, extend_list, has_token, list, value};
use crate::upstream::member::{ERRAND_FIELD, Errand, NOTE_FIELD, write_note};
use crate::upstream::{self, Failure, client, invalidate, origins};
use crate::worker::Start;
use crate::{Counter, body};

/// The host of an HTTP/1.0 request that names none.
const NO_HOST: &[u8] = b"localhost";
/// HTTP/2 lets a connection carry many requests, so they have a bound of their own.
const REQUESTS_PER_CONNECTION: usize = 2;

/// The response, and the origin's connection if that is to become a tunnel.
pub(super) async fn respond(
    peer: &Rc<Peer>,
    request: Request<Incoming>,
    begun: Option<Prelude>,
) -> (Response<Outgoing>, Option<OnUpgrade>) {
    peer.activity.is_past_head.set(true);
    peer.count_request();
    let _marks = (
        Mark::responding(&peer.activity),
        Mark::waiting(&peer.activity),
    );
    let (head, body) = request.into_parts();
    let version = head.version;
    let (ask, reply) = match understand(peer, &head) {
        Ok((url, errand)) => {
            let extras = Extras {
                protocol: protocol_wanted(&head),
                upload: (!body.is_end_stream()).then_some(body),
            };
            let start = (head.method, url, version);
            let mut ask = Ask::new(&peer.worker, start, head.headers, peer.client());
            ask.is_peek = errand == Errand::Peek;
            ask.wishes.only_if_cached |= ask.is_peek;
            let ask = Rc::new(ask);
            (Some(ask.clone()), route(ask, errand, extras, begun).await)
        }
        Err(reply) => {
            peer.worker.count(Counter::Malformed);
            (None, *reply)
        }
    };
    let (shared, mut headers) = (&peer.worker.shared, reply.headers);
    extend_list(&mut headers, "via", &shared.via(Version::HTTP_11));
    extend_list(
        &mut headers,
        "cache-status",
        &format!("{}{}", shared.label, reply.cache_status),
    );
    if let Some(note) = reply.note.filter(|_| peer.door == Door::Members) {
        headers.insert(NOTE_FIELD, value(write_note(note)));
    }
    let is_head = ask.as_ref().is_some_and(|ask| ask.method == Method::HEAD);
    let body = if is_head { body::empty() } else { reply.body };
    let mut response = Response::new(Outgoing::new(
        body,
        Receipt::new(peer, ask, version, reply.status),
    ));
    (*response.status_mut(), *response.headers_mut()) = (reply.status, headers);
    (response, reply.upgrade)
}

/// What only an origin can deal with.
struct Extras {
    upload: Option<Incoming>,
    protocol: Option<HeaderValue>,
}

fn understand(peer: &Peer, head: &Parts) -> Result<(HttpUrl, Errand), Box<Reply>> {
    let refuse = |status, detail| Box::new(Reply::error(status, detail));
    if head.method == Method::CONNECT {
        return Err(refuse(StatusCode::NOT_IMPLEMENTED, "not-a-forward-proxy"));
    }
    let (errand, secure) = match peer.door {
        Door::Members => head.headers.lines(ERRAND_FIELD).find_map(Errand::read),
        door => Some((Errand::Get(Note::default()), door == Door::Https)),
    }
    .ok_or_else(|| refuse(StatusCode::FORBIDDEN, "port-is-for-members"))?;
    let mut hosts = head.headers.lines("host");
    let host = match (head.uri.authority(), hosts.next(), hosts.next()) {
        (Some(authority), _, None) => authority.as_str().as_bytes(),
        (None, Some(host), None) => host,
        (None, None, _) if head.version == Version::HTTP_10 => NO_HOST,
        _ => return Err(refuse(StatusCode::BAD_REQUEST, "needs-one-host")),
    };
    let target = head
        .uri
        .path_and_query()
        .map_or("", |target| target.as_str());
    let mut url = HttpUrl::default();
    url.set(secure, host, target.as_bytes()).map_err(|error| {
        let status = match error {
            BadUrl::TooLong => StatusCode::URI_TOO_LONG,
            _ => StatusCode::BAD_REQUEST,
        };
        Box::new(Reply::explained(status, "bad-url", &error.to_string()))
    })?;
    Ok((url, errand))
}

/// What the client wants to switch to. A tunnel of HTTP itself would get around the routes.
fn protocol_wanted(head: &Parts) -> Option<HeaderValue> {
    let is_http = |name: &[u8]| {
        let name = name.to_ascii_lowercase();
        name.starts_with(b"h2") || name.starts_with(b"http") || name.starts_with(b"tls")
    };
    let is_wanted = head.version == Version::HTTP_11
        && has_token(&head.headers, "connection", "upgrade")
        && !list(&head.headers, "upgrade").any(is_http);
    head.headers.get(UPGRADE).filter(|_| is_wanted).cloned()
}

async fn route(ask: Rc<Ask>, errand: Errand, extras: Extras, begun: Option<Prelude>) -> Reply {
    if let Some((counter, status, detail)) = refusal(&ask) {
        ask.count(counter);
        return Reply::error(status, detail);
    }
    let is_for_origin = !matches!(ask.method, Method::GET | Method::HEAD)
        || extras.upload.is_some()
        || extras.protocol.is_some()
        || ask.headers.contains_key(IF_MATCH)
        || ask.headers.contains_key(IF_UNMODIFIED_SINCE);
    let mut key = ask.key.clone();
    let note = match errand {
        Errand::Get(_) if is_for_origin => return Box::pin(pass_to_origin(&ask, extras)).await,
        Errand::Get(note) => note,
        Errand::Peek => {
            let found = ask.storage().find(&mut key, &ask.headers);
            return lookup::answer(ask, key, found).await;
        }
        Errand::Invalidate | Errand::InvalidateAtHome => {
            Box::pin(invalidate::here(
                &ask,
                &ask.url,
                errand == Errand::InvalidateAtHome,
            ))
            .await;
            return Reply::new(StatusCode::NO_CONTENT, HeaderMap::new(), body::empty());
        }
    };
    let begun = match begun {
        Some(Prelude {
            mut begun,
            key: None,
        }) => {
            begun.start = Start::Looked(ask.storage().find(&mut key, &ask.headers));
            begun
        }
        Some(Prelude {
            begun,
            key: Some(looked_up),
        }) => {
            key = looked_up;
            begun
        }
        None => ask.worker.begin(ask.hash, &mut key, note, &ask.headers),
    };
    ask.note.set(begun.note);
    match begun.start {
        Start::Looked(found) => lookup::answer(ask, key, found).await,
        Start::Pass(next) => {
            ask.next.set(Some(next));
            upstream::pass(&ask).await.forwarded(Forwarded::Bypass)
        }
    }
}

fn refusal(ask: &Ask) -> Option<(Counter, StatusCode, &'static str)> {
    let most = REQUESTS_PER_CONNECTION * ask.site.config.http.max_connections as usize;
    if !ask.site.origins.serve(&ask.url) {
        Some((
            Counter::NoRoute,
            StatusCode::NOT_FOUND,
            "no-origin-for-this-url",
        ))
    } else if has_token(&ask.headers, "cdn-loop", &ask.shared().loop_mark) {
        Some((
            Counter::Looped,
            StatusCode::LOOP_DETECTED,
            "origin-leads-back-here",
        ))
    } else if ask.worker.requests_under_way() > most.div_ceil(ask.shared().threads) {
        Some((
            Counter::Overloaded,
            StatusCode::SERVICE_UNAVAILABLE,
            "too-many-requests",
        ))
    } else {
        None
    }
}

async fn pass_to_origin(ask: &Ask, Extras { upload, protocol }: Extras) -> Reply {
    ask.count(Counter::Passed);
    let mut headers = ask.headers.clone();
    if let Some(protocol) = protocol {
        client::ask_to_upgrade(&mut headers, protocol);
    }
    // An HTTP/2 request without a body need not say so, but many origins insist.
    if upload.is_none() && matches!(ask.method, Method::POST | Method::PUT | Method::PATCH) {
        headers.insert(CONTENT_LENGTH, 0.into());
    }
    let reply = origins::send(ask, &ask.method, headers, upload).await;
    let reply = reply.unwrap_or_else(Failure::reply);
    if !ask.method.is_safe() && (reply.status.is_success() || reply.status.is_redirection()) {
        invalidate::after(ask, &reply.headers).await;
    }
    reply.forwarded(match ask.method {
        Method::GET | Method::HEAD => Forwarded::Request,
        _ => Forwarded::Method,
    })
}
