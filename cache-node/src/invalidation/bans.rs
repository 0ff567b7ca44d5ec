//! Purges that touch no entry: those by tag, and soft ones. Each is kept with its time, and a hit
//! asks whether one has come since its response was fetched.

use std::collections::BTreeSet;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};

use parking_lot::RwLock;
use rustc_hash::FxHashMap;
use xxhash_rust::xxh64::xxh64;

/// The digest of a ban on all that its kind can cover, which stands for those that were forgotten.
const ALL: u64 = 0;

/// The numbers are those of the log's records.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum BanKind {
    Tag = 3,
    SoftKey = 4,
    SoftPrefix = 5,
    SoftTag = 6,
}

/// A key, a prefix or a tag, by its digest. Two that share one cost a fetch, and nothing worse.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Ban {
    pub(super) kind: BanKind,
    pub(super) digest: u64,
}

/// What the bans since a response was fetched make of it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// None covers it.
    Clear,
    /// It is stale from this time on.
    StaleSince(u64),
    /// It is as if it were not there.
    Void,
}

/// The newest bans. Times are those of [`cache_store::now_ms`].
pub struct Bans {
    newest: AtomicU64,
    table: RwLock<Table>,
    most: usize,
}

#[derive(Default)]
struct Table {
    times: FxHashMap<Ban, u64>,
    prefix_lens: BTreeSet<u16>,
}

impl BanKind {
    pub(super) fn of(number: u8) -> Option<Self> {
        let all = [Self::Tag, Self::SoftKey, Self::SoftPrefix, Self::SoftTag];
        all.into_iter().find(|&kind| kind as u8 == number)
    }
}

impl Ban {
    pub(super) fn new(kind: BanKind, text: &[u8]) -> Self {
        let digest = match kind {
            // Its length tells a hit how much of its key to look up.
            BanKind::SoftPrefix => xxh64(text, 0) << 16 | text.len() as u64,
            _ => xxh64(text, 0),
        };
        Self { kind, digest }
    }
}

impl Bans {
    pub(super) fn new(most: usize) -> Self {
        Self {
            newest: AtomicU64::new(0),
            table: RwLock::default(),
            most,
        }
    }

    pub(super) fn add(&self, ban: Ban, time: u64) {
        let mut table = self.table.write();
        table.add(ban, time);
        if table.times.len() > self.most {
            table.forget_oldest_quarter();
        }
        self.newest.fetch_max(time, Release);
    }

    pub(super) fn all(&self) -> Vec<(Ban, u64)> {
        self.table.read().times.clone().into_iter().collect()
    }

    /// Judges a response to the URL with `key`, whose fetch began at `since`.
    #[inline]
    pub fn judge<'a>(
        &self,
        key: &[u8],
        tags: impl Iterator<Item = &'a [u8]>,
        since: u64,
    ) -> Verdict {
        if since > self.newest.load(Acquire) {
            return Verdict::Clear;
        }
        self.table.read().judge(key, tags, since)
    }
}

impl Table {
    fn add(&mut self, ban: Ban, time: u64) {
        let known = self.times.entry(ban).or_default();
        *known = time.max(*known);
        if ban.kind == BanKind::SoftPrefix {
            self.prefix_lens.insert(ban.digest as u16);
        }
    }

    fn forget_oldest_quarter(&mut self) {
        let mut all: Vec<_> = std::mem::take(self).times.into_iter().collect();
        let forgotten = all.len() / 4;
        all.select_nth_unstable_by_key(forgotten, |&(_, time)| time);
        for (place, (ban, time)) in all.into_iter().enumerate() {
            let digest = if place < forgotten { ALL } else { ban.digest };
            self.add(Ban { digest, ..ban }, time);
        }
    }

    fn judge<'a>(&self, key: &[u8], tags: impl Iterator<Item = &'a [u8]>, since: u64) -> Verdict {
        let time = |kind, digest| {
            let time = self.times.get(&Ban { kind, digest }).copied();
            time.filter(|&time| time >= since)
        };
        let of = |kind, text| time(kind, Ban::new(kind, text).digest);
        let mut stale = of(BanKind::SoftKey, key)
            .max(time(BanKind::SoftKey, ALL))
            .max(time(BanKind::SoftPrefix, ALL));
        for prefix in (self.prefix_lens.iter()).map_while(|&len| key.get(..len.into())) {
            stale = stale.max(of(BanKind::SoftPrefix, prefix));
        }
        let mut digests = tags
            .map(|tag| Ban::new(BanKind::Tag, tag).digest)
            .peekable();
        let of_all_tags = digests.peek().map(|_| ALL);
        for digest in digests.chain(of_all_tags) {
            if time(BanKind::Tag, digest).is_some() {
                return Verdict::Void;
            }
            stale = stale.max(time(BanKind::SoftTag, digest));
        }
        stale.map_or(Verdict::Clear, Verdict::StaleSince)
    }
}

#[cfg(test)]
mod tests {
    use super::{Ban, BanKind, Bans, Verdict};

    #[test]
    fn no_ban_is_lost_past_the_bound_and_the_newest_are_exact() {
        let (bans, mut random) = (Bans::new(32), fastrand::Rng::with_seed(1));
        let (mut history, mut verdicts) = (Vec::new(), [0; 3]);
        let rank = |verdict| match verdict {
            Verdict::Clear => 0,
            Verdict::StaleSince(_) => 1,
            Verdict::Void => 2,
        };
        for now in 1..3000 {
            let (kind, text) = (
                BanKind::of(random.u8(3..7)).unwrap(),
                random.u8(..).to_string(),
            );
            bans.add(Ban::new(kind, text.as_bytes()), now);
            history.push((kind, text, now));
            assert!(bans.all().len() <= 32);
            let (key, since) = (
                random.u8(..).to_string(),
                now.saturating_sub(random.u64(..100)),
            );
            let tags: Vec<_> = (0..random.u8(..4))
                .map(|_| random.u8(..).to_string())
                .collect();
            let right = |(kind, text, time): &(_, String, u64)| match kind {
                _ if *time < since => 0,
                BanKind::Tag => 2 * usize::from(tags.contains(text)),
                BanKind::SoftTag => tags.contains(text).into(),
                BanKind::SoftKey => (key == *text).into(),
                BanKind::SoftPrefix => key.starts_with(text).into(),
            };
            let right = history.iter().rev().take(200).map(right).max().unwrap();
            let found = rank(bans.judge(key.as_bytes(), tags.iter().map(String::as_bytes), since));
            assert!(found == right || (found > right && now - since > 16));
            assert!(found < 2 || !tags.is_empty());
            verdicts[right] += 1;
        }
        assert!(verdicts.iter().all(|&count| count > 50), "{verdicts:?}");
    }
}
