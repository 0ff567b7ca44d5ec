//! A node's invalidations, as its servers and its admin API use them.

use std::net::SocketAddr;
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::thread::Thread;
use std::time::{Duration, Instant};

use cache_store::now_ms;
use cluster_secret::Sealer;
use parking_lot::RwLock;
use router_common::header::{Header, kind};
use tokio::sync::Notify;

use super::bans::{Ban, Bans};
use super::journal::{EntryCount, Journal};
use super::log::{Gap, News};
use super::message::Message;
use super::peer::Ability;
use super::permit::{Permits, StorePermit};
use super::recent::RecentPurges;
use super::record::{Cause, MAX_KEY_BYTES, Record};
use super::replica::{CatchUp, Published};
use super::saved::JournalEntry;
use super::state::State;
use super::sweeper::Sweeper;
use super::trust::Trust;
use crate::contents::Contents;
use crate::namespace;

/// The log takes this part of the store's capacity, within these bounds.
const CAPACITY_PER_LOG_BYTE: u64 = 64;
const MIN_LOG_BYTES: u64 = 64 << 10;
const MAX_LOG_BYTES: u64 = 16 << 20;
const RECHECK: Duration = Duration::from_millis(20);

/// One node's part in the cluster's invalidations.
pub struct Invalidations {
    pub(super) state: RwLock<State>,
    pub(super) contents: Contents,
    pub(super) journal: Journal,
    pub(super) sweeper: Sweeper,
    permits: Permits,
    recent: RecentPurges,
    bans: Arc<Bans>,
    pub(super) trust: Trust,
    pub(super) progress: Notify,
    pub(super) sealer: OnceLock<Arc<Sealer>>,
    pub(super) ticker: OnceLock<Thread>,
    pub(super) sweep_thread: OnceLock<Thread>,
    removed: AtomicU64,
    gaps: AtomicU64,
}

/// An invalidation on its way to the other nodes and to the disk.
#[derive(Clone, Copy)]
pub struct Progress {
    pub(super) record: Published,
    pub(super) entries: EntryCount,
}

impl Invalidations {
    /// Reads the journal in `folder`, and does again what a crash may have undone.
    pub(crate) fn open(contents: Contents, folder: &Path, peers: &[SocketAddr]) -> Self {
        let (stats, now) = (contents.store.stats(), now_ms());
        let log_bytes =
            (stats.capacity / CAPACITY_PER_LOG_BYTE).clamp(MIN_LOG_BYTES, MAX_LOG_BYTES);
        let (journal, file) = Journal::open(folder, log_bytes as usize);
        let run = fastrand::u64(1..);
        let (mut state, news) =
            State::recover(file.as_deref(), log_bytes as usize, run, peers, now);
        if stats.entries > 0 {
            state.replica.wake(now);
        }
        let invalidations = Self {
            bans: state.bans.clone(),
            state: RwLock::new(state),
            contents,
            journal,
            sweeper: Sweeper::default(),
            permits: Permits::default(),
            recent: RecentPurges::default(),
            trust: Trust::default(),
            progress: Notify::new(),
            sealer: OnceLock::new(),
            ticker: OnceLock::new(),
            sweep_thread: OnceLock::new(),
            removed: AtomicU64::new(0),
            gaps: AtomicU64::new(0),
        };
        invalidations.change(|state, now| {
            invalidations.apply(state, news, now);
            for key in std::mem::take(&mut state.intents).into_values() {
                invalidations.publish(state, &key, Cause::Change, now);
            }
        });
        invalidations
    }

    /// Changes the state, and then tells hits, the other nodes and those who wait.
    pub(super) fn change<R>(&self, work: impl FnOnce(&mut State, u64) -> R) -> R {
        let mut state = self.state.write();
        let now = now_ms();
        let result = work(&mut state, now);
        self.trust
            .set(state.replica.lease_end(), state.doubts(), now);
        let header = Header::new(kind::INVALIDATIONS, 0);
        for (to, message) in state.replica.outbox.drain(..) {
            // What is lost is offered again.
            (self.sealer.get()).inspect(|sealer| sealer.send(to, &[header.as_bytes(), &message]));
        }
        drop(state);
        self.progress.notify_waiters();
        result
    }

    fn apply(&self, state: &mut State, news: News, now: u64) {
        if let Some(gap) = news.gap {
            tracing::warn!(missed = ?gap, "invalidations were missed for good, so nothing stored so far is served unchecked");
            self.gaps.fetch_add(1, Relaxed);
            self.permits.void(&[], true);
            if gap == Gap::Purges {
                self.recent.add(Record::PURGE_OF_ALL, now);
            }
            let doubts = state.note_gap(gap, now_ms());
            self.journal.add(JournalEntry::Doubts(doubts));
        }
        for record in news.records {
            match record.cause {
                Cause::Change => {
                    self.permits.void(&record.key, false);
                    let is_removed = !record.key.is_empty() && self.contents.remove(&record.key);
                    self.removed.fetch_add(is_removed.into(), Relaxed);
                }
                Cause::Ban(kind) => {
                    // Read again, since a fetch may have begun until just now.
                    let (ban, time) = (Ban::new(kind, &record.key), now_ms());
                    self.bans.add(ban, time);
                    self.journal.add(JournalEntry::Ban(ban, time));
                }
                Cause::Purge { id, as_prefix } if self.sweeper.note(id) => {
                    self.permits.void(&record.key, as_prefix);
                    if !record.key.starts_with(&[namespace::HTTP]) {
                        self.recent.add(record.clone(), now);
                    }
                    // Likewise, since an entry may have been put.
                    self.trust.hide(record, now_ms());
                    self.sweep_thread.get().inspect(|thread| thread.unpark());
                }
                Cause::Purge { .. } => {}
            }
        }
    }

