//! The prefixes that other nodes have announced.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use rustc_hash::FxHashMap;

use super::message::Announcement;
use super::own::{MAX_BYTES, MAX_ROUTES};

/// How long a list outlasts its node's last word. Probes usually find a dead node sooner.
const LEASE: Duration = Duration::from_secs(3);
/// The pages that one request brings.
pub(super) const BURST_PAGES: u16 = 16;
/// A generation this little behind is a late datagram. Any other is of a restarted node.
const MAX_REORDERING: u64 = 1024;

/// A list whose pages are still coming, in order.
struct Draft {
    next_index: u16,
    prefixes: Vec<Announcement>,
}

struct List {
    heard: Instant,
    generation: u64,
    /// Stays in force until the draft is whole.
    prefixes: Vec<Announcement>,
    draft: Option<Draft>,
}

#[derive(Default)]
pub(crate) struct LearntRoutes {
    by_node: FxHashMap<SocketAddr, List>,
    by_prefix: HashMap<Vec<u8>, Vec<(SocketAddr, u64)>>,
}

impl LearntRoutes {
    /// Takes the page `index` of `count`. Gives the index from which more are to be asked for.
    pub(super) fn take_page(
        &mut self,
        node: SocketAddr,
        generation: u64,
        [index, count]: [u16; 2],
        prefixes: Vec<Announcement>,
        now: Instant,
    ) -> Option<u16> {
        let new_draft = || {
            Some(Draft {
                next_index: 0,
                prefixes: Vec::new(),
            })
        };
        if !self.by_node.contains_key(&node) {
            self.forget_silent(now);
        }
        let list = self.by_node.entry(node).or_insert_with(|| List {
            heard: now,
            generation,
            prefixes: Vec::new(),
            draft: new_draft(),
        });
        match list.generation.wrapping_sub(generation) {
            0 => {}
            1..MAX_REORDERING => return None,
            _ => (list.generation, list.draft) = (generation, new_draft()),
        }
        list.heard = now;
        let draft = list.draft.as_mut()?;
        if index != draft.next_index {
            // The first page comes again and again, which makes up for any that is lost.
            return (index == 0).then_some(draft.next_index);
        }
        draft.prefixes.extend(prefixes);
        draft.next_index += 1;
        let bytes: usize = draft.prefixes.iter().map(|(prefix, _)| prefix.len()).sum();
        if draft.prefixes.len() > MAX_ROUTES || bytes > MAX_BYTES {
            list.draft = None;
        } else if draft.next_index < count {
            return index
                .is_multiple_of(BURST_PAGES)
                .then_some(draft.next_index);
        } else {
            let whole = list.draft.take()?.prefixes;
            self.replace(node, whole);
        }
        None
    }

    fn replace(&mut self, node: SocketAddr, prefixes: Vec<Announcement>) {
        let Some(list) = self.by_node.get_mut(&node) else {
            return;
        };
        for (old, _) in std::mem::replace(&mut list.prefixes, prefixes) {
            if let Some(nodes) = self.by_prefix.get_mut(&old) {
                nodes.retain(|&(other, _)| other != node);
                if nodes.is_empty() {
                    self.by_prefix.remove(&old);
                }
            }
        }
        for (prefix, cost) in &list.prefixes {
            self.by_prefix
                .entry(prefix.clone())
                .or_default()
                .push((node, *cost));
        }
    }

    /// Keeps nodes that have left the cluster from adding up.
    fn forget_silent(&mut self, now: Instant) {
        let silent = self
            .by_node
            .iter()
            .filter(|(_, list)| list.heard + LEASE <= now);
        for node in silent.map(|(&node, _)| node).collect::<Vec<_>>() {
            self.replace(node, Vec::new());
            self.by_node.remove(&node);
        }
    }

    /// The nodes that announce just this prefix, and the cost at each.
    pub(crate) fn get(
        &self,
        prefix: &[u8],
        now: Instant,
    ) -> impl Iterator<Item = (SocketAddr, u64)> {
        let nodes = self.by_prefix.get(prefix).into_iter().flatten().copied();
        nodes.filter(move |(node, _)| now < self.by_node[node].heard + LEASE)
    }

    pub(crate) fn prefixes(&self) -> impl Iterator<Item = &[u8]> {
        self.by_prefix.keys().map(Vec::as_slice)
    }
}
