//! Random operations, against a plain map.

use std::collections::BTreeMap;

use cache_store::{Entry, Meta, Options, PolicyKind, Refused, Store, now_ms};

use crate::support::{MIB, chill, folder, name, resolve, value};

struct Model {
    entries: BTreeMap<Vec<u8>, (Meta, Vec<u8>)>,
    /// Whether the store has room for every key, and so may lose none.
    roomy: bool,
    rng: fastrand::Rng,
}

impl Model {
    fn name(&mut self, depth: usize) -> Vec<u8> {
        name(
            &(0..depth)
                .map(|_| ["a", "b", "c", "d", "ab", ""][self.rng.usize(..6)])
                .collect::<Vec<_>>(),
        )
    }

    fn key(&mut self) -> Vec<u8> {
        let depth = [1, 2, 3, 3, 3, 3][self.rng.usize(..6)];
        self.name(depth)
    }

    fn put(&mut self, store: &Store) {
        let (key, now) = (self.key(), now_ms());
        let meta = Meta {
            stored_at: self.rng.u64(..),
            fresh_until: [0, u64::MAX][self.rng.usize(..2)],
            expires_at: [now - 1, now + 5, u64::MAX][self.rng.usize(..12).min(2)],
        };
        let longest = [10, 1000, 2500, if self.roomy { 2500 } else { 30_000 }][self.rng.usize(..4)];
        let bytes = value(self.rng.u64(..), self.rng.usize(..longest));
        match store.put_blocking(&key, meta, &bytes) {
            Ok(()) => self.entries.insert(key, (meta, bytes)),
            Err(Refused::NotAdmitted) if !self.roomy => self.entries.remove(&key),
            Err(refused) => panic!("{refused}"),
        };
    }

    fn assert_right(&self, entry: &Entry, asked_at: u64) {
        let (meta, bytes) = self
            .entries
            .get(entry.key())
            .unwrap_or_else(|| panic!("{entry:?} is back"));
        assert!(
            entry.as_ref() == bytes && entry.meta() == *meta,
            "{entry:?} is wrong"
        );
        assert!(asked_at < meta.expires_at, "{entry:?} has expired");
    }

    fn get(&self, store: &Store, key: &[u8]) {
        let asked_at = now_ms();
        if let Some(entry) = resolve(store.get(key)) {
            assert_eq!(entry.key(), key);
            self.assert_right(&entry, asked_at);
        } else if let Some((meta, _)) = self.entries.get(key).filter(|_| self.roomy) {
            assert!(
                meta.expires_at <= now_ms(),
                "{} is lost",
                key.escape_ascii()
            );
        }
    }

    fn get_prefix(&mut self, store: &Store, all_hot: bool) {
        let (depth, only_fresh, asked_at) = (self.rng.usize(1..4), self.rng.bool(), now_ms());
        let prefix = self.name(depth);
        if let Some(entry) = resolve(store.get_prefix(&prefix, only_fresh)) {
            assert!(
                entry.key().starts_with(&prefix) && (!only_fresh || entry.meta().fresh_until > 0)
            );
            self.assert_right(&entry, asked_at);
        } else if self.roomy && all_hot {
            let serves =
                |meta: &Meta| meta.expires_at > now_ms() && (!only_fresh || meta.fresh_until > 0);
            assert!(
                !self
                    .entries
                    .iter()
                    .any(|(key, (meta, _))| key.starts_with(&prefix) && serves(meta))
            );
        }
    }

    fn purge_prefix(&mut self, store: &Store) {
        let mut prefix = self.key();
        prefix.truncate(self.rng.usize(4..10));
        let purged: Vec<_> = self
            .entries
            .extract_if(.., |key, _| key.starts_with(&prefix))
            .collect();
        let lasting = purged
            .iter()
            .filter(|(_, (meta, _))| self.roomy && meta.expires_at == u64::MAX)
            .count();
        let count = store.purge_prefix(&prefix).unwrap() as usize;
        assert!(
            (lasting..=purged.len()).contains(&count),
            "{count} of {}",
            purged.len()
        );
    }

    fn list(&self, store: &Store) {
        let mut listed = BTreeMap::new();
        store.for_each_key(|key, len| {
            assert_eq!(self.entries[key].1.len(), len);
            listed.insert(key.to_vec(), len);
        });
        for (key, (meta, _)) in self.entries.iter().filter(|_| self.roomy) {
            assert!(meta.expires_at <= now_ms() || listed.contains_key(key));
        }
    }
}

fn run(seed: u64, policy: PolicyKind, capacities: &[u64], roomy: bool) {
    let folder = folder();
    let mut model = Model {
        entries: BTreeMap::new(),
        roomy,
        rng: fastrand::Rng::with_seed(seed),
    };
    for round in 0..6 {
        let capacity = *model.rng.choice(capacities).unwrap();
        // A short queue makes records reach the file, and so compaction, while they are live.
        let options = Options {
            capacity,
            policy,
            write_queue_bytes: 0,
            io_uring: model.rng.bool(),
        };
        let store = Store::open(&folder, options).unwrap();
        for _ in 0..5000 {
            let key = model.key();
            match model.rng.u32(..1000) {
                0 => model.purge_prefix(&store),
                1 => assert!(
                    store.purge(&key).unwrap() <= model.entries.remove(&key).iter().count() as u64
                ),
                2..5 => model.list(&store),
                5..50 => assert!(store.remove(&key) <= model.entries.remove(&key).is_some()),
                50..150 => model.get_prefix(&store, round == 0),
                150..500 => model.get(&store, &key),
                _ => model.put(&store),
            }
        }
        let stats = store.stats();
        assert!(
            stats.bytes <= capacity && stats.misses_corrupt + stats.lost + stats.io_errors == 0,
            "{stats:?}"
        );
        assert_eq!(stats.evictions == 0, roomy, "{stats:?}");
        drop(store);
        if model.rng.bool() {
            chill(&folder);
        }
    }
}

#[test]
fn a_store_with_room_acts_as_a_map() {
    for seed in 0..4 {
        run(
            seed,
            PolicyKind::default(),
            &[MIB / 2, 3 * MIB / 4, MIB, 4 * MIB],
            true,
        );
    }
}

#[test]
fn a_full_store_misses_but_never_errs() {
    for (seed, policy) in (100..).zip(PolicyKind::ALL) {
        run(seed, policy, &[MIB / 4, MIB / 2, 3 * MIB / 4], false);
    }
}