    pub(super) fn publish(
        &self,
        state: &mut State,
        key: &[u8],
        cause: Cause,
        now: u64,
    ) -> Progress {
        // No longer key is ever stored, and its length might not fit in a record.
        let key = key[..key.len().min(MAX_KEY_BYTES)].to_vec();
        let records = vec![Record { key, cause }];
        let (record, entries) = (state.replica).publish(&records[0], now, |chunk| {
            self.journal.add(JournalEntry::Chunk(chunk))
        });
        self.apply(state, News { gap: None, records }, now);
        self.ticker.get().inspect(|thread| thread.unpark());
        Progress { record, entries }
    }

    /// Invalidates an object that its origin has changed or removed: here at once, and then
    /// everywhere. If `own` is a valid permit for it, it is replaced by one that stays valid.
    pub fn invalidate(&self, key: &[u8], own: Option<&mut StorePermit>) -> Progress {
        self.change(|state, now| {
            let own = own.filter(|permit| permit.is_valid());
            let progress = self.publish(state, key, Cause::Change, now);
            if let Some(own) = own {
                *own = self.permits.issue(key, own.issued_at());
            }
            progress
        })
    }

    /// Whether every node has it, but for those that are catching up, down or cut off.
    pub fn has_spread(&self, progress: Progress) -> bool {
        (self.state.read().replica).has_spread(progress.record, now_ms())
    }

    /// Asks for all invalidations so far to be synced to the disk.
    pub fn request_sync(&self) {
        self.journal.request_sync();
    }

    /// Whether the disk has it, or has failed to take it.
    pub fn is_synced(&self, progress: Progress) -> bool {
        self.journal.outcome(progress.entries, true).is_some()
    }

    /// Waits for something that depends on the invalidations, and says whether it came in time.
    pub async fn until(&self, most: Duration, has_come: impl Fn() -> bool) -> bool {
        let mut deadline = None;
        while !has_come() {
            let changed = self.progress.notified();
            let now = Instant::now();
            let left = deadline
                .get_or_insert(now + most)
                .saturating_duration_since(now);
            if has_come() {
                break;
            } else if left.is_zero() {
                return false;
            }
            // Some things come by time alone.
            let _ = tokio::time::timeout(left.min(RECHECK), changed).await;
        }
        true
    }

    /// Take this before reading or fetching anything that may then be stored under `key`.
    pub fn permit(&self, key: &[u8]) -> StorePermit {
        self.permits.issue(key, now_ms())
    }

    /// What hits must ask.
    #[inline]
    pub fn trust(&self) -> &Trust {
        &self.trust
    }

    /// What HTTP's hits must ask too.
    #[inline]
    pub fn bans(&self) -> &Bans {
        &self.bans
    }

    /// What NDN has in place of permits.
    #[inline]
    pub fn recent_purges(&self) -> &RecentPurges {
        &self.recent
    }

    /// Whether the node at `address` has every invalidation of `key` that this one has.
    pub fn may_copy_from(&self, address: SocketAddr, key: &[u8]) -> bool {
        self.state.read().replica.may_copy_from(address, key)
    }

    /// Whether the node at `address` is of an earlier release, which must be told of each change.
    pub fn keeps_no_log(&self, address: SocketAddr) -> bool {
        self.state.read().replica.ability(address) == Some(Ability::KeepsNone)
    }

    pub(crate) fn note_ability(&self, address: SocketAddr, keeps_log: bool) {
        let ability = if keeps_log {
            Ability::KeepsLog
        } else {
            Ability::KeepsNone
        };
        if self.state.read().replica.ability(address) != Some(ability) {
            self.change(|state, _| state.replica.set_ability(address, ability));
            self.ticker.get().inspect(|thread| thread.unpark());
        }
    }

    /// Takes another node's message, and says whether it was well formed.
    pub fn receive(&self, from: SocketAddr, bytes: &[u8]) -> bool {
        let Some(message) = Message::parse(bytes) else {
            return false;
        };
        self.change(|state, now| {
            if let Some((news, chunk)) = state
                .replica
                .receive(from, &message, now)
                .zip(message.chunk)
            {
                self.apply(state, news, now);
                self.journal.add(JournalEntry::Chunk(chunk));
                self.ticker.get().inspect(|thread| thread.unpark());
            }
        });
        true
    }

    pub(crate) fn set_peers(&self, peers: &[SocketAddr]) {
        self.change(|state, now| state.replica.set_peers(peers, now));
    }

    /// The nodes that it waits for, before it uses what it stored in an earlier run as it is.
    pub fn missing_nodes(&self) -> Vec<SocketAddr> {
        let replica = &self.state.read().replica;
        let is_waiting = replica.catch_up() != CatchUp::Complete;
        replica.unsynced().filter(|_| is_waiting).collect()
    }

    /// The objects that changes at their origins have removed here.
    pub fn removed(&self) -> u64 {
        self.removed.load(Relaxed)
    }

    /// How often it has found that invalidations were missed for good.
    pub fn gaps(&self) -> u64 {
        self.gaps.load(Relaxed)
    }

    /// Gives the time until the next call.
    pub(super) fn tick(&self) -> Duration {
        Duration::from_millis(self.change(|state, now| state.replica.tick(now)))
    }

    pub(super) fn leave(&self) {
        self.change(|state, now| state.replica.leave(now));
    }

    pub(super) fn whole_journal(&self) -> Vec<u8> {
        let saved = self.state.read().to_saved();
        saved.to_bytes(now_ms())
    }
}
