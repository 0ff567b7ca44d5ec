//! Invalidates, at every node, what an origin has changed or removed.

use std::time::Duration;

use cache_node::invalidation::StorePermit;
use cache_store::now_ms;
use cluster::HttpUrl;
use futures_util::future::join_all;
use http::Method;

use super::member::to_member;
use super::send::request_with;
use crate::admit::displace;
use crate::meta::CachedResponse;
use crate::response::Response;
use crate::semantics::headers::Headers;
use crate::semantics::reference;
use crate::session::Session;
use crate::store::lock::CacheLock;
use crate::upstream::note::Purpose;
use crate::upstream::{UpstreamRequest, origins};

/// The longest that a response waits for the disk. The other nodes have it by then.
const MAX_WAIT: Duration = Duration::from_secs(2);

/// After an unsafe request: its URL, and those of its host that the response points to.
pub(super) async fn after_change(session: &Session, response: &Headers) {
    let own = &session.request.url;
    let mut urls = vec![own.clone()];
    for name in ["location", "content-location"] {
        let text = response
            .get(name)
            .and_then(|text| reference::resolve(own, text));
        let url = text.and_then(|text| text.parse::<HttpUrl>().ok());
        urls.extend(url.filter(|url| url.authority() == own.authority() && !urls.contains(url)));
    }
    join_all(urls.iter().map(|url| everywhere(session, url, None, true))).await;
}

/// If `response` is the origin's word that the content is gone, which this says. `permit` stays
/// valid through that.
pub(super) async fn if_gone(
    session: &Session,
    response: &Response,
    stored: Option<&CachedResponse>,
    permit: Option<&mut StorePermit>,
) -> bool {
    let is_known = stored.is_some_and(|old| displace::says_gone(old.meta.status));
    // To a token that has run out, or to an unknown host, it says nothing of the content.
    let is_news = !is_known && !session.request.differs_from_key();
    if response.is_from_member || !is_news || !displace::says_gone(response.status) {
        return false;
    }
    let (said, is_held) = (
        (response.status, &response.headers),
        session.storage().contains(&session.key.bytes),
    );
    let neutral = is_held.then(|| displace::neutral_fields(&session.request, stored));
    let verdict = match neutral.flatten() {
        Some(headers) => Box::pin(ask_if_gone(session, headers)).await,
        None => None,
    };
    let is_gone =
        verdict.unwrap_or_else(|| displace::seems_gone(&session.request, said, stored, now_ms()));
    // Any other node may hold a copy, from a time when it stood in for the home.
    if is_gone && (is_held || session.worker.snapshot().config().nodes.len() > 1) {
        everywhere(session, &session.request.url, permit, is_held).await;
    }
    is_gone
}

/// The origin has replaced a response that was still fresh, so its copies must go. `permit` stays
/// valid through that.
pub(super) async fn copies(
    session: &Session,
    permit: &mut StorePermit,
    lock: Option<&mut CacheLock>,
) {
    // With a void permit, another invalidation has seen to them.
    if permit.is_valid() && (session.shared().chains).is_copied(session.key.hash, now_ms()) {
        let invalidations = session.invalidations();
        let progress = invalidations.invalidate(&session.key.bytes, Some(permit));
        if let Some(lock) = lock {
            lock.renew(permit);
        }
        (invalidations.until(MAX_WAIT, || invalidations.has_spread(progress))).await;
    }
}

/// What the origin says to a request with these fields, if that settles it.
async fn ask_if_gone(session: &Session, headers: Headers) -> Option<bool> {
    let request = UpstreamRequest {
        method: &Method::GET,
        interim: None,
        ..request_with(session, headers)
    };
    let status = origins::send(&session.upstream, &request)
        .await
        .ok()?
        .status;
    match status.as_u16() {
        ..400 => Some(false),
        _ => displace::says_gone(status).then_some(true),
    }
}

/// For a node of an earlier release, which tells only the nodes that are up.
pub(crate) async fn for_member(session: &Session, purpose: Purpose) {
    let url = &session.request.url;
    if purpose == Purpose::InvalidateAtHome {
        tell_nodes_without_log(session, url).await;
    }
    publish(session, url, None, false).await;
}

async fn everywhere(
    session: &Session,
    url: &HttpUrl,
    mut permit: Option<&mut StorePermit>,
    syncs: bool,
) {
    publish(session, url, permit.as_deref_mut(), syncs).await;
    if tell_nodes_without_log(session, url).await {
        // Until they heard, it could be copied back from them.
        publish(session, url, permit, syncs).await;
    }
}

async fn publish(session: &Session, url: &HttpUrl, permit: Option<&mut StorePermit>, syncs: bool) {
    let invalidations = session.invalidations();
    let progress = invalidations.invalidate(&session.upstream.store_key(url), permit);
    if syncs {
        invalidations.request_sync();
    }
    let is_done =
        || invalidations.has_spread(progress) && (!syncs || invalidations.is_synced(progress));
    invalidations.until(MAX_WAIT, is_done).await;
}

/// Says whether there were any.
async fn tell_nodes_without_log(session: &Session, url: &HttpUrl) -> bool {
    let config = session.worker.snapshot().config().clone();
    let nodes = config.nodes.iter().map(|node| node.listen);
    let nodes: Vec<_> = nodes
        .filter(|&node| session.invalidations().keeps_no_log(node))
        .collect();
    let request = UpstreamRequest {
        method: &Method::DELETE,
        url,
        host: &url.authority().to_owned().into(),
        target: &url.target().to_owned().into(),
        ..request_with(session, Headers::default())
    };
    // Twice, since one may copy it back from another that has yet to hear.
    for _ in 0..nodes.len().min(2) {
        join_all(
            nodes
                .iter()
                .map(|&node| to_member(session, node, Purpose::Invalidate, &request)),
        )
        .await;
    }
    !nodes.is_empty()
}
