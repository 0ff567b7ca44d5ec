//! One request to one server that is no member: an origin, or where its redirect leads.

use std::rc::Rc;

use cluster::HttpUrl;

use super::addresses::Addresses;
use super::exchange::{self, Limits};
use super::pool::Pool;
use super::{Failure, Upstream, UpstreamRequest};
use crate::counters::Counter;
use crate::http1::head::{self, MAX_FIELDS};
use crate::response::Response;
use crate::semantics::headers::Headers;

/// Beside the file's own. Redirects and `Host` can name any number.
const MAX_OTHER_POOLS: usize = 1024;

/// A request as one server gets it.
pub(super) struct Call {
    /// Its scheme and authority say where to connect.
    pub(super) server: HttpUrl,
    pub(super) host: Vec<u8>,
    pub(super) target: Vec<u8>,
    pub(super) headers: Headers,
}

pub(super) fn pool_of(upstream: &Upstream, server: &HttpUrl) -> Rc<Pool> {
    let (config, mut pools) = (&upstream.setup.config, upstream.origins.borrow_mut());
    if let Some(pool) = pools.get(server.root()) {
        return pool.clone();
    }
    if pools.len() >= MAX_OTHER_POOLS + config.origins.len() {
        let victim = pools.keys().nth(fastrand::usize(..pools.len())).cloned();
        victim.map(|root| pools.remove(&root));
    }
    let tls = (server.is_secure()).then(|| upstream.setup.to_origins.clone());
    let timeout = config.http.connect_timeout();
    let pool = Pool::new(Addresses::of(server), tls, None, timeout, &config.http);
    pools.insert(server.root().to_owned(), pool.clone());
    pool
}

pub(super) async fn ask(
    upstream: &Upstream,
    call: &Call,
    request: &UpstreamRequest<'_>,
) -> Result<Response, Failure> {
    let head = head::write_request(request.method, &call.target, &call.host, &call.headers);
    let limits = Limits {
        silence: upstream.setup.config.http.origin_timeout.0,
        max_fields: MAX_FIELDS,
        is_up: None,
        proof: None,
        origin_tally: Some(upstream.tally.clone()),
    };
    let pool = pool_of(upstream, &call.server);
    let outcome = exchange::send(&pool, head.into(), request, limits).await;
    outcome.map_err(|(failure, cause)| {
        let origin = call.server.as_str().trim_end_matches('/');
        match failure {
            Failure::BadUpload => return failure,
            Failure::TimedOut => tracing::warn!(origin, "an origin did not answer in time"),
            _ => tracing::warn!(origin, cause, "a request to an origin failed"),
        }
        upstream.tally.counters.count(Counter::OriginFailures);
        failure
    })
}
