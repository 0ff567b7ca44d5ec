//! URLs in heavy demand, which the nodes that clients reach serve from copies.

mod balance;
mod coherence;
mod limits;
mod meter;

use crate::support::{Cache, Message, Origin};

const URL: &str = "http://a.test/hot";
const PIN: &str = "pins = ['http://a.test/hot']";
/// Several times what makes a URL hot.
const MAX_REQUESTS_TO_HEAT: usize = 200;

/// A cluster of `nodes`, each with `keys`, in which `n0` is the home of `/hot`.
fn cluster(origin: &Origin, nodes: usize, keys: &str) -> Cache {
    let home = format!("{keys}\n{PIN}");
    let mut all = vec![keys; nodes];
    all[0] = &home;
    Cache::cluster(&origin.url(), "", &all)
}

/// Whether the node that was asked has answered with no help.
fn is_own_hit(response: &Message) -> bool {
    response.is_hit() && !response.field("cache-status").contains(',')
}

/// Asks each node until it answers from its own store.
#[track_caller]
fn heat(cache: &Cache, fields: &str) {
    for node in 0..cache.nodes.len() {
        let mut client = cache.client_of(node);
        let is_copied = |_| is_own_hit(&client.ask("GET /hot", fields).response());
        assert!((0..MAX_REQUESTS_TO_HEAT).any(is_copied), "n{node} relays");
    }
}

fn fetches(origin: &Origin) -> usize {
    let is_hot = |request: &&Message| request.head.starts_with("GET /hot ");
    origin.requests().iter().filter(is_hot).count()
}
