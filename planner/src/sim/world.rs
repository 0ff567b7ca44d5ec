//! The simulated network as a strategy sees it: the stores, the clock and the messages under way.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};

use cache_policy::strategy::{Host, Member, Note, Strategy, StrategyKind, Transfer, Tuning, View};
use cache_policy::{Cache, PolicyKind};
use fastrand::Rng;
use rustc_hash::FxHashMap;

use super::Scenario;
use super::layout::Layout;
use super::measure::Tally;
use crate::random;

pub(super) struct World<'a> {
    scenario: &'a Scenario,
    pub(super) layout: Layout<'a>,
    /// The member whose strategy is running.
    pub(super) me: Member,
    pub(super) now: f64,
    /// The size of the object of the present event.
    pub(super) size_in_hand: u64,
    pub(super) messages: VecDeque<Message>,
    pub(super) tally: Tally,
    /// The summed size of everything stored.
    pub(super) stored_size: u64,
    stores: Vec<Cache>,
    /// By router, the size with which each object was stored. Empty if all are one unit.
    sizes: Vec<FxHashMap<u64, u64>>,
    wake_times: Vec<f64>,
    /// The bits of wake times, including some since replaced.
    wakes: BinaryHeap<Reverse<(u64, Member)>>,
    rng: Rng,
}

#[derive(Clone, Copy)]
pub(super) struct Message {
    pub(super) why: Transfer,
    pub(super) from: Member,
    pub(super) to: Member,
    pub(super) key: u64,
    pub(super) size: u64,
    pub(super) note: Note,
}

impl<'a> World<'a> {
    pub(super) fn new(scenario: &'a Scenario, strategies: &[Strategy]) -> Self {
        let mut rng = random::rng(scenario.seed, "members");
        let kind = scenario.strategy;
        let store = |(strategy, &capacity): (&Strategy, &u64)| {
            let store_chooses = strategy.is_stateless() && kind != StrategyKind::Static;
            let policy = if store_chooses {
                scenario.params.policy
            } else {
                PolicyKind::Lru
            };
            Cache::new(policy, capacity, rng.u64(..))
        };
        let routers = strategies.len();
        Self {
            scenario,
            layout: Layout::new(scenario),
            me: 0,
            now: 0.0,
            size_in_hand: 1,
            messages: VecDeque::new(),
            tally: Tally::new(scenario),
            stored_size: 0,
            stores: strategies
                .iter()
                .zip(&scenario.capacities)
                .map(store)
                .collect(),
            sizes: vec![
                FxHashMap::default();
                if scenario.workload.is_sized() {
                    routers
                } else {
                    0
                }
            ],
            wake_times: vec![f64::INFINITY; routers],
            wakes: BinaryHeap::new(),
            rng,
        }
    }

    fn here(&self) -> usize {
        usize::from(self.me)
    }

    #[inline]
    fn origin_index(&self, key: u64) -> usize {
        self.scenario
            .network
            .origin_index(key, self.me, self.scenario.seed)
    }

    /// The size of the object, if this member has it.
    #[inline]
    pub(super) fn lookup(&mut self, key: u64) -> Option<u64> {
        let here = self.here();
        self.tally.lookups[here] += 1;
        self.stores[here].lookup(key).then(|| self.size_of(key))
    }

    #[inline]
    fn size_of(&self, key: u64) -> u64 {
        let stored = self
            .sizes
            .get(self.here())
            .and_then(|sizes| sizes.get(&key));
        stored.copied().unwrap_or(self.size_in_hand)
    }

    #[inline]
    pub(super) fn store(&mut self, strategy: &mut Strategy, key: u64, size: u64) {
        let here = self.here();
        let (store, mut sizes) = (&mut self.stores[here], self.sizes.get_mut(here));
        self.stored_size -= store.used();
        let admitted = store.insert(key, size, |victim, _| {
            strategy.gone(victim);
            if let Some(sizes) = &mut sizes {
                sizes.remove(&victim);
            }
        });
        self.stored_size += store.used();
        if !admitted {
            return strategy.gone(key);
        }
        self.tally.insertions += 1;
        if let Some(sizes) = sizes {
            sizes.insert(key, size);
        }
    }

    /// Makes this member's store hold exactly `held`.
    pub(super) fn load(&mut self, strategy: &mut Strategy, held: &FxHashMap<u64, u64>) {
        let old: Vec<_> = self.stores[self.here()].entries().collect();
        for (key, _) in old.into_iter().filter(|(key, _)| !held.contains_key(key)) {
            self.evict(key);
        }
        for (&key, &size) in held {
            if !self.stores[self.here()].contains(key) {
                self.store(strategy, key, size);
            }
        }
    }

