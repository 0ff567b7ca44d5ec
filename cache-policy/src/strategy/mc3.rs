//! MC³: keep an object while fetching it again would cost more than storing it.
//!
//! In a request's note, `amount` is the cost of the link just taken. In an answer's, it is the cost
//! run up since the last copy. Both costs grow with size, so benefits are per unit of size.

use std::collections::BTreeSet;

use rustc_hash::FxHashMap;

use super::timers::{BATCH, Timers};
use super::{Delivery, Host, Next, Note, Params, Step, toward_origin};
use crate::{Cache, PolicyKind};

/// The weight of the newest gap in the moving average.
const SMOOTHING: f64 = 0.5;
/// Requests at one instant must not make a rate infinite.
const SHORTEST_GAP: f64 = 1e-3;

#[derive(Debug)]
pub(super) struct Mc3 {
    capacity: u64,
    used: u64,
    storage_cost: f64,
    guard: f64,
    /// The shadow cache: every stored object, and those in `unstored`.
    shadow: FxHashMap<u64, Demand>,
    unstored: Cache,
    stored: FxHashMap<u64, Stored>,
    /// Stored objects by benefit, which is positive, so its bits sort as it does.
    ranking: BTreeSet<(u64, u64)>,
    timers: Timers,
}

#[derive(Clone, Copy, Debug)]
struct Demand {
    last_request: f64,
    /// The expected time between requests; infinite until the second.
    gap: f64,
}

#[derive(Clone, Copy, Debug)]
struct Stored {
    size: u64,
    transport_cost: f64,
    benefit: f64,
    deadline: f64,
}

impl Demand {
    /// The expected gap if the next request came at `now`.
    fn gap_at(self, now: f64) -> f64 {
        let newest = (now - self.last_request).max(SHORTEST_GAP);
        if self.gap.is_finite() {
            SMOOTHING * newest + (1.0 - SMOOTHING) * self.gap
        } else {
            newest
        }
    }
}

pub(super) fn miss(host: &impl Host, key: u64, note: &mut Note) -> Next {
    let next = toward_origin(host, key);
    let from = match next {
        Next::Member(member) => Some(member),
        _ => None,
    };
    note.amount = host.transport_cost(key, from);
    next
}

impl Mc3 {
    pub(super) fn new(params: &Params, capacity: u64) -> Self {
        Self {
            capacity,
            used: 0,
            storage_cost: params.storage_cost,
            guard: params.guard,
            shadow: FxHashMap::default(),
            unstored: Cache::new(PolicyKind::Lru, params.tracked_keys as u64, 0),
            stored: FxHashMap::default(),
            ranking: BTreeSet::new(),
            timers: Timers::default(),
        }
    }

    pub(super) fn request(&mut self, host: &impl Host, key: u64) -> Step {
        if self.capacity > 0 {
            let last_request = host.now();
            let known = self.shadow.get(&key);
            let gap = known.map_or(f64::INFINITY, |demand| demand.gap_at(last_request));
            self.shadow.insert(key, Demand { last_request, gap });
            if !self.stored.contains_key(&key) {
                self.track_unstored(key);
            }
        }
        Step::Lookup
    }

    pub(super) fn hit(&mut self, host: &mut impl Host, key: u64, size: u64) -> Note {
        let transport_cost = match self.stored.get(&key) {
            Some(stored) => stored.transport_cost,
            None => host.transport_cost(key, host.upstream(key)).into(),
        };
        if !self.weigh(host, key, size, transport_cost, None) {
            host.evict(key);
        }
        Note::default()
    }

    pub(super) fn data(
        &mut self,
        host: &mut impl Host,
        key: u64,
        size: u64,
        asked: Note,
        reply: Option<Note>,
    ) -> Delivery {
        let cost = asked.amount + reply.map_or(0.0, |reply| reply.amount);
        let held = self.stored.contains_key(&key);
        let store = self.weigh(host, key, size, cost.into(), None);
        if held && !store {
            host.evict(key);
        }
        let note = Note {
            amount: if store { 0.0 } else { cost },
            ..Note::default()
        };
        Delivery { store, note }
    }

    /// The guard timer: an object that is not asked for when expected loses benefit.
    pub(super) fn timer(&mut self, host: &mut impl Host) {
        let now = host.now();
        for _ in 0..BATCH {
            let Some((_, key)) = self.timers.pop_due(now) else {
                break;
            };
            if let (Some(&stored), Some(demand)) = (self.stored.get(&key), self.shadow.get(&key)) {
                let gap = Some(demand.gap_at(now));
                if !self.weigh(host, key, stored.size, stored.transport_cost, gap) {
                    host.evict(key);
                }
            }
        }
        self.timers.rearm(host);
    }

    /// With no history, an object is taken to be just worth keeping.
    pub(super) fn found(&mut self, host: &mut impl Host, key: u64, size: u64) {
        let cost = f64::from(host.transport_cost(key, host.upstream(key)));
        let demand = Demand {
            last_request: host.now(),
            gap: (0.9 * cost / self.storage_cost).clamp(SHORTEST_GAP, 86_400.0),
        };
        self.shadow.insert(key, demand);
        if !self.weigh(host, key, size, cost, None) {
            self.track_unstored(key);
            host.evict(key);
        }
    }

    pub(super) fn gone(&mut self, key: u64) {
        if self.unrank(key) {
            self.track_unstored(key);
        }
    }

    /// Ranks an object by its present benefit, and says whether it belongs in the store.
    fn weigh(
        &mut self,
        host: &mut impl Host,
        key: u64,
        size: u64,
        transport_cost: f64,
        overdue_gap: Option<f64>,
    ) -> bool {
        let Some(&demand) = self.shadow.get(&key) else {
            return false;
        };
        let held = self.unrank(key);
        let gap = overdue_gap.unwrap_or(demand.gap);
        let benefit = transport_cost / gap - self.storage_cost;
        if !(benefit > 0.0 && self.can_make_room(size, benefit)) {
            if held {
                self.track_unstored(key);
            }
            return false;
        }
        self.unstored.remove(key);
        while self.capacity - self.used < size
            && let Some(&(_, victim)) = self.ranking.first()
        {
            self.gone(victim);
            host.evict(victim);
        }
        let deadline = host.now() + self.guard * gap;
        let stored = Stored {
            size,
            transport_cost,
            benefit,
            deadline,
        };
        self.stored.insert(key, stored);
        self.used += size;
        self.ranking.insert((benefit.to_bits(), key));
        self.timers.set(host, deadline, key);
        true
    }

    /// Whether `size` fits once objects of less benefit have left.
    fn can_make_room(&self, size: u64, benefit: f64) -> bool {
        let mut room = self.capacity - self.used;
        let mut worse = self.ranking.range(..(benefit.to_bits(), 0));
        while room < size && size <= self.capacity {
            match worse.next() {
                Some((_, victim)) => room += self.stored[victim].size,
                None => break,
            }
        }
        room >= size
    }

    fn unrank(&mut self, key: u64) -> bool {
        let Some(stored) = self.stored.remove(&key) else {
            return false;
        };
        self.used -= stored.size;
        self.ranking.remove(&(stored.benefit.to_bits(), key));
        self.timers.cancel(stored.deadline, key);
        true
    }

    fn track_unstored(&mut self, key: u64) {
        if !self.unstored.lookup(key) {
            self.unstored.insert(key, 1, |forgotten, _| {
                self.shadow.remove(&forgotten);
            });
        }
    }
}
