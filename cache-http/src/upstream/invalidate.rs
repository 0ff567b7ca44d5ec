//! After an unsafe request, removes what it may have changed from every node that may hold it.

use cluster::{HttpUrl, NodeId};
use futures_util::future::join_all;
use http::header::{CONTENT_LOCATION, LOCATION};
use http::{HeaderMap, Method};
use rustc_hash::FxHashSet;

use super::member::{self, Errand};
use crate::Counter;
use crate::ask::Ask;
use crate::cache::record;

/// Invalidates the request's URL, and those of its host that the response points to.
pub(crate) async fn after(ask: &Ask, response: &HeaderMap) {
    let mut urls = vec![ask.url.clone()];
    for name in [LOCATION, CONTENT_LOCATION] {
        let url = response
            .get(name)
            .and_then(|reference| resolve(&ask.url, str::from_utf8(reference.as_bytes()).ok()?));
        urls.extend(
            url.filter(|url| url.authority() == ask.url.authority() && !urls.contains(url)),
        );
    }
    join_all(urls.iter().map(|url| everywhere(ask, url))).await;
}

async fn everywhere(ask: &Ask, url: &HttpUrl) {
    let snapshot = ask.worker.snapshot();
    let (routes, hash) = (snapshot.routes(), url.steering_hash(snapshot.config().seed));
    let (nodes, errand): (FxHashSet<_>, _) = if snapshot.config().steers_to_home() {
        let clusters: FxHashSet<_> = routes.ids().map(|node| routes.cluster_of(node)).collect();
        let homes = clusters
            .into_iter()
            .filter_map(|cluster| routes.home(cluster, hash));
        (homes.collect(), Errand::InvalidateAtHome)
    } else {
        let up = routes.ids().filter(|&node| routes.is_up(node));
        (up.collect(), Errand::Invalidate)
    };
    let others = nodes.iter().filter(|&&node| node != snapshot.me());
    join_all(others.map(|&node| tell(ask, node, errand, url))).await;
    let is_home = errand == Errand::InvalidateAtHome && nodes.contains(&snapshot.me());
    here(ask, url, is_home).await;
}

/// Invalidates at this node. A home first tells the previous one, which it would ask after a miss.
pub(crate) async fn here(ask: &Ask, url: &HttpUrl, is_home: bool) {
    let hash = url.steering_hash(ask.site.config.seed);
    if is_home && let Some(previous) = ask.worker.snapshot().previous_home(hash) {
        tell(ask, previous, Errand::Invalidate, url).await;
    }
    let (storage, key) = (ask.storage(), record::key_of(url));
    storage.tickets.void(&key, false);
    if storage.contains(&key) {
        storage.remove(&key);
        ask.worker.strategy(|strategy, _| strategy.gone(hash));
        ask.count(Counter::Invalidated);
    }
}

async fn tell(ask: &Ask, node: NodeId, errand: Errand, url: &HttpUrl) {
    let request = (&Method::DELETE, url, &HeaderMap::new());
    if let Some(reply) = member::send(ask, node, errand, request).await {
        member::finish(reply).await;
    }
}

/// The URL that `reference` means in a response to `base` (RFC 3986, section 5.2).
fn resolve(base: &HttpUrl, reference: &str) -> Option<HttpUrl> {
    let whole = base.as_str();
    let root = &whole[..whole.len() - base.target().len()];
    let text = match reference.as_bytes() {
        [] | [b'#', ..] => whole.to_owned(),
        [b'/', b'/', ..] => format!("{}:{reference}", whole.split_once(':')?.0),
        [b'/', ..] => format!("{root}{reference}"),
        [b'?', ..] => format!("{root}{}{reference}", base.path()),
        _ if reference.split(['/', '?', '#']).next()?.contains(':') => reference.to_owned(),
        _ => format!("{root}{}/{reference}", base.path().rsplit_once('/')?.0),
    };
    text.parse().ok()
}

#[cfg(test)]
mod tests {
    #[test]
    fn references_are_resolved_against_the_request() {
        let base = "http://a/b/c?q".parse().unwrap();
        for (reference, url) in [
            ("d", "http://a/b/d"),
            ("../d?x:y", "http://a/d?x:y"),
            ("/d", "http://a/d"),
            ("?r", "http://a/b/c?r"),
            ("//e/f", "http://e/f"),
            ("HTTPS://A/", "https://a/"),
        ] {
            assert_eq!(super::resolve(&base, reference).unwrap().as_str(), url);
        }
        assert_eq!(super::resolve(&base, "mailto:x"), None);
    }
}
