//! Hash-routing: every object has one home in each cluster.
//!
//! Under asymmetric and multicast delivery, the note's `member` is the first home that missed.

use super::note::{AT_HOME, Flag};
use super::{Delivery, Host, Next, Note, Params, Step, StrategyKind, Transfer};
use crate::Cache;

/// The first member looks in its local part.
const LOCAL: Flag = 2;
/// The home that missed waits for the object, and keeps it.
const KEEP: Flag = 4;
/// A home has missed and delegated the request.
const HOME_MISSED: Flag = 8;
/// The receiver is the egress, and fetches without looking.
const AT_EGRESS: Flag = 16;

#[derive(Debug)]
pub(super) struct Hashed {
    kind: StrategyKind,
    ask_each_cluster: bool,
    has_store: bool,
    parts: Option<Box<Parts>>,
}

/// The two parts of a store with a local fraction. No key is in both.
#[derive(Debug)]
struct Parts {
    hashed: Cache,
    local: Cache,
}

impl Hashed {
    pub(super) fn new(kind: StrategyKind, params: &Params, capacity: u64) -> Self {
        let local = (capacity as f64 * params.local_fraction).round_ties_even() as u64;
        let local = local.min(capacity);
        let parts = (local > 0).then(|| {
            Box::new(Parts {
                hashed: Cache::new(params.policy, capacity - local, params.seed),
                local: Cache::new(params.policy, local, !params.seed),
            })
        });
        Self {
            kind,
            ask_each_cluster: params.ask_each_cluster,
            has_store: capacity > 0,
            parts,
        }
    }

    pub(super) fn is_stateless(&self) -> bool {
        self.parts.is_none()
    }

    #[inline]
    pub(super) fn request(&mut self, host: &impl Host, key: u64, note: &mut Note) -> Step {
        note.flags &= !(LOCAL | KEEP);
        if note.has(AT_EGRESS) {
            return Step::Pass(Next::Origin);
        }
        if note.has(AT_HOME) {
            return Step::Lookup;
        }
        let home = host.home(key);
        if home == host.me() {
            Step::Lookup
        } else if self.parts.is_some() {
            note.flags |= LOCAL;
            Step::Lookup
        } else {
            note.flags |= AT_HOME;
            Step::Pass(Next::Member(home))
        }
    }

    #[inline]
    pub(super) fn hit(&mut self, host: &mut impl Host, key: u64, size: u64, note: Note) -> Note {
        if let Some(parts) = &mut self.parts {
            match parts.holder(key) {
                Some(part) => _ = part.lookup(key),
                None => self.found(host, key, size),
            }
        }
        self.copy_to_home(host, key, note);
        Note::default()
    }

    #[inline]
    pub(super) fn miss(&mut self, host: &impl Host, key: u64, note: &mut Note) -> Next {
        let me = host.me();
        note.flags |= AT_HOME;
        if let Some(parts) = &mut self.parts {
            let part = parts.part(note.has(LOCAL));
            // Policies that count requests must see the misses too.
            if !part.contains(key) {
                part.lookup(key);
            }
        }
        if note.has(LOCAL) {
            let home = host.home(key);
            if home != me {
                return Next::Member(home);
            }
            note.flags &= !LOCAL;
        }
        let further = self.ask_each_cluster.then(|| host.next_cluster_home(key));
        let further = further.flatten().filter(|&home| home != me);
        if self.kind == StrategyKind::Symmetric {
            note.flags |= KEEP;
            return further.map_or(Next::Origin, Next::Member);
        }
        if !note.has(HOME_MISSED) {
            note.flags |= HOME_MISSED;
            note.member = me;
        }
        if let Some(home) = further {
            return Next::Delegate(home);
        }
        note.flags |= AT_EGRESS;
        match host.egress(key) {
            egress if egress == me => Next::Origin,
            egress => Next::Delegate(egress),
        }
    }

    #[inline]
    pub(super) fn data(
        &mut self,
        host: &mut impl Host,
        key: u64,
        size: u64,
        asked: Note,
    ) -> Delivery {
        self.copy_to_home(host, key, asked);
        let store = if asked.has(LOCAL) {
            let parts = self.parts.as_mut();
            parts.is_some_and(|parts| parts.insert(host, true, key, size))
        } else {
            let is_home = asked.has(KEEP) || (asked.has(HOME_MISSED) && asked.member == host.me());
            is_home && self.keep_at_home(host, key, size)
        };
        Delivery {
            store,
            note: Note::default(),
        }
    }

    #[inline]
    fn copy_to_home(&self, host: &mut impl Host, key: u64, note: Note) {
        let home = note.member;
        if note.has(HOME_MISSED)
            && home != host.me()
            && (self.kind == StrategyKind::Multicast || host.on_way(home, note.ingress))
        {
            host.send(Transfer::Copy, home, key, Note::default());
        }
    }

    #[inline]
    pub(super) fn keep_at_home(&mut self, host: &mut impl Host, key: u64, size: u64) -> bool {
        match &mut self.parts {
            Some(parts) => parts.insert(host, false, key, size),
            None => self.has_store,
        }
    }

    pub(super) fn found(&mut self, host: &mut impl Host, key: u64, size: u64) {
        let local = host.home(key) != host.me();
        if let Some(parts) = &mut self.parts
            && !parts.insert(host, local, key, size)
        {
            host.evict(key);
        }
    }

    #[inline]
    pub(super) fn gone(&mut self, key: u64) {
        if let Some(part) = self.parts.as_mut().and_then(|parts| parts.holder(key)) {
            part.remove(key);
        }
    }
}

impl Parts {
    fn part(&mut self, local: bool) -> &mut Cache {
        if local {
            &mut self.local
        } else {
            &mut self.hashed
        }
    }

    fn holder(&mut self, key: u64) -> Option<&mut Cache> {
        [&mut self.hashed, &mut self.local]
            .into_iter()
            .find(|part| part.contains(key))
    }

    fn insert(&mut self, host: &mut impl Host, local: bool, key: u64, size: u64) -> bool {
        let held = self.holder(key).map(|part| part.remove(key)).is_some();
        let part = self.part(local);
        let admitted = part.insert(key, size, |victim, _| host.evict(victim));
        if held && !admitted {
            host.evict(key);
        }
        admitted
    }
}
