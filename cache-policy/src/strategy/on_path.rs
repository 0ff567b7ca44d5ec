//! The baselines that follow the shortest path and differ only in where they leave copies.
//!
//! In a request's note, `count` is the number of caches that missed and `word` the sum of their
//! capacities; `member` is the most central of them and `amount` its betweenness. In an answer's,
//! `count` is the number of caches passed, `stride` the number on the whole way back, the serving
//! one included, and `word` the capacity of the last.

use super::{Delivery, Host, Next, Note, Params, Step, StrategyKind, toward_origin};

/// The time window of `ProbCache`, as its authors set it.
const PROBCACHE_WINDOW: f64 = 10.0;

#[derive(Debug)]
pub(super) struct OnPath {
    kind: StrategyKind,
    capacity: u64,
    copy_probability: f64,
}

impl OnPath {
    pub(super) fn new(kind: StrategyKind, params: &Params, capacity: u64) -> Self {
        Self {
            kind,
            capacity,
            copy_probability: params.copy_probability,
        }
    }

    #[inline]
    pub(super) fn request(&self, host: &impl Host, key: u64) -> Step {
        match self.kind {
            StrategyKind::None => Step::Pass(Next::Origin),
            _ if self.capacity == 0 => Step::Pass(toward_origin(host, key)),
            _ => Step::Lookup,
        }
    }

    #[inline]
    pub(super) fn hit(&self, note: Note) -> Note {
        Note {
            stride: note.count.saturating_add(1),
            member: note.member,
            word: self.capacity,
            ..Note::default()
        }
    }

    #[inline]
    pub(super) fn miss(&self, host: &impl Host, key: u64, note: &mut Note) -> Next {
        if self.kind == StrategyKind::Edge {
            return Next::Origin;
        }
        if self.kind == StrategyKind::Cl4m && (note.count == 0 || host.betweenness() > note.amount)
        {
            note.member = host.me();
            note.amount = host.betweenness();
        }
        note.count = note.count.saturating_add(1);
        note.word = note.word.saturating_add(self.capacity);
        toward_origin(host, key)
    }

    #[inline]
    pub(super) fn data(
        &self,
        host: &mut impl Host,
        key: u64,
        asked: Note,
        reply: Option<Note>,
    ) -> Delivery {
        let mut note = reply.unwrap_or(Note {
            stride: asked.count,
            member: asked.member,
            ..Note::default()
        });
        if self.capacity == 0 {
            return Delivery { store: false, note };
        }
        note.count = note.count.saturating_add(1);
        let store = match self.kind {
            StrategyKind::Edge | StrategyKind::Lce => true,
            StrategyKind::Lcd => note.count == 1,
            StrategyKind::Lcp => host.random() < self.copy_probability,
            StrategyKind::Cl4m => note.member == host.me(),
            StrategyKind::Static => host.placed(key),
            StrategyKind::ProbCache => {
                let room = asked.word.saturating_add(note.word) as f64 / self.capacity as f64;
                let progress = f64::from(note.count) / f64::from(note.stride.max(1));
                host.random() < room / PROBCACHE_WINDOW * progress.powi(note.stride.into())
            }
            _ => false,
        };
        note.word = self.capacity;
        Delivery { store, note }
    }
}
