//! BIG cache: the caches from an edge to the origin act as one, with each object in one tier.
//!
//! Under LRU an answer moves to the edge and pushes the least recent objects toward the origin.
//! Under another policy the same moves keep recent objects near, while the edge runs that policy
//! over the keys of the whole virtual cache and names each victim in the demotion that it causes.
//! Under dCLIMB a hit swaps an object with its neighbour, so few objects ever move.
//!
//! The note's `member` is the edge. A request's `word` is the most room in any tier passed, and its
//! `amount` the same without the last of them. A demotion's `word` is the victim.

mod pieces;
mod stack;

use self::pieces::{End, NOBODY, Pieces};
use self::stack::Stack;
use super::note::Flag;
use super::{Delivery, Host, Member, Next, Note, Params, Step, Transfer, toward_origin};
use crate::{Cache, PolicyKind};

/// The request has reached its edge, the first member with a store.
const HAS_EDGE: Flag = 2;
/// dCLIMB: the next tier down takes the object.
const RISING: Flag = 4;
/// dCLIMB: the object is new, and the tier nearest the edge that has room takes it.
const FILLING: Flag = 8;
/// The demotion names a victim.
const HAS_VICTIM: Flag = 16;
/// dCLIMB: a tier passed has a stale copy, which the answer replaces where it is.
const STALE: Flag = 32;

#[derive(Debug)]
pub(super) struct Big {
    capacity: u64,
    share_copies: bool,
    pieces: Pieces,
    order: Order,
}

#[derive(Debug)]
enum Order {
    Recency,
    /// The cache is made at the first request, when the virtual capacity is known.
    Policy(PolicyKind, u64, Option<Box<Cache>>),
    /// The keys that wait to enter at the last tier, each mixed with its edge.
    Climb(Stack),
}

/// What one demotion passes to those that it causes.
#[derive(Clone, Copy, Default)]
struct Cascade {
    /// The policy's victim, in a tier not yet reached.
    victim: Option<u64>,
    hops: u16,
}

impl Big {
    pub(super) fn new(params: &Params, capacity: u64) -> Self {
        let order = match params.policy {
            _ if params.climb => Order::Climb(Stack::default()),
            PolicyKind::Lru => Order::Recency,
            policy => Order::Policy(policy, params.seed, None),
        };
        Self {
            capacity,
            share_copies: params.share_copies,
            pieces: Pieces::new(capacity, params.share_copies),
            order,
        }
    }

    pub(super) fn request(&mut self, host: &impl Host, key: u64, note: &mut Note) -> Step {
        if !note.has(HAS_EDGE) && self.capacity > 0 {
            note.flags |= HAS_EDGE;
            note.member = host.me();
            if let Some(directory) = self.directory(host) {
                directory.lookup(key);
            }
        }
        let owners = [note.member, NOBODY];
        if self.share_copies || owners.iter().any(|&edge| self.pieces.holds(edge, key)) {
            Step::Lookup
        } else {
            Step::Pass(self.miss(host, key, note))
        }
    }

    pub(super) fn hit(&mut self, host: &mut impl Host, key: u64, size: u64, note: Note) -> Note {
        let edge = note.member;
        let at_edge = edge == host.me();
        let mut reply = Note::default();
        if !self.pieces.stores(key) {
            self.found(host, key, size);
        }
        if !matches!(self.order, Order::Climb(_)) {
            if at_edge {
                self.enter_at_edge(host, key, size);
            } else {
                self.pieces.release(host, edge, key);
                self.pieces.release(host, NOBODY, key);
            }
        } else if !self.pieces.holds(edge, key) {
            if self.pieces.stores(key) {
                self.take(host, edge, key, size, End::Bottom, Cascade::default());
            }
        } else if !self.pieces.climb(edge, key) && !at_edge {
            self.pieces.release(host, edge, key);
            reply.flags = RISING;
        }
        reply
    }

    pub(super) fn miss(&self, host: &impl Host, key: u64, note: &mut Note) -> Next {
        if note.has(HAS_EDGE) {
            if self.pieces.holds(note.member, key) {
                note.flags |= STALE;
            }
            let room = self.pieces.room(host, note.member);
            note.amount = note.word as f32;
            note.word = note.word.max(room);
        }
        toward_origin(host, key)
    }

    pub(super) fn data(
        &mut self,
        host: &mut impl Host,
        key: u64,
        size: u64,
        asked: Note,
        reply: Option<Note>,
    ) -> Delivery {
        let mut note = reply.unwrap_or(Note {
            flags: FILLING,
            ..Note::default()
        });
        let edge = asked.member;
        let store = if !asked.has(HAS_EDGE) {
            false
        } else if matches!(self.order, Order::Climb(_)) && asked.has(STALE) {
            note.flags = 0;
            self.refresh(host, edge, key, size)
        } else if matches!(self.order, Order::Climb(_)) {
            let wanted = self.climbs_in(host, key, size, asked, &mut note);
            wanted && self.take(host, edge, key, size, End::Bottom, Cascade::default())
        } else {
            edge == host.me() && self.enter_at_edge(host, key, size)
        };
        Delivery { store, note }
    }

