//! One member's store, cut into a piece for each edge. An object in several pieces is stored once.

use std::collections::BTreeMap;

use rustc_hash::FxHashMap;

use super::stack::Stack;
use crate::strategy::{Host, Member, View};

/// Owns what was found at start-up, until an edge claims it or its room is needed.
pub(super) const NOBODY: Member = Member::MAX;

#[derive(Debug)]
pub(super) struct Pieces {
    capacity: u64,
    /// Whether a piece may outgrow its allotment while the store has room.
    lend: bool,
    used: u64,
    by_edge: BTreeMap<Member, Stack>,
    copies: FxHashMap<u64, Shared>,
}

#[derive(Debug)]
struct Shared {
    size: u64,
    owners: u32,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum End {
    Top,
    Bottom,
}

impl Pieces {
    pub(super) fn new(capacity: u64, lend: bool) -> Self {
        Self {
            capacity,
            lend,
            used: 0,
            by_edge: BTreeMap::new(),
            copies: FxHashMap::default(),
        }
    }

    pub(super) fn stores(&self, key: u64) -> bool {
        self.copies.contains_key(&key)
    }

    pub(super) fn holds(&self, edge: Member, key: u64) -> bool {
        let piece = self.by_edge.get(&edge);
        piece.is_some_and(|piece| piece.contains(key))
    }

    pub(super) fn objects(&self, edge: Member) -> usize {
        self.by_edge.get(&edge).map_or(0, Stack::len)
    }

    pub(super) fn climb(&mut self, edge: Member, key: u64) -> bool {
        let piece = self.by_edge.get_mut(&edge);
        piece.is_some_and(|piece| piece.climb(key))
    }

    /// The most that `edge` can hold here.
    pub(super) fn limit(&self, view: &impl View, edge: Member) -> u64 {
        match edge {
            NOBODY => self.capacity,
            _ => view.allotment(edge).min(self.capacity),
        }
    }

    /// What `edge` can add at no cost to itself.
    pub(super) fn room(&self, view: &impl View, edge: Member) -> u64 {
        let limit = self.limit(view, edge);
        let own = limit.saturating_sub(self.by_edge.get(&edge).map_or(0, Stack::used));
        if self.lend {
            own.max((self.capacity - self.used).min(limit))
        } else {
            own
        }
    }

    /// The object that must leave next before `edge` can take `key`, and the edge that loses it.
    pub(super) fn in_the_way(
        &self,
        view: &impl View,
        edge: Member,
        key: u64,
        size: u64,
    ) -> Option<(Member, u64)> {
        let bottom = |edge| Some((edge, self.by_edge.get(&edge)?.bottom()?));
        let own = self.by_edge.get(&edge).map_or(0, Stack::used);
        let over_allotment = own.saturating_add(size) > self.limit(view, edge);
        if over_allotment && !self.lend {
            return bottom(edge);
        }
        if self.stores(key) || size <= self.capacity - self.used {
            return None;
        }
        bottom(NOBODY)
            .or_else(|| over_allotment.then(|| bottom(edge)).flatten())
            .or_else(|| {
                let pieces = self.by_edge.iter().filter(|(_, piece)| piece.len() > 0);
                let excess = |&(&edge, piece): &(&Member, &Stack)| {
                    i128::from(piece.used()) - i128::from(view.allotment(edge))
                };
                bottom(*pieces.max_by_key(excess)?.0)
            })
    }

    /// Adds an object that the piece lacks, once nothing is [in the way](Self::in_the_way).
    pub(super) fn add(&mut self, edge: Member, key: u64, size: u64, end: End) {
        let shared = self.copies.entry(key).or_insert_with(|| {
            self.used += size;
            Shared { size, owners: 0 }
        });
        shared.owners += 1;
        let piece = self.by_edge.entry(edge).or_default();
        match end {
            End::Top => piece.push_top(key, size),
            End::Bottom => piece.push_bottom(key, size),
        }
    }

    /// Takes an object from a piece. True if that was its last owner.
    pub(super) fn disown(&mut self, edge: Member, key: u64) -> bool {
        let piece = self.by_edge.get_mut(&edge);
        if piece.and_then(|piece| piece.remove(key)).is_none() {
            return false;
        }
        let Some(shared) = self.copies.get_mut(&key) else {
            return false;
        };
        shared.owners -= 1;
        let last = shared.owners == 0;
        if last {
            self.used -= shared.size;
            self.copies.remove(&key);
        }
        last
    }

    /// Takes an object from a piece, and from the store if no other piece has it.
    pub(super) fn release(&mut self, host: &mut impl Host, edge: Member, key: u64) {
        if self.disown(edge, key) {
            host.evict(key);
        }
    }

    /// Forgets an object whose size is no longer `size`. True if there was one.
    pub(super) fn forget_if_resized(&mut self, key: u64, size: u64) -> bool {
        let resized = self.copies.get(&key).is_some_and(|old| old.size != size);
        if resized {
            self.forget(key);
        }
        resized
    }

    pub(super) fn forget(&mut self, key: u64) {
        if let Some(shared) = self.copies.remove(&key) {
            self.used -= shared.size;
            for piece in self.by_edge.values_mut() {
                piece.remove(key);
            }
        }
    }
}
