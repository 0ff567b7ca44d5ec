//! Answers PURGE, and says what a purge of a URL or of tags takes out.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use cache_node::invalidation::{PurgeOrder, Scope};
use cluster::{HttpUrl, KeyPurge, Keys, tags_to_purge};
use http::StatusCode;

use crate::counters::Counter;
use crate::key;
use crate::request::Request;
use crate::response::Response;
use crate::semantics::headers::Fields;
use crate::semantics::tags::TAG_FIELDS;
use crate::session::Session;

const MAX_UNDER_WAY: usize = 256;
/// A purge by prefix reads every key of the store.
const PATIENCE: Duration = Duration::from_mins(5);
const SOFT_TAG_FIELD: &str = "xkey-softpurge";

/// What purging a URL, or all that start with it, takes under the rules of `keys`.
pub fn url_orders(
    keys: &mut Keys<'_>,
    url: &HttpUrl,
    as_prefix: bool,
    is_soft: bool,
) -> Vec<PurgeOrder> {
    let order = |KeyPurge { key, as_prefix }| PurgeOrder {
        key: key::of(&key),
        scope: if as_prefix { Scope::Prefix } else { Scope::Key },
        is_soft,
    };
    keys.to_purge(url, as_prefix)
        .into_iter()
        .map(order)
        .collect()
}

/// What purging these tags takes.
pub fn tag_orders(tags: Vec<Vec<u8>>, is_soft: bool) -> Vec<PurgeOrder> {
    let scope = Scope::Tag;
    (tags.into_iter().map(|key| PurgeOrder {
        key,
        scope,
        is_soft,
    }))
    .collect()
}

/// Counts a purge as under way while it lives.
struct UnderWay<'a>(&'a AtomicUsize);

impl Drop for UnderWay<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}

/// For a client that may purge.
pub(crate) async fn answer(session: &Session) -> Response {
    let setup = &session.upstream.setup;
    let orders = match orders(
        &session.request,
        &mut Keys::with(&setup.config, &setup.rules),
    ) {
        Ok(orders) => orders,
        Err(cause) => {
            session.count(Counter::Malformed);
            return Response::explained(StatusCode::BAD_REQUEST, "bad-purge", &cause);
        }
    };
    let under_way = UnderWay(&session.shared().purges_under_way);
    if under_way.0.fetch_add(1, Relaxed) >= MAX_UNDER_WAY {
        session.count(Counter::Overloaded);
        return Response::error(StatusCode::SERVICE_UNAVAILABLE, "too-many-purges");
    }
    match session
        .invalidations()
        .purge_within(&orders, PATIENCE)
        .await
    {
        Ok(_) => {
            session.count(Counter::Purges);
            Response::explained(StatusCode::OK, "purged", "purged")
        }
        Err(error) => {
            tracing::warn!(cause = %error, "a PURGE may not last");
            Response::error(StatusCode::SERVICE_UNAVAILABLE, "purge-may-not-last")
        }
    }
}

fn orders(request: &Request, keys: &mut Keys<'_>) -> Result<Vec<PurgeOrder>, String> {
    let fields = &request.as_it_came();
    let says_yes = |value: &[u8]| !matches!(&*value.to_ascii_lowercase(), b"0" | b"false" | b"no");
    let is_soft = ["soft-purge", "fastly-soft-purge"]
        .iter()
        .any(|name| fields.lines(name).any(says_yes));
    let mut orders = Vec::new();
    let hard_fields = [&TAG_FIELDS[..], &["xkey-purge"]].concat();
    for (names, is_soft) in [(&hard_fields[..], is_soft), (&[SOFT_TAG_FIELD], true)] {
        let mut values = names.iter().flat_map(|name| fields.lines(name)).peekable();
        if values.peek().is_some() {
            orders.extend(tag_orders(tags_to_purge(values)?, is_soft));
        }
    }
    if !orders.is_empty() {
        return Ok(orders);
    }
    let prefix = request
        .url
        .as_str()
        .strip_suffix('*')
        .map(str::parse::<HttpUrl>);
    let prefix = prefix.transpose().map_err(|error| error.to_string())?;
    // An application behind the cache rarely asks by the scheme that its visitors use.
    for is_secure in [false, true] {
        let url = prefix
            .as_ref()
            .unwrap_or(&request.url)
            .with_scheme(is_secure);
        orders.extend(url_orders(keys, &url, prefix.is_some(), is_soft));
    }
    Ok(orders)
}
