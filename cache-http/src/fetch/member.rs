//! Sends a request to another node, if that is up and may be believed.

use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Duration;

use cluster::NodeId;

use crate::counters::Counter;
use crate::response::Response;
use crate::session::Session;
use crate::upstream::note::Purpose;
use crate::upstream::{UpstreamRequest, member};

/// How long a node has to hear of a URL's invalidation, before the origin is asked in its place.
const MAX_LAG: Duration = Duration::from_millis(250);

/// Asks a node, unless it may still hold what has been invalidated here.
pub(super) async fn ask_member(
    session: &Session,
    node: NodeId,
    purpose: Purpose,
    request: &UpstreamRequest<'_>,
) -> Option<Response> {
    if purpose != Purpose::Peek {
        session.count(Counter::MemberFetches);
    }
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
