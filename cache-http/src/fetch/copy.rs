//! Gets a hot URL's response for a copy. The home is always asked, and may refer this node to another.

use std::io;
use std::time::Duration;

use cache_policy::strategy::{Note, Offer, OfferKind};
use cache_store::now_ms;
use cluster::NodeId;
use futures_util::{StreamExt, stream};
use tokio::time::timeout;

use super::history;
use super::member::ask_member;
use crate::hot::ask::{ASK_FIELD, Ask, CopyRequest};
use crate::hot::copies::Copied;
use crate::response::{Body, Response};
use crate::semantics::conditional;
use crate::session::Session;
use crate::shared::Shared;
use crate::upstream::UpstreamRequest;
use crate::upstream::note::Purpose;

/// How long another copier may be silent. It also ends any wait of two for each other, which takes
/// homes that order them differently.
const PEER_PATIENCE: Duration = Duration::from_secs(5);
/// How long a URL is had from its home alone, after its chain was of no use.
const UNCHAINED_MS: u64 = 10_000;

pub(crate) fn offer_in(response: &Response) -> Option<Offer> {
    response.note.and_then(Offer::of)
}

/// Starts or goes on copying the session's URL, if there is room.
pub(crate) fn adopt(session: &Session, offer: Offer) -> bool {
    let (shared, now) = (session.shared(), now_ms());
    // Copies must not push out what other nodes copy from here.
    let room = (shared.storage.longest_body()).saturating_sub(shared.chains.bytes(now));
    shared.copies.adopt(session.key.hash, offer.len, room, now)
}

pub(super) fn leave_chain(shared: &Shared, hash: u64) {
    shared.unchained.set(hash, Some(now_ms() + UNCHAINED_MS));
}

/// The response, with an offer if it is to be kept. `held` is the version that is stored here.
pub(super) async fn fetch(
    session: &Session,
    home: NodeId,
    request: &mut UpstreamRequest<'_>,
    (below, held): (u16, Option<u64>),
) -> Option<Response> {
    let (shared, hash) = (session.shared(), session.key.hash);
    let own_fields = request.headers.clone();
    if held.is_some() && !session.request.is_signed {
        // A 304 by these would leave this copy under another version than the home's.
        conditional::ask_to_validate(&mut request.headers, None);
    }
    let is_unchained = shared.unchained.has(hash, now_ms()) || history::was_unshareable(session);
    let below = if is_unchained { 0 } else { below };
    let response = follow_referral(session, home, request, (below, held)).await;
    request.headers = own_fields;
    let mut response = response?;
    match offer_in(&response) {
        Some(offer) if offer.kind == OfferKind::Cooled => {
            shared.copies.get(hash, now_ms()).map(Copied::end);
            response.note = None;
        }
        // A 304 that confirms is of use even so.
        Some(offer) if !adopt(session, offer) && offer.kind == OfferKind::Keep => {
            response.note = None;
        }
        _ => {}
    }
    Some(response)
}

async fn follow_referral(
    session: &Session,
    home: NodeId,
    request: &mut UpstreamRequest<'_>,
    (below, held): (u16, Option<u64>),
) -> Option<Response> {
    let response = from_home(session, home, request, (below, held)).await?;
    let Some(referral) = offer_in(&response).filter(|offer| offer.kind == OfferKind::Referral)
    else {
        return Some(response);
    };
    let from_peer = timeout(PEER_PATIENCE, from_peer(session, request, referral));
    if let Ok(Some(response)) = from_peer.await {
        return Some(response);
    }
    leave_chain(session.shared(), session.key.hash);
    from_home(session, home, request, (0, held)).await
}

async fn from_home(
    session: &Session,
    home: NodeId,
    request: &mut UpstreamRequest<'_>,
    (below, held): (u16, Option<u64>),
) -> Option<Response> {
    let copied = session.shared().copies.get(session.key.hash, now_ms());
    let ask = Ask::Home(CopyRequest {
        node: session.worker.snapshot().me(),
        below,
        demand: copied.map(Copied::take_demand).unwrap_or_default(),
        held,
    });
    request.headers.set(ASK_FIELD, ask.to_field());
    ask_member(session, home, Purpose::Get(session.note.get()), request).await
}

/// Only the version that the home has just named is taken, so another copier can add nothing stale.
async fn from_peer(
    session: &Session,
    request: &mut UpstreamRequest<'_>,
    Offer {
        source,
        place,
        version,
        ..
    }: Offer,
) -> Option<Response> {
    (source != session.worker.snapshot().me()).then_some(())?;
    (request.headers).set(ASK_FIELD, Ask::Peer { place }.to_field());
    let response = ask_member(session, source, Purpose::Get(Note::default()), request).await?;
    offer_in(&response)
        .filter(|offer| offer.kind == OfferKind::Keep && offer.version == version)?;
    Some(Response {
        body: watched(session, response.body),
        ..response
    })
}

/// Breaks off if the other copier stalls, and has the rest fetched from the home.
fn watched(session: &Session, body: Body) -> Body {
    let state = (body, session.worker.shared.clone(), session.key.hash);
    Box::pin(stream::unfold(state, async |(mut body, shared, hash)| {
        let piece = timeout(PEER_PATIENCE, body.next()).await;
        let piece = piece.unwrap_or_else(|_| Some(Err(io::ErrorKind::TimedOut.into())))?;
        if piece.is_err() {
            leave_chain(&shared, hash);
        }
        Some((piece, (body, shared, hash)))
    }))
}
