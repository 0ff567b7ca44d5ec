//! The PIT: the Interests that have been sent upstream, and who waits for each.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Instant;

use ndn::{Data, Interest};
use rustc_hash::FxHashMap;

use super::dead_nonces::DeadNonces;
use super::out_records::OutRecords;
use super::pit_entry::{InRecord, PitEntry, Search, Upstream};
use crate::request::{Downstream, FaceId};

const MAX_WAITING: usize = 65_536;
const MAX_WAITING_ON_ONE: usize = 1024;
const MAX_INTEREST_BYTES: usize = 16 << 20;
/// Entries of one name differ in selectors, digest, hint, hop limit or upstream.
const MAX_ENTRIES_OF_ONE_NAME: usize = 64;

/// Names an entry to the member that it asks. On the wire it is the ticket.
pub(crate) type EntryId = u64;

/// What became of a request in the table.
#[derive(Clone, Copy)]
pub(crate) enum Inserted {
    /// It starts an entry.
    New(EntryId),
    /// Its downstream was already waiting, so it has lost patience.
    Retransmitted(EntryId),
    Aggregated(EntryId),
    /// Its Nonce has come round again.
    Looping,
    Full,
}

struct Slot<D> {
    /// Boxed, since the map has room for up to twice as many as it holds.
    entry: Box<PitEntry<D>>,
    due: Instant,
    can_be_prefix: bool,
}

pub(crate) struct Pit<D> {
    slots: FxHashMap<EntryId, Slot<D>>,
    /// Names are the clients' to choose, so this map has a keyed hash.
    ids_by_name: HashMap<Arc<[u8]>, Vec<EntryId>>,
    by_due: BTreeSet<(Instant, EntryId)>,
    dead_nonces: DeadNonces<D>,
    /// Those with `CanBePrefix`. Shared, since it tells which shards a producer's Data is for.
    prefix_entries: Arc<AtomicUsize>,
    waiting: usize,
    interest_bytes: usize,
}

/// Whether `first` brings all that `second`, of the same name, could.
fn covers(first: &Interest<'_>, second: &Interest<'_>) -> bool {
    let wants = |one: &Interest<'_>| (one.digest.copied(), one.can_be_prefix, one.must_be_fresh);
    let reach = |one: &Interest<'_>| one.hop_limit.map_or(u16::MAX, u16::from);
    wants(first) == wants(second)
        && first.forwarding_hint == second.forwarding_hint
        && reach(first) >= reach(second)
        && (reach(first) == 1) == (reach(second) == 1)
}

impl<D: Downstream> Pit<D> {
    pub(crate) fn new(prefix_entries: Arc<AtomicUsize>) -> Self {
        Self {
            slots: FxHashMap::default(),
            ids_by_name: HashMap::new(),
            by_due: BTreeSet::new(),
            dead_nonces: DeadNonces::default(),
            prefix_entries,
            waiting: 0,
            interest_bytes: 0,
        }
    }

    pub(crate) fn waiting(&self) -> usize {
        self.waiting
    }

    pub(crate) fn get(&self, id: EntryId) -> Option<&PitEntry<D>> {
        Some(&self.slots.get(&id)?.entry)
    }

    /// Call [`Self::reschedule`] after changing its timers.
    pub(crate) fn get_mut(&mut self, id: EntryId) -> Option<&mut PitEntry<D>> {
        Some(&mut self.slots.get_mut(&id)?.entry)
    }

    /// The entries with just this name.
    pub(crate) fn named(&self, name: &[u8]) -> impl Iterator<Item = (EntryId, &PitEntry<D>)> {
        let ids = self.ids_by_name.get(name).into_iter().flatten();
        ids.map(|id| (*id, &*self.slots[id].entry))
    }

    pub(crate) fn insert(
        &mut self,
        interest: &Interest<'_>,
        upstream: Upstream,
        in_record: &InRecord<D>,
        now: Instant,
    ) -> Inserted {
        let request = &in_record.request;
        let dead = self.dead_nonces.get(request.hash, request.nonce, now);
        if dead.is_some_and(|dead| dead.loops_in(request, upstream)) {
            return Inserted::Looping;
        }
        let may_join = |(_, entry): &(_, &PitEntry<D>)| {
            entry.upstream == upstream
                && Interest::parse(&entry.interest).is_ok_and(|first| covers(&first, interest))
        };
        let joined = self.named(interest.name).find(may_join).map(|(id, _)| id);
        if let Some(id) = joined {
            return self.aggregate(id, in_record);
        }
        let bytes = self.interest_bytes + interest.wire.len();
        if self.waiting >= MAX_WAITING
            || bytes > MAX_INTEREST_BYTES
            || self.named(interest.name).count() >= MAX_ENTRIES_OF_ONE_NAME
        {
            return Inserted::Full;
        }
        // Random, so that a late answer to an earlier process matches nothing.
        let id = std::iter::repeat_with(|| fastrand::u64(..))
            .find(|id| !self.slots.contains_key(id))
            .unwrap_or(0);
        let (name, due) = (Arc::<[u8]>::from(interest.name), in_record.expires);
        self.ids_by_name.entry(name.clone()).or_default().push(id);
        self.by_due.insert((due, id));
        let entry = PitEntry {
            interest: interest.wire.into(),
            name,
            hash: request.hash,
            upstream,
            in_records: vec![*in_record],
            out_records: OutRecords::default(),
            sent_nonces: Vec::with_capacity(1),
            purges: in_record.purges,
            fail_over_at: None,
            repeat_at: None,
            search: Search::None,
            expires: due,
        };
        let can_be_prefix = interest.can_be_prefix;
        let slot = Slot {
            entry: Box::new(entry),
            due,
            can_be_prefix,
        };
        self.slots.insert(id, slot);
        if can_be_prefix {
            self.prefix_entries.fetch_add(1, Relaxed);
        }
        (self.waiting, self.interest_bytes) = (self.waiting + 1, bytes);
        Inserted::New(id)
    }

