//! The PIT: the Interests that have been sent upstream, and who waits for each.

use std::collections::{BTreeSet, HashMap};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use cache_node::invalidation::PurgeCount;
use ndn::{Data, Interest};
use rustc_hash::FxHashMap;

use super::fib::FibEntry;
use crate::request::{Downstream, Request};

const MAX_WAITING: usize = 65_536;
const MAX_WAITING_ON_ONE: usize = 1024;
const MAX_INTEREST_BYTES: usize = 16 << 20;
/// Entries of one name differ in selectors, digest or upstream.
const MAX_ENTRIES_OF_ONE_NAME: usize = 64;

/// Names an entry to the member that it asks. On the wire it is the ticket.
pub(crate) type EntryId = u64;

/// Whom an entry asks.
#[derive(Clone)]
pub(crate) enum Upstream {
    /// The name's previous home, which answers only from its store.
    PreviousHome(SocketAddr),
    Member(SocketAddr),
    /// `current` indexes the origins, and `untried` more of them may be asked after it.
    Origin {
        fib_entry: Arc<FibEntry>,
        current: usize,
        untried: usize,
    },
}

impl Upstream {
    /// The origin that is being asked, if it is one.
    pub(crate) fn origin(&self) -> Option<SocketAddr> {
        match self {
            Self::Origin {
                fib_entry, current, ..
            } => Some(fib_entry.origins[*current]),
            Self::PreviousHome(_) | Self::Member(_) => None,
        }
    }

    /// Whether Data from this origin is welcome, even if it has been given up for another.
    pub(crate) fn includes(&self, origin: SocketAddr) -> bool {
        matches!(self, Self::Origin { fib_entry, .. } if fib_entry.origins.contains(&origin))
    }

    pub(crate) fn has_untried(&self) -> bool {
        matches!(self, Self::Origin { untried: 1.., .. })
    }
}

/// What two requests must agree on to share an entry, beside the name.
#[derive(Clone, Copy, PartialEq, Eq)]
struct AggregationKey {
    digest: Option<[u8; 32]>,
    can_be_prefix: bool,
    must_be_fresh: bool,
    on_last_hop: bool,
    /// The member asked, and whether only for its store.
    member: Option<(SocketAddr, bool)>,
}

impl AggregationKey {
    fn of(interest: &Interest<'_>, upstream: &Upstream) -> Self {
        Self {
            digest: interest.digest.copied(),
            can_be_prefix: interest.can_be_prefix,
            must_be_fresh: interest.must_be_fresh,
            on_last_hop: interest.hop_limit == Some(1),
            member: match *upstream {
                Upstream::PreviousHome(address) => Some((address, true)),
                Upstream::Member(address) => Some((address, false)),
                Upstream::Origin { .. } => None,
            },
        }
    }
}

/// One request that waits.
pub(crate) struct InRecord<D> {
    pub(crate) request: Request<D>,
    pub(crate) expires: Instant,
    /// The purges before it, whose Data it must not get.
    pub(crate) purges: PurgeCount,
}

pub(crate) struct PitEntry<D> {
    /// The first request's Interest.
    pub(crate) interest: Arc<[u8]>,
    pub(crate) upstream: Upstream,
    pub(crate) in_records: Vec<InRecord<D>>,
    /// The purges before its Interest was first sent.
    pub(crate) purges: PurgeCount,
    name: Arc<[u8]>,
    key: AggregationKey,
    due: Instant,
}

impl<D> PitEntry<D> {
    pub(crate) fn name(&self) -> &[u8] {
        &self.name
    }
}

/// What became of a request in the table.
pub(crate) enum Inserted {
    /// It starts an entry.
    New(EntryId),
    /// Its downstream was already waiting, so it has lost patience.
    Retransmitted(EntryId),
    Aggregated,
    /// Another client has the same Nonce pending.
    DuplicateNonce,
    Full,
}

pub(crate) struct Pit<D> {
    entries: FxHashMap<EntryId, PitEntry<D>>,
    /// Names are the clients' to choose, so this map has a keyed hash.
    ids_by_name: HashMap<Arc<[u8]>, Vec<EntryId>>,
    by_due: BTreeSet<(Instant, EntryId)>,
    prefix_entries: usize,
    waiting: usize,
    interest_bytes: usize,
}

impl<D> Default for Pit<D> {
    fn default() -> Self {
        Self {
            entries: FxHashMap::default(),
            ids_by_name: HashMap::new(),
            by_due: BTreeSet::new(),
            prefix_entries: 0,
            waiting: 0,
            interest_bytes: 0,
        }
    }
}

impl<D: Downstream> Pit<D> {
    pub(crate) fn waiting(&self) -> usize {
        self.waiting
    }

    pub(crate) fn get(&self, id: EntryId) -> Option<&PitEntry<D>> {
        self.entries.get(&id)
    }

