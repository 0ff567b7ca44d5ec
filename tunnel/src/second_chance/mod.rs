//! Finds the node that owns a connection whose segments come here, and remembers it. This does no I/O.
//!
//! A router picks a connection's node by its present table, and keeps no state. GLB names one earlier
//! node in each packet; asking them all survives any number of changes, at any router. Only what a
//! node has claimed is remembered, so no flood fills that table.

#[cfg(test)]
mod tests;

use std::collections::HashMap;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use router_common::maps::MAX_JUMBO_BYTES;
use router_common::tcp::Flow;

const MAX_OWNERS: usize = 1 << 18;
const MAX_SEARCHES: usize = 4096;
/// Also the most in a burst.
const QUESTIONS_A_SECOND: f64 = 50_000.0;
/// A silent node is asked again after this, and after twice as long each time.
const FIRST_REPEAT: Duration = Duration::from_millis(50);
/// How long a node that is down has to answer, since it may only have stalled.
const PATIENCE_IF_DOWN: Duration = Duration::from_secs(2);
const PATIENCE_IF_UP: Duration = Duration::from_secs(10);
/// An owner may have died, so it is sought again when its claim is this old.
const CONFIRM_AFTER: Duration = Duration::from_secs(5);
const FORGET_AFTER: Duration = Duration::from_mins(1);

/// Another node of the cluster file.
#[derive(Clone, Copy)]
pub(crate) struct Peer {
    pub(crate) address: SocketAddr,
    pub(crate) is_up: bool,
}

/// What is to be done.
#[derive(Clone, Copy)]
pub(crate) enum Action<'a> {
    /// Ask this node whether the connection is its own.
    Ask(SocketAddr, Flow),
    /// Send this segment to its owner.
    Forward(SocketAddr, &'a [u8]),
    /// Nobody owns this segment's connection, so have the kernel reset that.
    Reset(&'a [u8]),
}

/// What became of a segment.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Outcome {
    Known,
    Sought,
    Refused,
}

struct Owner {
    node: SocketAddr,
    claimed: Instant,
}

struct Search {
    /// The newest segment. TCP makes up for the others.
    held: Option<Vec<u8>>,
    denied_by: Vec<SocketAddr>,
    started: Instant,
    repeat_at: Instant,
}

impl Search {
    fn silent<'a>(&'a self, peers: &'a [Peer]) -> impl Iterator<Item = &'a Peer> {
        (peers.iter()).filter(|peer| self.denied_by.binary_search(&peer.address).is_err())
    }
}

/// The maps have a keyed hash, since clients choose the flows.
pub(crate) struct SecondChance {
    pub(crate) peers: Vec<Peer>,
    owners: HashMap<Flow, Owner>,
    searches: HashMap<Flow, Search>,
    /// The questions that may be sent, as of `ticked`.
    allowance: f64,
    ticked: Instant,
    swept: Instant,
}

impl SecondChance {
    pub(crate) fn new(now: Instant) -> Self {
        Self {
            peers: Vec::new(),
            owners: HashMap::new(),
            searches: HashMap::new(),
            allowance: QUESTIONS_A_SECOND,
            ticked: now,
            swept: now,
        }
    }

    /// The connections whose owners it knows.
    pub(crate) fn len(&self) -> usize {
        self.owners.len()
    }

    /// Takes a segment of a connection that is not open here.
    pub(crate) fn take_segment(
        &mut self,
        flow: Flow,
        segment: &[u8],
        now: Instant,
        mut act: impl FnMut(Action<'_>),
    ) -> Outcome {
        let mut held = Some(segment).filter(|segment| segment.len() <= MAX_JUMBO_BYTES);
        if let Some(owner) = self.owners.get(&flow) {
            act(Action::Forward(owner.node, segment));
            if now < owner.claimed + CONFIRM_AFTER {
                return Outcome::Known;
            }
            held = None;
        }
        if let Some(search) = self.searches.get_mut(&flow) {
            search.held = held.map(<[u8]>::to_vec).or(search.held.take());
            return Outcome::Known;
        }
        if self.searches.len() >= MAX_SEARCHES || self.allowance < self.peers.len() as f64 {
            return if self.owners.contains_key(&flow) {
                Outcome::Known
            } else {
                Outcome::Refused
            };
        }
        self.allowance -= self.peers.len() as f64;
        for peer in &self.peers {
            act(Action::Ask(peer.address, flow));
        }
        let search = Search {
            held: held.map(<[u8]>::to_vec),
            denied_by: Vec::new(),
            started: now,
            repeat_at: now + FIRST_REPEAT,
        };
        self.searches.insert(flow, search);
        self.end_if_denied(flow, &mut act);
        Outcome::Sought
    }

    /// Takes a node's word on a connection.
    pub(crate) fn take_claim(
        &mut self,
        node: SocketAddr,
        flow: Flow,
        is_own: bool,
        now: Instant,
        mut act: impl FnMut(Action<'_>),
    ) {
        if is_own {
            let Some(search) = self.searches.remove(&flow) else {
                return;
            };
            if self.owners.len() < MAX_OWNERS || self.owners.contains_key(&flow) {
                self.owners.insert(flow, Owner { node, claimed: now });
            }
            search
                .held
                .inspect(|segment| act(Action::Forward(node, segment)));
            return;
        }
        if self
            .owners
            .get(&flow)
            .is_some_and(|owner| owner.node == node)
        {
            self.owners.remove(&flow);
        }
        if let Some(search) = self.searches.get_mut(&flow)
            && let Err(place) = search.denied_by.binary_search(&node)
        {
            search.denied_by.insert(place, node);
            self.end_if_denied(flow, &mut act);
        }
    }

    fn end_if_denied(&mut self, flow: Flow, act: &mut impl FnMut(Action<'_>)) {
        let search = &self.searches[&flow];
        if search.denied_by.len() >= self.peers.len() && search.silent(&self.peers).next().is_none()
        {
            self.owners.remove(&flow);
            let held = self.searches.remove(&flow).and_then(|search| search.held);
            held.inspect(|segment| act(Action::Reset(segment)));
        }
    }

    /// Asks silent nodes again, and ends what has lasted too long.
    pub(crate) fn tick(&mut self, now: Instant, mut act: impl FnMut(Action<'_>)) {
        let earned =
            (now - std::mem::replace(&mut self.ticked, now)).as_secs_f64() * QUESTIONS_A_SECOND;
        self.allowance = (self.allowance + earned).min(QUESTIONS_A_SECOND);
        self.searches.retain(|flow, search| {
            let age = now - search.started;
            if age >= PATIENCE_IF_DOWN && search.silent(&self.peers).all(|peer| !peer.is_up) {
                self.owners.remove(flow);
                search
                    .held
                    .as_ref()
                    .inspect(|segment| act(Action::Reset(segment)));
                return false;
            }
            if search.repeat_at <= now && self.allowance > 0.0 {
                search.repeat_at = now + age;
                for peer in search.silent(&self.peers) {
                    self.allowance -= 1.0;
                    act(Action::Ask(peer.address, *flow));
                }
            }
            // A node that is up may yet be the owner, so the connection is not reset.
            age < PATIENCE_IF_UP
        });
        if now >= self.swept + FORGET_AFTER {
            self.swept = now;
            self.owners
                .retain(|_, owner| now < owner.claimed + FORGET_AFTER);
        }
    }
}
