//! A chain of members under lost, repeated and forged messages.

use fastrand::Rng;
use rustc_hash::FxHashMap;

use super::*;
use crate::PolicyKind;

const MEMBERS: [Member; 4] = [0, 1, 2, 3];
const CAPACITY: u64 = 40;

/// Member 3 is next to the origin. Members 0 and 1 form one domain, 2 and 3 another.
struct Chain {
    me: Member,
    now: f64,
    rng: Rng,
    stores: [FxHashMap<u64, u64>; 4],
    mail: Vec<(Member, u64, Note)>,
    walking: bool,
}

impl View for Chain {
    fn me(&self) -> Member {
        self.me
    }
    /// No two members agree.
    fn home(&self, key: u64) -> Member {
        (key as Member + self.me) % 4
    }
    fn egress(&self, _: u64) -> Member {
        3 - self.me
    }
    fn upstream(&self, _: u64) -> Option<Member> {
        Some(self.me + if self.walking { 2 } else { 1 }).filter(|&above| above < 4)
    }
    fn domain(&self) -> &[Member] {
        &MEMBERS[usize::from(self.me / 2 * 2)..][..2]
    }
    fn placed(&self, key: u64) -> bool {
        key < 3
    }
    fn allotment(&self, edge: Member) -> u64 {
        if edge <= self.me {
            CAPACITY / u64::from(self.me + 1)
        } else {
            0
        }
    }
    fn virtual_capacity(&self) -> u64 {
        (self.me..4)
            .map(|tier| CAPACITY / u64::from(tier + 1))
            .sum()
    }
}

impl Host for Chain {
    fn now(&self) -> f64 {
        self.now
    }
    fn random(&mut self) -> f64 {
        self.rng.f64()
    }
    fn step_time(&mut self, _: Member, left: f64) -> Option<f64> {
        (left >= 0.003).then_some(0.003)
    }
    fn evict(&mut self, key: u64) {
        self.stores[usize::from(self.me)].remove(&key);
    }
    fn send(&mut self, _: Transfer, to: Member, key: u64, note: Note) {
        for _ in 0..self.rng.choice([0, 1, 1, 1, 1, 1, 2]).unwrap() {
            self.mail.push((to % 4, key, note));
        }
    }
    fn wake_at(&mut self, _: f64) {}
}

impl Chain {
    fn at<'a>(&mut self, member: Member, all: &'a mut [Strategy]) -> &'a mut Strategy {
        self.me = member;
        &mut all[usize::from(member)]
    }

    fn store(&mut self) -> &mut FxHashMap<u64, u64> {
        &mut self.stores[usize::from(self.me)]
    }

    /// Returns whether a cache answered.
    fn fetch(&mut self, all: &mut [Strategy], key: u64, size: u64, mut note: Note) -> bool {
        let mut at = self.rng.u16(0..4);
        let mut waiting = Vec::new();
        let mut reply = None;
        for hops in 0.. {
            assert!(hops < 12, "the request loops");
            let strategy = self.at(at, all);
            let next = match (
                strategy.request(self, key, &mut note),
                self.store().get(&key),
            ) {
                (Step::Pass(next), _) => next,
                (Step::Lookup, None) => strategy.miss(self, key, &mut note),
                (Step::Lookup, Some(&size)) => {
                    reply = Some(strategy.hit(self, key, size, note));
                    break;
                }
            };
            if !matches!(next, Next::Delegate(_)) {
                waiting.push((at, note));
            }
            let (Next::Member(member) | Next::Delegate(member)) = next else {
                break;
            };
            assert_ne!(member, at);
            at = member;
        }
        let hit = reply.is_some();
        while let Some((at, asked)) = waiting.pop().filter(|_| self.rng.u8(..) > 8) {
            for _ in 0..self.rng.usize(1..=2) {
                let delivery = self.at(at, all).data(self, key, size, asked, reply);
                if delivery.store {
                    self.store().insert(key, size);
                }
                reply = Some(delivery.note);
            }
        }
        hit
    }
}

