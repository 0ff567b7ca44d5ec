//! Random walks within each domain, with reinforced counters to say what is kept.
//!
//! The member at which a request enters a domain waits for the answer; the others delegate it.
//! In the note, `member` is that entry, `amount` the search time left and `count` the steps taken.
//! A stateful walk moves round the domain by a random `stride` that reaches every member once.

use rustc_hash::FxHashMap;

use super::note::Flag;
use super::timers::{BATCH, Timers};
use super::{Delivery, Host, MAX_HOPS, Member, Next, Note, Params, Step, Tuning, toward_origin};

/// The request comes from the receiver's own domain.
const WALKING: Flag = 2;
/// The most steps in one domain, whatever the search time.
const MAX_STEPS: u16 = MAX_HOPS / 4;
/// How far a counter can pass its threshold, which bounds how long a cold object stays.
const HEADROOM: u16 = 255;

#[derive(Debug)]
pub(super) struct Walk {
    tuning: Tuning,
    stateful: bool,
    threshold: u16,
    tracked_keys: usize,
    /// Each counter is above zero and has one deadline in `ticks`.
    counters: FxHashMap<u64, u16>,
    ticks: Timers,
}

impl Walk {
    pub(super) fn new(params: &Params) -> Self {
        Self {
            tuning: Tuning {
                search_time: params.search_time,
                counter_decay: params.counter_decay,
            },
            stateful: params.stateful,
            threshold: params.counter_threshold,
            tracked_keys: params.tracked_keys,
            counters: FxHashMap::default(),
            ticks: Timers::default(),
        }
    }

    pub(super) fn request(&mut self, host: &mut impl Host, key: u64, note: Note) -> Step {
        if !note.has(WALKING) {
            self.reinforce(host, key, 1);
        }
        Step::Lookup
    }

    pub(super) fn miss(&self, host: &mut impl Host, key: u64, note: &mut Note) -> Next {
        let is_entry = !note.has(WALKING);
        if is_entry {
            note.amount = host.tuning(key).unwrap_or(self.tuning).search_time as f32;
            note.count = 0;
            note.member = host.me();
        }
        let next = if let Some(neighbour) = self.step(host, note) {
            note.flags |= WALKING;
            Next::Member(neighbour)
        } else {
            note.flags &= !WALKING;
            toward_origin(host, key)
        };
        match next {
            Next::Member(member) if !is_entry => Next::Delegate(member),
            next => next,
        }
    }

    /// The walk's next member, unless time or the domain is used up.
    fn step(&self, host: &mut impl Host, note: &mut Note) -> Option<Member> {
        let size = host.domain().len();
        let here = host.domain().binary_search(&host.me()).ok()?;
        let all_seen = self.stateful && usize::from(note.count) + 1 >= size;
        if size < 2 || all_seen || note.count >= MAX_STEPS || note.amount <= 0.0 {
            return None;
        }
        if !self.stateful || note.count == 0 {
            let mut stride = 1 + (host.random() * (size - 1) as f64) as usize;
            while self.stateful && gcd(stride, size) != 1 {
                stride += 1;
            }
            note.stride = stride as u16;
        }
        let next = host.domain()[(here + usize::from(note.stride)) % size];
        if next == host.me() {
            return None;
        }
        let taken = host.step_time(next, note.amount.into())?;
        note.amount = (note.amount - taken as f32).max(0.0);
        note.count += 1;
        Some(next)
    }

    pub(super) fn data(&self, host: &impl Host, key: u64, asked: Note) -> Delivery {
        let above = |&count: &u16| count > self.threshold;
        Delivery {
            store: asked.member == host.me() && self.counters.get(&key).is_some_and(above),
            note: Note::default(),
        }
    }

    pub(super) fn timer(&mut self, host: &mut impl Host) {
        for _ in 0..BATCH {
            let Some((time, key)) = self.ticks.pop_due(host.now()) else {
                break;
            };
            let Some(count) = self.counters.get_mut(&key) else {
                continue;
            };
            *count -= 1;
            if *count == self.threshold {
                host.evict(key);
            }
            if *count == 0 {
                self.counters.remove(&key);
            } else {
                self.schedule_tick(host, time, key);
            }
        }
        self.ticks.rearm(host);
    }

    pub(super) fn found(&mut self, host: &mut impl Host, key: u64) {
        if !self.reinforce(host, key, self.threshold.saturating_add(1)) {
            host.evict(key);
        }
    }

    /// Raises a counter, unless it is new and there is no room for it.
    fn reinforce(&mut self, host: &mut impl Host, key: u64, by: u16) -> bool {
        if let Some(count) = self.counters.get_mut(&key) {
            let most = self.threshold.saturating_add(HEADROOM);
            *count = count.saturating_add(by).min(most);
        } else if self.counters.len() < self.tracked_keys {
            self.counters.insert(key, by);
            self.schedule_tick(host, host.now(), key);
        } else {
            return false;
        }
        true
    }

    fn schedule_tick(&mut self, host: &mut impl Host, after: f64, key: u64) {
        let decay = host.tuning(key).unwrap_or(self.tuning).counter_decay;
        let wait = -(1.0 - host.random()).ln() / decay;
        self.ticks.set(host, after + wait, key);
    }
}

fn gcd(a: usize, b: usize) -> usize {
    if b == 0 { a } else { gcd(b, a % b) }
}
