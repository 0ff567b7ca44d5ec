//! Finds entries by key and by prefix.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::check::Miss;
use super::cold::ColdRead;
use super::matching::Match;
use crate::clock::now_ms;
use crate::entry::Entry;
use crate::format::record::Record;
use crate::index::Located;
use crate::io::backing::Backing;
use crate::state::StoreState;

/// The most entries that one look-up by prefix examines.
const MAX_CANDIDATES: usize = 64;
/// The most keys that [`Store::prefetch`](crate::Store::prefetch) takes.
pub const PREFETCHED: usize = 16;
/// The longest key that is prefetched.
const PREFETCHED_KEY_BYTES: usize = 256;

/// The outcome of a look-up.
#[derive(Debug)]
#[must_use]
pub enum Lookup {
    /// The entry was in memory.
    Hit(Entry),
    /// There seems to be an entry, on disk.
    Cold(ColdRead),
    /// There is none.
    Miss,
}

impl Lookup {
    /// The entry, blocking for the disk if need be.
    pub fn wait(self) -> Option<Entry> {
        match self {
            Self::Hit(entry) => Some(entry),
            Self::Cold(read) => read.wait(),
            Self::Miss => None,
        }
    }
}

impl StoreState {
    pub(crate) fn get(self: &Arc<Self>, key: &[u8]) -> Lookup {
        let hash = self.seed.hash(key);
        let index = self.index.read();
        let Some(slot) = index.find(hash) else {
            let is_news = index.policy.heeds_misses();
            drop(index);
            if is_news {
                self.index.write().policy.miss(hash);
            }
            return self.miss(Miss::Absent);
        };
        let (found, is_news) = (index.locate(slot), index.policy.heeds_hit(slot));
        drop(index);
        // The header and the value then arrive together, while the clock is read.
        found.backing.prefetch(found.location.range());
        if is_news {
            self.note_hit(hash);
        }
        let now = now_ms();
        match found.backing.cold_offset(found.location.range(), now) {
            Some(offset) => Lookup::Cold(ColdRead::new(self, found, offset, key, Match::Exact)),
            None => self
                .read_hot(found, key, Match::Exact, now)
                .map_or_else(|miss| self.miss(miss), Lookup::Hit),
        }
    }

    pub(crate) fn prefetch<'a>(&self, namespace: u8, names: impl Iterator<Item = &'a [u8]>) {
        let (mut hashes, mut count) = ([0; PREFETCHED], 0);
        let mut key = [namespace; PREFETCHED_KEY_BYTES];
        for name in names
            .filter(|name| name.len() < PREFETCHED_KEY_BYTES)
            .take(PREFETCHED)
        {
            key[1..=name.len()].copy_from_slice(name);
            hashes[count] = self.seed.hash(&key[..=name.len()]);
            count += 1;
        }
        self.index.read().prefetch(&hashes[..count]);
    }

    pub(crate) fn get_prefix(self: &Arc<Self>, prefix: &[u8], only_fresh: bool) -> Lookup {
        let (rule, now) = (Match::Prefix { only_fresh }, now_ms());
        let (mut cold, mut reason) = (None, Miss::Absent);
        let mut hashes = [self.seed.hash(prefix); MAX_CANDIDATES];
        // The name itself or the first below it nearly always serves, so try those before walking on.
        for wanted in [0..2, 1..MAX_CANDIDATES] {
            let mut len = 1;
            for hash in self.index.read().hashes_under(prefix).take(wanted.end - 1) {
                hashes[len] = hash;
                len += 1;
            }
            for &hash in hashes[..len].iter().skip(wanted.start) {
                let index = self.index.read();
                let Some(slot) = index.find(hash) else {
                    continue;
                };
                let (found, is_news) = (index.locate(slot), index.policy.heeds_hit(slot));
                drop(index);
                if let Some(offset) = found.backing.cold_offset(found.location.range(), now) {
                    cold.get_or_insert((found, offset, is_news));
                } else if !only_fresh
                    || Record::read(found.backing.bytes(found.location.range()))
                        .is_none_or(|record| now < record.meta.fresh_until)
                {
                    match self.read_hot(found, prefix, rule, now) {
                        Ok(entry) => {
                            if is_news {
                                self.note_hit(hash);
                            }
                            return Lookup::Hit(entry);
                        }
                        Err(miss) => reason = miss,
                    }
                }
            }
            if len < wanted.end || (cold.is_some() && !only_fresh) {
                break;
            }
        }
        let Some((found, offset, is_news)) = cold else {
            return self.miss(reason);
        };
        if is_news {
            self.note_hit(found.hash);
        }
        Lookup::Cold(ColdRead::new(self, found, offset, prefix, rule))
    }

    fn miss(&self, miss: Miss) -> Lookup {
        self.count_miss(miss);
        Lookup::Miss
    }

    fn read_hot(
        &self,
        found: Located,
        wanted: &[u8],
        rule: Match,
        now: u64,
    ) -> Result<Entry, Miss> {
        let bytes = found.backing.bytes(found.location.range());
        let record = self.check(&found, bytes, wanted, rule, now)?;
        self.counters.hits_hot.add(1);
        Ok(if self.copy_hits.load(Relaxed) {
            Entry::new(Arc::new(Backing::Copy(bytes.to_vec())), 0, record)
        } else {
            Entry::new(found.backing, found.location.offset, record)
        })
    }

    fn note_hit(&self, hash: u64) {
        let mut index = self.index.write();
        if let Some(slot) = index.find(hash) {
            index.policy.hit(slot);
        }
    }
}