    fn aggregate(&mut self, id: EntryId, new: &InRecord<D>) -> Inserted {
        let Some(Slot { entry, .. }) = self.slots.get_mut(&id) else {
            return Inserted::Full;
        };
        if entry.loops_in(&new.request) {
            return Inserted::Looping;
        }
        let in_records = &mut entry.in_records;
        let is_same =
            |old: &InRecord<D>| old.request.downstream.is_same_as(&new.request.downstream);
        let inserted = if in_records.iter().any(is_same) {
            Inserted::Retransmitted(id)
        } else {
            Inserted::Aggregated(id)
        };
        let mut new = *new;
        if let Some(old) = in_records
            .iter()
            .position(|old| is_same(old) && old.request.token == new.request.token)
        {
            // One face may carry two consumers, and the earlier may be the more patient.
            new.expires = new.expires.max(in_records.remove(old).expires);
        } else if in_records.len() < MAX_WAITING_ON_ONE && self.waiting < MAX_WAITING {
            self.waiting += 1;
        } else {
            return Inserted::Full;
        }
        entry.expires = entry.expires.max(new.expires);
        in_records.push(new);
        inserted
    }

    /// The connection by which an Interest with this name and Nonce has come.
    pub(crate) fn stream_with(&self, name: &[u8], nonce: [u8; 4]) -> Option<FaceId> {
        let in_records = self.named(name).flat_map(|(_, entry)| &entry.in_records);
        let requests = in_records.map(|in_record| &in_record.request);
        (requests.filter(|request| request.nonce == nonce))
            .find_map(|request| request.downstream.stream())
    }

    /// The entries that Data of this name could answer.
    pub(crate) fn candidates_for(&self, data_name: &[u8]) -> Vec<EntryId> {
        let has_prefixes = self.prefix_entries.load(Relaxed) > 0;
        ndn::name::prefixes(data_name)
            .filter(|prefix| has_prefixes || prefix.len() == data_name.len())
            .filter_map(|name| self.ids_by_name.get(name))
            .flatten()
            .copied()
            .collect()
    }

    /// Takes the entry out if `data` answers it, and `is_welcome`.
    pub(crate) fn satisfy(
        &mut self,
        id: EntryId,
        data: &Data<'_>,
        is_welcome: impl FnOnce(&PitEntry<D>) -> bool,
    ) -> Option<PitEntry<D>> {
        let entry = self.get(id)?;
        let is_answer = is_welcome(entry) && Interest::parse(&entry.interest).ok()?.matches(data);
        is_answer.then(|| self.remove(id))?
    }

    pub(crate) fn remove(&mut self, id: EntryId) -> Option<PitEntry<D>> {
        let Slot {
            entry,
            due,
            can_be_prefix,
        } = self.slots.remove(&id)?;
        self.by_due.remove(&(due, id));
        if let Some(ids) = self.ids_by_name.get_mut(&entry.name) {
            ids.retain(|&other| other != id);
            if ids.is_empty() {
                self.ids_by_name.remove(&entry.name);
            }
        }
        if can_be_prefix {
            self.prefix_entries.fetch_sub(1, Relaxed);
        }
        self.waiting -= entry.in_records.len();
        self.interest_bytes -= entry.interest.len();
        Some(*entry)
    }

    /// Removes an entry that nobody has answered. Its Interests may still be on their way round.
    pub(crate) fn expire(&mut self, id: EntryId, now: Instant) {
        if let Some(entry) = self.remove(id) {
            for sent in entry.sent_nonces {
                self.dead_nonces.insert(entry.hash, sent, now);
            }
        }
    }

    pub(crate) fn reschedule(&mut self, id: EntryId) {
        if let Some(Slot { entry, due, .. }) = self.slots.get_mut(&id)
            && *due != entry.due()
        {
            self.by_due
                .remove(&(std::mem::replace(due, entry.due()), id));
            self.by_due.insert((*due, id));
        }
    }

    pub(crate) fn next_due(&self) -> Option<(Instant, EntryId)> {
        self.by_due.first().copied()
    }

    /// Takes out the in-records that `is_over` picks.
    pub(crate) fn take_in_records(
        &mut self,
        id: EntryId,
        is_over: impl Fn(&InRecord<D>) -> bool,
    ) -> Vec<InRecord<D>> {
        let Some(entry) = self.get_mut(id) else {
            return Vec::new();
        };
        let taken: Vec<_> = entry
            .in_records
            .extract_if(.., |one| is_over(one))
            .collect();
        self.waiting -= taken.len();
        taken
    }
}
