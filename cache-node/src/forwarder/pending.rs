//! The table of pending Interests: fetches under way, and who waits for each.

use std::collections::{BTreeSet, HashMap};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use ndn::Interest;
use rustc_hash::FxHashMap;

use super::asker::Asker;
use crate::origins::OriginSet;

const MAX_WAITING: usize = 65_536;
const MAX_WAITING_ON_ONE: usize = 1024;
const MAX_INTEREST_BYTES: usize = 16 << 20;
/// Fetches of one name differ in selectors, digest or next stop.
const MAX_FETCHES_OF_ONE_NAME: usize = 64;

/// Whom a fetch asks.
#[derive(Clone)]
pub(super) enum Source {
    /// The name's previous home, which answers only from its store.
    Previous(SocketAddr),
    Member(SocketAddr),
    /// `current` indexes the set, and `untried` more of them may be asked after it.
    Origin {
        set: Arc<OriginSet>,
        current: usize,
        untried: usize,
    },
}

/// What two requests must agree on to share a fetch, beside the name.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Likeness {
    digest: Option<[u8; 32]>,
    can_be_prefix: bool,
    must_be_fresh: bool,
    on_last_hop: bool,
    /// The member asked, and whether only for its store.
    member: Option<(SocketAddr, bool)>,
}

impl Likeness {
    fn of(interest: &Interest<'_>, source: &Source) -> Self {
        Self {
            digest: interest.digest.copied(),
            can_be_prefix: interest.can_be_prefix,
            must_be_fresh: interest.must_be_fresh,
            on_last_hop: interest.hop_limit == Some(1),
            member: match *source {
                Source::Previous(address) => Some((address, true)),
                Source::Member(address) => Some((address, false)),
                Source::Origin { .. } => None,
            },
        }
    }
}

pub(super) struct Waiter {
    pub(super) asker: Asker,
    pub(super) until: Instant,
}

pub(super) struct Fetch {
    /// The first requester's Interest.
    pub(super) interest: Arc<[u8]>,
    pub(super) source: Source,
    pub(super) waiters: Vec<Waiter>,
    name: Arc<[u8]>,
    likeness: Likeness,
    due: Instant,
}

impl Fetch {
    pub(super) fn name(&self) -> &[u8] {
        &self.name
    }
}

/// How a request entered the table.
pub(super) enum Entered {
    /// It starts a fetch.
    First(u64),
    /// Its requester was already waiting, so it has lost patience.
    Again(u64),
    Joined,
    /// Another client has the same Nonce pending.
    Duplicate,
    Full,
}

#[derive(Default)]
pub(super) struct Pending {
    fetches: FxHashMap<u64, Fetch>,
    /// Names are the clients' to choose, so this map has a keyed hash.
    tickets_by_name: HashMap<Arc<[u8]>, Vec<u64>>,
    by_due: BTreeSet<(Instant, u64)>,
    prefix_fetches: usize,
    waiting: usize,
    interest_bytes: usize,
}

impl Pending {
    pub(super) fn waiting(&self) -> usize {
        self.waiting
    }

    pub(super) fn get(&mut self, ticket: u64) -> Option<&mut Fetch> {
        self.fetches.get_mut(&ticket)
    }

