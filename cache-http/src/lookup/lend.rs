//! Answers for a URL that other nodes may copy: at its home, or at a copier further up its chain.

use std::rc::Rc;
use std::time::Duration;

use cache_policy::strategy::{Offer, OfferKind};
use cache_store::now_ms;
use http::{Method, StatusCode};

use crate::hot::ask::{ANY_PLACE, Ask, CopyRequest};
use crate::hot::heat::{Demand, Threshold};
use crate::meta::CacheMeta;
use crate::respond;
use crate::response::{Response, Source, body_of};
use crate::semantics::conditional;
use crate::semantics::directives::Directives;
use crate::semantics::headers::Headers;
use crate::session::Session;
use crate::store::Search;

/// A shorter body costs the home less than a referral's round trips cost the copier.
const MIN_CHAINED_BYTES: u64 = 256 << 10;
/// How long a fetch from the origin is kept for the node that was told to ask again.
const LINGER: Duration = Duration::from_secs(1);

/// Answers as the home, and counts the demand.
pub(crate) async fn as_home(session: Rc<Session>, search: Option<Search>) -> Response {
    let (heat, hash) = (&session.shared().heat, session.key.hash);
    // One that is passed along a chain, or repeated, has been counted.
    let is_news = !matches!(session.ask, Some(Ask::Home(asked)) if asked.below != ANY_PLACE);
    if let Some(Ask::Home(asked)) = session.ask {
        heat.add(Some(hash), asked.demand, now_ms());
    }
    let requests = u64::from(is_news);
    heat.add(Some(hash), Demand { requests, bytes: 0 }, now_ms());
    let before = heat.requests(hash);
    let response = super::answer(session.clone(), search).await;
    let Some(source) = copyable(&session, &response) else {
        heat.add(None, bytes_of(&session, &response), now_ms());
        return response;
    };
    let (demand, now) = (bytes_of(&session, &response), now_ms());
    // Those that came while this one waited for the origin are likely to want as much.
    let owed = (heat.requests(hash).saturating_sub(before)).saturating_mul(demand.bytes);
    let threshold = Threshold {
        is_bulky: session.storage().is_bulky(source.meta.len.unwrap_or(0)),
        is_copied: matches!(session.ask, Some(Ask::Home(_))),
    };
    let is_hot = heat.is_hot(hash, owed, threshold, now);
    if is_news {
        heat.add(Some(hash), demand, now);
    }
    match session.ask {
        Some(Ask::Relay) if is_hot && may_withhold(&session, &response, &source.meta) => {
            withhold(response, source, offer(OfferKind::Hot, &source.meta, now))
        }
        // What goes along a chain is for a node that the home has just found it hot for.
        Some(Ask::Home(asked)) if is_hot || (!is_news && asked.below > 0) => {
            to_copier(&session, response, source, asked)
        }
        Some(Ask::Home(_)) => with_offer(response, OfferKind::Cooled, &source.meta),
        Some(Ask::Peer { .. }) => to_peer(&session, response),
        _ => response,
    }
}

/// Offers a response to the next node in its chain.
pub(crate) fn to_peer(session: &Session, response: Response) -> Response {
    match copyable(session, &response) {
        Some(source) => with_offer(response, OfferKind::Keep, &source.meta),
        None => response,
    }
}

fn bytes_of(session: &Session, response: &Response) -> Demand {
    Demand {
        requests: 0,
        bytes: response.body_len(&session.request.method),
    }
}

/// What the response was made from, if that has been admitted and a store can keep it for others.
fn copyable(session: &Session, response: &Response) -> Option<Source> {
    response.source().filter(|Source { meta, .. }| {
        meta.freshness.lifetime > 0
            && !meta.may_blame_request()
            && (meta.len).is_some_and(|len| len <= session.storage().longest_body())
            && response.status != StatusCode::RANGE_NOT_SATISFIABLE
    })
}

/// Whether its client loses nothing by asking again, and the origin sees nothing of that.
fn may_withhold(session: &Session, response: &Response, meta: &CacheMeta) -> bool {
    let headers = &response.headers;
    session.request.method == Method::GET
        && meta.freshness.is_fresh(now_ms())
        && response.status != StatusCode::NOT_MODIFIED
        && (!headers.contains("set-cookie") || session.settings().share_cookies)
        && (!meta.is_sliced() || can_be_stored(response))
        && (response.source().is_some_and(|source| source.is_hit)
            || Directives::of_response(headers).personal_fields.is_empty())
}

/// Parts of a long body can be put together only by a strong validator.
fn can_be_stored(response: &Response) -> bool {
    response.status != StatusCode::PARTIAL_CONTENT
        || conditional::strong_validator(&response.headers).is_some()
}

fn to_copier(
    session: &Session,
    mut response: Response,
    source: Source,
    asked: CopyRequest,
) -> Response {
    let (meta, now, snapshot) = (&source.meta, now_ms(), session.worker.snapshot());
    let (len, is_up) = (meta.len.unwrap_or(0), |node| snapshot.routes().is_up(node));
    let link = (session.shared().chains).join((session.key.hash, len), asked.node, is_up, now);
    if asked.held == Some(meta.version()) {
        response.status = StatusCode::NOT_MODIFIED;
        response.headers = respond::not_modified(response.headers);
        response.body = body_of(bytes::Bytes::new());
        return with_offer(response, OfferKind::Confirmed, meta);
    }
    match link.filter(|link| link.place < asked.below && len >= MIN_CHAINED_BYTES) {
        Some(link) if may_withhold(session, &response, meta) => {
            let referral = Offer {
                source: link.source,
                place: link.place,
                ..offer(OfferKind::Referral, meta, now)
            };
            withhold(response, source, referral)
        }
        _ => with_offer(response, OfferKind::Keep, meta),
    }
}

fn offer(kind: OfferKind, meta: &CacheMeta, now: u64) -> Offer {
    Offer {
        kind,
        version: meta.version(),
        len: meta.len.unwrap_or(0),
        age_fraction: (meta.freshness.age(now) % 1000) as u16,
        source: 0,
        place: 0,
    }
}

fn with_offer(mut response: Response, kind: OfferKind, meta: &CacheMeta) -> Response {
    let now = now_ms();
    // Again, so that it and the offer's fraction are of one moment.
    (response.headers).set("Age", (meta.freshness.age(now) / 1000).to_string());
    response.note = Some(offer(kind, meta, now).to_note());
    response
}

/// Sends only the offer.
fn withhold(response: Response, source: Source, offer: Offer) -> Response {
    if source.is_fetching && source.meta.is_sliced() {
        // A fetch ends with its last reader, and the origin would see a second.
        tokio::task::spawn_local(async move {
            tokio::time::sleep(LINGER).await;
            drop(response.body);
        });
    }
    Response {
        note: Some(offer.to_note()),
        ..Response::empty(StatusCode::NO_CONTENT, Headers::default())
    }
}