    /// dCLIMB: whether this tier has the stale copy, and so takes the new one. It climbs as after a hit.
    fn refresh(&mut self, host: &mut impl Host, edge: Member, key: u64, size: u64) -> bool {
        if !self.pieces.holds(edge, key) {
            return false;
        }
        if self.pieces.forget_if_resized(key, size) {
            host.evict(key);
            return self.take(host, edge, key, size, End::Top, Cascade::default());
        }
        self.pieces.climb(edge, key);
        true
    }

    /// dCLIMB: whether this tier takes an object that passes it.
    fn climbs_in(
        &mut self,
        host: &impl Host,
        key: u64,
        size: u64,
        asked: Note,
        reply: &mut Note,
    ) -> bool {
        let edge = asked.member;
        let fits_below = size as f32 <= asked.amount;
        if size > self.pieces.limit(host, edge) || (reply.has(FILLING) && fits_below) {
            return false;
        }
        let flags = std::mem::take(&mut reply.flags);
        if flags & FILLING == 0 {
            return flags & RISING != 0;
        }
        if size <= self.pieces.room(host, edge) {
            return true;
        }
        let most_waiting = 2.max(self.pieces.objects(edge) / 4);
        let Order::Climb(waiting) = &mut self.order else {
            return false;
        };
        let ticket = key ^ u64::from(edge).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        if waiting.remove(ticket).is_some() {
            return true;
        }
        waiting.push_top(ticket, 1);
        if waiting.len() > most_waiting
            && let Some(oldest) = waiting.bottom()
        {
            waiting.remove(oldest);
        }
        false
    }

    pub(super) fn demoted(
        &mut self,
        host: &mut impl Host,
        key: u64,
        size: u64,
        note: Note,
    ) -> bool {
        let edge = note.member;
        let mut victim = note.has(HAS_VICTIM).then_some(note.word);
        if let Some(found) = victim.take_if(|&mut victim| self.pieces.holds(edge, victim)) {
            self.pieces.release(host, edge, found);
        }
        if edge == NOBODY {
            return false;
        }
        let cascade = Cascade {
            victim,
            hops: note.hops,
        };
        if size > self.pieces.limit(host, edge) {
            demote(host, edge, key, cascade);
            return false;
        }
        self.take(host, edge, key, size, End::Top, cascade)
    }

    pub(super) fn found(&mut self, host: &mut impl Host, key: u64, size: u64) {
        self.pieces.forget_if_resized(key, size);
        if self.pieces.stores(key) {
            return;
        }
        if size <= self.capacity && self.pieces.in_the_way(host, NOBODY, key, size).is_none() {
            self.pieces.add(NOBODY, key, size, End::Top);
        } else {
            host.evict(key);
        }
    }

    pub(super) fn gone(&mut self, key: u64) {
        self.pieces.forget(key);
    }

    fn directory(&mut self, host: &impl Host) -> Option<&mut Cache> {
        let Order::Policy(policy, seed, cache) = &mut self.order else {
            return None;
        };
        let new = || Box::new(Cache::new(*policy, host.virtual_capacity(), *seed));
        Some(cache.get_or_insert_with(new))
    }

    /// Puts an object on top of this edge's virtual cache, if the policy admits it.
    fn enter_at_edge(&mut self, host: &mut impl Host, key: u64, size: u64) -> bool {
        let me = host.me();
        let mut victim_above = None;
        self.directory(host);
        if let Order::Policy(_, _, Some(directory)) = &mut self.order
            && !directory.contains(key)
        {
            let admitted = directory.insert(key, size, |victim, _| {
                if self.pieces.holds(me, victim) {
                    self.pieces.release(host, me, victim);
                } else {
                    // Only one fits in a note. Any others sink, and leave at the last tier.
                    victim_above = Some(victim);
                }
            });
            if !admitted {
                return false;
            }
        }
        self.take(
            host,
            me,
            key,
            size,
            End::Top,
            Cascade {
                victim: victim_above,
                hops: 0,
            },
        )
    }

    /// Puts an object in the piece of `edge`, demoting what is in the way.
    fn take(
        &mut self,
        host: &mut impl Host,
        edge: Member,
        key: u64,
        size: u64,
        end: End,
        mut cascade: Cascade,
    ) -> bool {
        if self.pieces.forget_if_resized(key, size) {
            host.evict(key);
        }
        if size > self.pieces.limit(host, edge) {
            return false;
        }
        self.pieces.disown(NOBODY, key);
        self.pieces.disown(edge, key);
        while let Some((owner, leaving)) = self.pieces.in_the_way(host, edge, key, size) {
            if owner != NOBODY {
                let victim = cascade.victim.take_if(|_| owner == edge);
                demote(host, owner, leaving, Cascade { victim, ..cascade });
            }
            self.pieces.release(host, owner, leaving);
        }
        self.pieces.add(edge, key, size, end);
        true
    }
}

fn demote(host: &mut impl Host, edge: Member, key: u64, Cascade { victim, hops }: Cascade) {
    if let Next::Member(above) = toward_origin(host, key) {
        let note = Note {
            flags: if victim.is_some() { HAS_VICTIM } else { 0 },
            hops,
            member: edge,
            word: victim.unwrap_or(0),
            ..Note::default()
        };
        host.send(Transfer::Demotion, above, key, note);
    }
}