    pub(crate) fn insert(
        &mut self,
        interest: &Interest<'_>,
        upstream: Upstream,
        in_record: InRecord<D>,
    ) -> Inserted {
        let key = AggregationKey::of(interest, &upstream);
        let ids = self
            .ids_by_name
            .get(interest.name)
            .map_or(&[][..], Vec::as_slice);
        if let Some(&id) = ids.iter().find(|id| self.entries[id].key == key) {
            return self.aggregate(id, in_record);
        }
        let bytes = self.interest_bytes + interest.wire.len();
        if self.waiting >= MAX_WAITING
            || bytes > MAX_INTEREST_BYTES
            || ids.len() >= MAX_ENTRIES_OF_ONE_NAME
        {
            return Inserted::Full;
        }
        // Random, so that a late answer to an earlier process matches nothing.
        let id = std::iter::repeat_with(|| fastrand::u64(..))
            .find(|id| !self.entries.contains_key(id))
            .unwrap_or(0);
        let (name, due) = (Arc::<[u8]>::from(interest.name), in_record.expires);
        self.ids_by_name.entry(name.clone()).or_default().push(id);
        self.by_due.insert((due, id));
        self.entries.insert(
            id,
            PitEntry {
                interest: interest.wire.into(),
                upstream,
                purges: in_record.purges,
                in_records: vec![in_record],
                name,
                key,
                due,
            },
        );
        self.prefix_entries += usize::from(key.can_be_prefix);
        (self.waiting, self.interest_bytes) = (self.waiting + 1, bytes);
        Inserted::New(id)
    }

    fn aggregate(&mut self, id: EntryId, new: InRecord<D>) -> Inserted {
        let Some(PitEntry { in_records, .. }) = self.entries.get_mut(&id) else {
            return Inserted::Full;
        };
        let is_same =
            |old: &InRecord<D>| old.request.downstream.is_same_as(&new.request.downstream);
        let is_client = |in_record: &InRecord<D>| !in_record.request.downstream.is_member();
        if is_client(&new)
            && in_records.iter().any(|old| {
                old.request.nonce == new.request.nonce && is_client(old) && !is_same(old)
            })
        {
            return Inserted::DuplicateNonce;
        }
        let inserted = if in_records.iter().any(is_same) {
            Inserted::Retransmitted(id)
        } else {
            Inserted::Aggregated
        };
        if let Some(old) = in_records
            .iter()
            .position(|old| is_same(old) && old.request.token == new.request.token)
        {
            in_records.remove(old);
        } else if in_records.len() < MAX_WAITING_ON_ONE && self.waiting < MAX_WAITING {
            self.waiting += 1;
        } else {
            return Inserted::Full;
        }
        in_records.push(new);
        inserted
    }

    /// The entries that Data of this name could answer.
    pub(crate) fn candidates_for(&self, data_name: &[u8]) -> Vec<EntryId> {
        let candidates = ndn::name::prefixes(data_name)
            .filter(|prefix| self.prefix_entries > 0 || prefix.len() == data_name.len());
        candidates
            .filter_map(|name| self.ids_by_name.get(name))
            .flatten()
            .copied()
            .collect()
    }

    /// Takes the entry out if `data` answers it and its upstream `may_answer`.
    pub(crate) fn satisfy(
        &mut self,
        id: EntryId,
        data: &Data<'_>,
        may_answer: impl Fn(&Upstream) -> bool,
    ) -> Option<PitEntry<D>> {
        let entry = self.get(id)?;
        let is_answer =
            may_answer(&entry.upstream) && Interest::parse(&entry.interest).ok()?.matches(data);
        is_answer.then(|| self.remove(id))?
    }

    /// The entry that sent this Interest to this origin.
    pub(crate) fn find_sent(&self, origin: SocketAddr, sent: &Interest<'_>) -> Option<EntryId> {
        let has_nonce = |in_record: &InRecord<D>| Some(in_record.request.nonce) == sent.nonce;
        self.candidates_for(sent.name).into_iter().find(|id| {
            let entry = &self.entries[id];
            entry.upstream.origin() == Some(origin) && entry.in_records.iter().any(has_nonce)
        })
    }

    /// Moves the entry on to its next origin. Says whether there was one untried.
    pub(crate) fn fail_over(&mut self, id: EntryId) -> bool {
        let upstream = self.entries.get_mut(&id).map(|entry| &mut entry.upstream);
        let Some(Upstream::Origin {
            fib_entry,
            current,
            untried: untried @ 1..,
        }) = upstream
        else {
            return false;
        };
        (*current, *untried) = ((*current + 1) % fib_entry.origins.len(), *untried - 1);
        true
    }

    pub(crate) fn remove(&mut self, id: EntryId) -> Option<PitEntry<D>> {
        let entry = self.entries.remove(&id)?;
        self.by_due.remove(&(entry.due, id));
        if let Some(ids) = self.ids_by_name.get_mut(&entry.name) {
            ids.retain(|&other| other != id);
            if ids.is_empty() {
                self.ids_by_name.remove(&entry.name);
            }
        }
        self.prefix_entries -= usize::from(entry.key.can_be_prefix);
        self.waiting -= entry.in_records.len();
        self.interest_bytes -= entry.interest.len();
        Some(entry)
    }

    /// Sets when the entry next needs attention.
    pub(crate) fn set_due(&mut self, id: EntryId, due: Instant) {
        if let Some(entry) = self.entries.get_mut(&id) {
            self.by_due
                .remove(&(std::mem::replace(&mut entry.due, due), id));
            self.by_due.insert((due, id));
        }
    }

    pub(crate) fn next_due(&self) -> Option<(Instant, EntryId)> {
        self.by_due.first().copied()
    }

    /// Forgets those that have stopped waiting, and says whether any are left.
    pub(crate) fn expire_in_records(&mut self, id: EntryId, now: Instant) -> bool {
        let Some(PitEntry { in_records, .. }) = self.entries.get_mut(&id) else {
            return false;
        };
        self.waiting -= in_records
            .extract_if(.., |in_record| in_record.expires <= now)
            .count();
        !in_records.is_empty()
    }
}
