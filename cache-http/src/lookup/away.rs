//! Answers for a URL whose home is another node: from a copy if it is hot, and else by relaying.

use std::rc::Rc;

use cache_policy::strategy::OfferKind;
use cache_store::now_ms;

use super::lend;
use crate::counters::Counter;
use crate::decide;
use crate::fetch::{copy, pass};
use crate::hot::ask::{ANY_PLACE, Ask, Role};
use crate::hot::heat::Demand;
use crate::response::{Forwarded, Response};
use crate::session::Session;
use crate::store::Search;

pub(crate) async fn answer(session: Rc<Session>, search: Option<Search>) -> Response {
    let (shared, request, hash) = (session.shared(), &session.request, session.key.hash);
    if let Some(Ask::Peer { place }) = session.ask {
        session.role.set(Role::Copier { below: place });
        return lend::to_peer(&session, super::answer(session.clone(), None).await);
    }
    if request.client.is_none() || !decide::may_use_copy(&request.directives) {
        return relay(&session, Role::Plain).await;
    }
    if shared.copies.get(hash, now_ms()).is_none() {
        let response = relay(&session, Role::Willing).await;
        match copy::offer_in(&response).filter(|offer| offer.kind == OfferKind::Hot) {
            None => return response,
            Some(offer) if !copy::adopt(&session, offer) => {
                return relay(&session, Role::Plain).await;
            }
            Some(_) => {}
        }
    }
    session.role.set(Role::Copier { below: ANY_PLACE });
    let response = super::answer(session.clone(), search).await;
    if let Some(source) = response.source() {
        if source.is_hit {
            session.count(Counter::CopyHits);
        }
        let copied = shared.copies.get(hash, now_ms());
        copied.inspect(|copied| copied.count(response.body_len(&request.method)));
    }
    response
}

async fn relay(session: &Rc<Session>, role: Role) -> Response {
    session.role.set(role);
    let response = pass::relay(session).await;
    // The rest of a body that breaks off must not be withheld.
    session.role.set(Role::Plain);
    let demand = Demand::one(response.body_len(&session.request.method));
    session.shared().heat.add(None, demand, now_ms());
    response.forwarded(Forwarded::Bypass)
}
