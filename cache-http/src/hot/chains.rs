//! Who has copies of this node's URLs. Each gets a long body from the one that asked before it, so
//! that no node sends it to more than one other.

use std::collections::HashMap;

use cluster::NodeId;
use parking_lot::Mutex;

use super::COPIED_MS;

const MAX_URLS: usize = 1024;
/// How long a node stays in a chain without asking. Its copy is likely to outlast its demand.
const LINK_MS: u64 = 120_000;

#[derive(Default)]
pub(crate) struct Chains(Mutex<HashMap<u64, Chain>>);

#[derive(Default)]
struct Chain {
    /// Each node at most once, with the time that it last asked.
    links: Vec<(NodeId, u64)>,
    len: u64,
    asked_at: u64,
}

/// Where a node stands in a chain, if not first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Link {
    pub(crate) source: NodeId,
    pub(crate) place: u16,
}

impl Chain {
    fn is_live(&self, now: u64) -> bool {
        now.abs_diff(self.asked_at) < COPIED_MS
    }
}

impl Chains {
    /// Notes that `node` copies a body of `len` bytes. It keeps its place, or else goes last.
    pub(crate) fn join(
        &self,
        (hash, len): (u64, u64),
        node: NodeId,
        is_up: impl Fn(NodeId) -> bool,
        now: u64,
    ) -> Option<Link> {
        let mut table = self.0.lock();
        if table.len() == MAX_URLS && !table.contains_key(&hash) {
            let oldest = *table.iter().min_by_key(|(_, chain)| chain.asked_at)?.0;
            table.remove(&oldest);
        }
        let chain = table.entry(hash).or_default();
        (chain.len, chain.asked_at) = (len, now);
        let links = &mut chain.links;
        links.retain(|&(other, at)| other == node || (is_up(other) && now.abs_diff(at) < LINK_MS));
        let known = links.iter().position(|link| link.0 == node);
        let place = known.unwrap_or(links.len());
        links.resize(links.len().max(place + 1), (node, now));
        links[place].1 = now;
        Some(Link {
            source: links[place.checked_sub(1)?].0,
            place: place as u16,
        })
    }

    /// Whether another node may be serving a copy.
    pub(crate) fn is_copied(&self, hash: u64, now: u64) -> bool {
        (self.0.lock().get(&hash)).is_some_and(|chain| chain.is_live(now))
    }

    /// The length of all the bodies that are copied from here.
    pub(crate) fn bytes(&self, now: u64) -> u64 {
        let table = self.0.lock();
        let live = table.values().filter(|chain| chain.is_live(now));
        live.map(|chain| chain.len).sum()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_nodes_that_are_up_form_one_line() {
        let (chains, mut random) = (Chains::default(), fastrand::Rng::with_seed(1));
        for now in 0..500 {
            let up = random.u16(..) | 1;
            let is_up = |node: NodeId| up >> node & 1 == 1;
            let mut nodes: Vec<_> = (0..16).filter(|&node| is_up(node)).collect();
            random.shuffle(&mut nodes);
            let join = |node| chains.join((1, 1), node, is_up, now);
            let mut links: Vec<_> = nodes.iter().map(|&node| (join(node), node)).collect();
            links.sort_by_key(|(link, _)| link.map(|link| link.place));
            assert_eq!(links[0].0, None);
            for (pair, place) in links.windows(2).zip(1..) {
                let source = pair[0].1;
                assert_eq!(pair[1].0, Some(Link { source, place }));
            }
        }
    }

    #[test]
    fn the_oldest_url_makes_room() {
        let (chains, last) = (Chains::default(), MAX_URLS as u64);
        (0..=last).for_each(|url| _ = chains.join((url, 1), 0, |_| true, url));
        assert!(!chains.is_copied(0, last) && chains.is_copied(1, last));
        assert_eq!(
            [last, last + COPIED_MS].map(|now| chains.bytes(now)),
            [last, 0]
        );
    }
}