    /// Moves the clock to the next timer before `time`, and turns to its member. False if none is due.
    #[inline]
    pub(super) fn next_wake(&mut self, time: f64) -> bool {
        while let Some(&Reverse((bits, member))) = self.wakes.peek()
            && f64::from_bits(bits) <= time
        {
            self.wakes.pop();
            let wanted = &mut self.wake_times[usize::from(member)];
            if wanted.to_bits() == bits {
                self.now = self.now.max(*wanted);
                self.me = member;
                *wanted = f64::INFINITY;
                return true;
            }
        }
        false
    }

    fn cluster(&self) -> u16 {
        self.layout.clusters[self.here()]
    }
}

impl View for World<'_> {
    #[inline]
    fn me(&self) -> Member {
        self.me
    }

    #[inline]
    fn home(&self, key: u64) -> Member {
        self.layout
            .homes
            .home(self.cluster(), key)
            .unwrap_or(self.me)
    }

    fn next_cluster_home(&self, key: u64) -> Option<Member> {
        let homes = &self.layout.homes;
        homes.home(
            homes.next_cluster(self.origin_index(key), self.cluster())?,
            key,
        )
    }

    #[inline]
    fn egress(&self, key: u64) -> Member {
        self.scenario.network.origins[self.origin_index(key)]
    }

    fn on_way(&self, home: Member, ingress: Member) -> bool {
        let mut way = self.scenario.network.routes.routers(self.me, ingress);
        way.any(|router| router == home)
    }

    #[inline]
    fn upstream(&self, key: u64) -> Option<Member> {
        self.layout.upstream.get(self.origin_index(key))?[self.here()]
    }

    fn betweenness(&self) -> f32 {
        self.layout.betweenness[self.here()]
    }

    fn transport_cost(&self, key: u64, from: Option<Member>) -> f32 {
        let network = &self.scenario.network;
        let outside = if from.is_some() {
            0.0
        } else {
            network.origin_cost
        };
        let from = from.unwrap_or_else(|| self.egress(key));
        (outside + network.routes.cost(from, self.me)) as f32
    }

    fn domain(&self) -> &[Member] {
        &self.layout.members[usize::from(self.cluster())]
    }

    fn tuning(&self, key: u64) -> Option<Tuning> {
        self.scenario.tunings.get(&key).copied()
    }

    fn allotment(&self, edge: Member) -> u64 {
        self.layout.allotments[self.here()]
            .get(&edge)
            .copied()
            .unwrap_or(0)
    }

    fn virtual_capacity(&self) -> u64 {
        let tiers = self.layout.allotments.iter();
        tiers.filter_map(|tier| tier.get(&self.me)).sum()
    }
}

impl Host for World<'_> {
    fn now(&self) -> f64 {
        self.now
    }

    fn random(&mut self) -> f64 {
        self.rng.f64()
    }

    fn step_time(&mut self, to: Member, left: f64) -> Option<f64> {
        let (ms, waits_out) = match self.scenario.walk_step_ms {
            Some(mean) => (mean * random::exponential(&mut self.rng), true),
            None => (self.scenario.network.routes.delay_ms(self.me, to), false),
        };
        // The time left has been rounded to single precision at each step.
        let fits = ms <= left * 1e3 + 1e-4;
        if fits || waits_out {
            self.tally.search_ms += ms.min(left * 1e3);
        }
        fits.then_some(ms / 1e3)
    }

    fn evict(&mut self, key: u64) {
        let here = self.here();
        self.stored_size -= self.stores[here].used();
        self.stores[here].remove(key);
        self.stored_size += self.stores[here].used();
        if let Some(sizes) = self.sizes.get_mut(here) {
            sizes.remove(&key);
        }
    }

    fn send(&mut self, why: Transfer, to: Member, key: u64, note: Note) {
        let (from, size) = (self.me, self.size_of(key));
        self.messages.push_back(Message {
            why,
            from,
            to,
            key,
            size,
            note,
        });
    }

    fn wake_at(&mut self, time: f64) {
        // An early wake is harmless, and the strategy then asks again. So the queue stays short.
        let here = self.here();
        if time < self.wake_times[here] {
            self.wake_times[here] = time;
            self.wakes.push(Reverse((time.to_bits(), self.me)));
        }
    }
}
