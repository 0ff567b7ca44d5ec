//! The policies that count requests: LFU, perfect LFU and k-hit.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

use rustc_hash::FxHashMap;

use super::kind::PolicyKind;
use super::list::{Links, List, grow_to_hold};

/// The most absent keys whose requests are counted. Past it, the rarest are forgotten.
const MAX_HISTORY: usize = 3 << 20;
/// The k of k-hit.
const HITS_TO_ENTER: u32 = 2;
/// A k-hit period lasts this many requests for each entry held, and at least `MIN_PERIOD`.
const PERIOD_PER_ENTRY: usize = 16;
const MIN_PERIOD: usize = 1024;

/// A request count and the period in which it was made. Only k-hit ever leaves period 0.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Rank {
    period: u32,
    requests: u32,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Frequency {
    kind: PolicyKind,
    links: Links,
    /// The slots of each rank, most recently requested first.
    lists: BTreeMap<Rank, List>,
    ranks: Vec<Rank>,
    /// Requests for absent keys.
    history: FxHashMap<u64, u32>,
    period: u32,
    period_requests: usize,
}

impl Frequency {
    pub(super) fn new(kind: PolicyKind) -> Self {
        Self {
            kind,
            ..Self::default()
        }
    }

    pub(super) fn hit(&mut self, slot: u32, len: usize) {
        self.tick(len);
        let requests = self.requests(slot).saturating_add(1);
        self.unlink(slot);
        self.link(slot, requests);
    }

    pub(super) fn miss(&mut self, key: u64, len: usize) {
        if self.kind != PolicyKind::Lfu {
            self.tick(len);
            let requests = self.counted(key);
            *requests = requests.saturating_add(1);
        }
    }

    /// Whether `key` deserves the place of a resident.
    pub(super) fn admits(&self, key: u64) -> bool {
        let requests = || self.history.get(&key).copied().unwrap_or(1);
        match self.kind {
            PolicyKind::KHit => requests() >= HITS_TO_ENTER,
            PolicyKind::PerfectLfu => self
                .victim()
                .is_none_or(|slot| requests() >= self.requests(slot)),
            _ => true,
        }
    }

    pub(super) fn insert(&mut self, slot: u32, key: u64) {
        grow_to_hold(&mut self.ranks, slot);
        let requests = self.history.remove(&key).unwrap_or(1);
        self.link(slot, requests);
    }

    pub(super) fn remove(&mut self, slot: u32, key: u64) {
        self.unlink(slot);
        let requests = self.requests(slot);
        if self.kind != PolicyKind::Lfu && requests > 0 {
            *self.counted(key) = requests;
        }
    }

    pub(super) fn victim(&self) -> Option<u32> {
        self.lists.first_key_value()?.1.back()
    }

    fn requests(&self, slot: u32) -> u32 {
        let rank = self.ranks[slot as usize];
        if rank.period == self.period {
            rank.requests
        } else {
            0
        }
    }

    fn counted(&mut self, key: u64) -> &mut u32 {
        let mut rare = 1;
        if self.history.len() >= MAX_HISTORY {
            while self.history.len() > MAX_HISTORY / 2 {
                self.history.retain(|_, requests| *requests > rare);
                rare = rare.saturating_mul(2);
            }
        }
        self.history.entry(key).or_default()
    }

    fn tick(&mut self, len: usize) {
        if self.kind == PolicyKind::KHit {
            self.period_requests += 1;
            if self.period_requests > MIN_PERIOD.max(len * PERIOD_PER_ENTRY) {
                self.period = self.period.wrapping_add(1);
                self.period_requests = 0;
                self.history.clear();
            }
        }
    }

    fn link(&mut self, slot: u32, requests: u32) {
        let rank = Rank {
            period: self.period,
            requests,
        };
        self.ranks[slot as usize] = rank;
        self.links
            .push_front(self.lists.entry(rank).or_default(), slot);
    }

    fn unlink(&mut self, slot: u32) {
        if let Entry::Occupied(mut list) = self.lists.entry(self.ranks[slot as usize]) {
            self.links.unlink(list.get_mut(), slot);
            if list.get().back().is_none() {
                list.remove();
            }
        }
    }
}