fn forged(rng: &mut Rng) -> Note {
    let mut bytes = [1; Note::LEN];
    rng.fill(&mut bytes[1..]);
    let mut note = Note::from_bytes(&bytes).unwrap_or_default();
    if rng.bool() {
        (note.hops, note.member) = (note.hops % 4, note.member % 5);
    }
    note.amount = note.amount.min(0.01);
    note
}

fn survives_chaos(kind: StrategyKind, params: &Params) {
    let mut all = MEMBERS.map(|_| Strategy::new(kind, params, CAPACITY));
    let mut chain = Chain {
        me: 0,
        now: 0.0,
        rng: Rng::with_seed(7),
        stores: Default::default(),
        mail: Vec::new(),
        walking: kind == StrategyKind::RandomWalk,
    };
    let chooses_victims = !all[0].is_stateless() && !chain.walking;
    let mut rng = Rng::with_seed(8);
    let mut hits = 0;
    for _ in 0..20_000 {
        chain.now += 0.5;
        let key = (rng.f64().powi(3) * 200.0) as u64;
        let size = 1 + key % 7 + u64::from(rng.u8(..) == 0) * rng.u64(..50);
        let strategy = chain.at(rng.u16(0..4), &mut all);
        strategy.timer(&mut chain);
        match rng.u8(..50) {
            0 => {
                chain.store().remove(&key);
                strategy.gone(key);
            }
            1 => {
                chain.store().insert(key, size);
                strategy.found(&mut chain, key, size);
            }
            2 => chain.mail.push((chain.me, key, forged(&mut rng))),
            3 => _ = chain.fetch(&mut all, key, size, forged(&mut rng)),
            _ => hits += u32::from(chain.fetch(&mut all, key, size, Note::default())),
        }
        while let Some((to, key, note)) = chain.mail.pop() {
            let size = 1 + key % 7;
            if chain.at(to, &mut all).transfer(&mut chain, key, size, note) {
                chain.store().insert(key, size);
            }
        }
        for store in chain.stores.iter().filter(|_| chooses_victims) {
            assert!(
                store.values().sum::<u64>() <= CAPACITY,
                "{kind} leaks under {params:?}"
            );
        }
    }
    assert_eq!(hits > 1_000, kind != StrategyKind::None, "{kind}: {hits}");
    if matches!(kind, StrategyKind::Mc3 | StrategyKind::RandomWalk) {
        chain.now += 1e7;
        for member in MEMBERS.repeat(20) {
            chain.at(member, &mut all).timer(&mut chain);
        }
        assert!(
            chain.stores.iter().all(FxHashMap::is_empty),
            "{kind} keeps cold objects"
        );
    }
}

#[test]
fn no_strategy_leaks_or_loops() {
    for kind in StrategyKind::ALL {
        for other in [false, true] {
            let params = Params {
                local_fraction: if other { 0.3 } else { 0.0 },
                tracked_keys: if other { 20 } else { 1_000 },
                stateful: other,
                climb: other,
                ..Params::default()
            };
            survives_chaos(kind, &params);
        }
    }
}

#[test]
fn big_does_not_leak_under_any_policy() {
    for policy in PolicyKind::ALL {
        for share_copies in [false, true] {
            let params = Params {
                policy,
                share_copies,
                ..Params::default()
            };
            survives_chaos(StrategyKind::Big, &params);
        }
    }
}

#[test]
fn a_note_survives_the_wire_and_other_bytes_are_refused() {
    let mut rng = Rng::with_seed(1);
    for _ in 0..1_000 {
        let note = forged(&mut rng);
        let bytes = note.to_bytes();
        assert_eq!(Note::from_bytes(&bytes), Some(note));
        assert_eq!(Note::from_bytes(&bytes[..rng.usize(..Note::LEN)]), None);
    }
    let mut bytes = Note::default().to_bytes();
    bytes[12..16].copy_from_slice(&f32::NAN.to_be_bytes());
    assert_eq!(Note::from_bytes(&bytes), None);
}

#[test]
fn names_parse_and_a_wrong_one_lists_the_choices() {
    for kind in StrategyKind::ALL {
        assert_eq!(kind.to_string().to_uppercase().parse(), Ok(kind));
    }
    let error = "lru".parse::<StrategyKind>().unwrap_err().to_string();
    assert!(error.contains("symmetric, asymmetric"), "{error}");
}
