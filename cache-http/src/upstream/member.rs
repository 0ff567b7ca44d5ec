//! A request to another node: HTTP/1.1 with one more field, on the members' port, and inside TLS if
//! the cluster has a secret.

use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Duration;

use cluster_secret::{Proof, Service};

use super::addresses::Addresses;
use super::exchange::{self, Limits};
use super::note::{PURPOSE_FIELD, Purpose};
use super::origins::MAX_ATTEMPTS;
use super::pool::Pool;
use super::{Upstream, UpstreamRequest};
use crate::counters::Counter;
use crate::http1::head::{self, MAX_MEMBER_FIELDS};
use crate::response::Response;
use crate::rules::COOKIES_FIELD;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
/// For requests that involve no origin.
const BRIEF_TIMEOUT: Duration = Duration::from_secs(2);
/// Beyond the origins' timeouts, so that the node nearest to them gives up first.
const GRACE: Duration = Duration::from_secs(5);

fn pool_of(upstream: &Upstream, node: SocketAddr) -> Rc<Pool> {
    let (setup, keyring) = (&upstream.setup, upstream.setup.secrets.keyring());
    upstream.follow(&keyring);
    let new_pool = || {
        let addresses = Addresses::new(node.ip().to_string(), node.port());
        // Members know each other by address.
        Pool::new(
            addresses,
            keyring.tls_client(Service::Node(node)),
            Some(setup.node.listen.ip()),
            CONNECT_TIMEOUT,
            &setup.config.http,
        )
    };
    let mut pools = upstream.members.borrow_mut();
    pools.entry(node).or_insert_with(new_pool).clone()
}

/// The node's answer, or `None` if it gave none while it was up.
pub(crate) async fn send(
    upstream: &Upstream,
    node: SocketAddr,
    is_up: Rc<dyn Fn() -> bool>,
    purpose: Purpose,
    request: &UpstreamRequest<'_>,
) -> Option<Response> {
    let (settings, pool) = (&upstream.setup.config.http, pool_of(upstream, node));
    let proof = Proof::new(
        upstream.setup.secrets.clone(),
        upstream.members_credential.get(),
    );
    let mut headers = request.headers.clone();
    headers.set(PURPOSE_FIELD, purpose.to_field(request.url.is_secure()));
    if let Some(names) = request.removed_cookies {
        headers.set(COOKIES_FIELD, names.clone());
    }
    let head = head::write_request(request.method, request.target, request.host, &headers);
    let limits = Limits {
        silence: match purpose {
            Purpose::Get(_) => {
                (settings.origin_timeout.0 + settings.connect_timeout()) * MAX_ATTEMPTS + GRACE
            }
            _ => BRIEF_TIMEOUT,
        },
        max_fields: MAX_MEMBER_FIELDS,
        is_up: Some(is_up),
        proof: Some(proof.into()),
        origin_tally: None,
    };
    let outcome = exchange::send(&pool, head.into(), request, limits).await;
    outcome
        .inspect_err(|_| upstream.tally.counters.count(Counter::MemberFailures))
        .ok()
}