    pub(super) fn enter(
        &mut self,
        interest: &Interest<'_>,
        source: Source,
        waiter: Waiter,
    ) -> Entered {
        let likeness = Likeness::of(interest, &source);
        let tickets = self
            .tickets_by_name
            .get(interest.name)
            .map_or(&[][..], Vec::as_slice);
        if let Some(&ticket) = tickets
            .iter()
            .find(|ticket| self.fetches[ticket].likeness == likeness)
        {
            return self.join(ticket, waiter);
        }
        let bytes = self.interest_bytes + interest.wire.len();
        if self.waiting >= MAX_WAITING
            || bytes > MAX_INTEREST_BYTES
            || tickets.len() >= MAX_FETCHES_OF_ONE_NAME
        {
            return Entered::Full;
        }
        // Random, so that a late answer to an earlier process matches nothing.
        let ticket = std::iter::repeat_with(|| fastrand::u64(..))
            .find(|ticket| !self.fetches.contains_key(ticket))
            .unwrap_or(0);
        let (name, due) = (Arc::<[u8]>::from(interest.name), waiter.until);
        self.tickets_by_name
            .entry(name.clone())
            .or_default()
            .push(ticket);
        self.by_due.insert((due, ticket));
        self.fetches.insert(
            ticket,
            Fetch {
                interest: interest.wire.into(),
                source,
                waiters: vec![waiter],
                name,
                likeness,
                due,
            },
        );
        self.prefix_fetches += usize::from(likeness.can_be_prefix);
        (self.waiting, self.interest_bytes) = (self.waiting + 1, bytes);
        Entered::First(ticket)
    }

    fn join(&mut self, ticket: u64, new: Waiter) -> Entered {
        let Some(Fetch { waiters, .. }) = self.fetches.get_mut(&ticket) else {
            return Entered::Full;
        };
        let is_same = |old: &Waiter| old.asker.requester.is_same_as(&new.asker.requester);
        let is_client = |waiter: &Waiter| waiter.asker.requester.client().is_some();
        if is_client(&new)
            && waiters
                .iter()
                .any(|old| old.asker.nonce == new.asker.nonce && is_client(old) && !is_same(old))
        {
            return Entered::Duplicate;
        }
        let entered = if waiters.iter().any(is_same) {
            Entered::Again(ticket)
        } else {
            Entered::Joined
        };
        if let Some(old) = waiters
            .iter()
            .position(|old| is_same(old) && old.asker.token == new.asker.token)
        {
            waiters.remove(old);
        } else if waiters.len() < MAX_WAITING_ON_ONE && self.waiting < MAX_WAITING {
            self.waiting += 1;
        } else {
            return Entered::Full;
        }
        waiters.push(new);
        entered
    }

    /// The fetches that Data of this name could answer.
    pub(super) fn tickets_for(&self, data_name: &[u8]) -> Vec<u64> {
        let candidates = ndn::name::prefixes(data_name)
            .filter(|prefix| self.prefix_fetches > 0 || prefix.len() == data_name.len());
        candidates
            .filter_map(|name| self.tickets_by_name.get(name))
            .flatten()
            .copied()
            .collect()
    }

    pub(super) fn remove(&mut self, ticket: u64) -> Option<Fetch> {
        let fetch = self.fetches.remove(&ticket)?;
        self.by_due.remove(&(fetch.due, ticket));
        if let Some(tickets) = self.tickets_by_name.get_mut(&fetch.name) {
            tickets.retain(|&other| other != ticket);
            if tickets.is_empty() {
                self.tickets_by_name.remove(&fetch.name);
            }
        }
        self.prefix_fetches -= usize::from(fetch.likeness.can_be_prefix);
        self.waiting -= fetch.waiters.len();
        self.interest_bytes -= fetch.interest.len();
        Some(fetch)
    }

    /// Sets when the fetch next needs attention.
    pub(super) fn set_due(&mut self, ticket: u64, due: Instant) {
        if let Some(fetch) = self.fetches.get_mut(&ticket) {
            self.by_due
                .remove(&(std::mem::replace(&mut fetch.due, due), ticket));
            self.by_due.insert((due, ticket));
        }
    }

    pub(super) fn next_due(&self) -> Option<(Instant, u64)> {
        self.by_due.first().copied()
    }

    /// Forgets those that have stopped waiting, and says whether any are left.
    pub(super) fn prune(&mut self, ticket: u64, now: Instant) -> bool {
        let Some(Fetch { waiters, .. }) = self.fetches.get_mut(&ticket) else {
            return false;
        };
        self.waiting -= waiters.extract_if(.., |waiter| waiter.until <= now).count();
        !waiters.is_empty()
    }
}
