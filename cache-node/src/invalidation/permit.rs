//! Keeps a fetch that began before an invalidation of its URL from storing anything.

use std::collections::HashMap;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

/// The keys that are being fetched. It has no more entries than there are fetches.
#[derive(Clone, Default)]
pub(super) struct Permits(Arc<Mutex<Table>>);

type Table = HashMap<Arc<[u8]>, Weak<Shared>>;

struct Shared {
    table: Permits,
    key: Arc<[u8]>,
    is_valid: Mutex<bool>,
}

/// Leave to store under one key what is fetched from now on. An invalidation of the key voids it.
#[derive(Clone)]
pub struct StorePermit {
    shared: Arc<Shared>,
    issued_at: u64,
}

impl Permits {
    pub(super) fn issue(&self, key: &[u8], issued_at: u64) -> StorePermit {
        let mut table = self.0.lock();
        let shared = table.get(key).and_then(Weak::upgrade).unwrap_or_else(|| {
            let shared = Arc::new(Shared {
                table: self.clone(),
                key: key.into(),
                is_valid: Mutex::new(true),
            });
            table.insert(shared.key.clone(), Arc::downgrade(&shared));
            shared
        });
        StorePermit { shared, issued_at }
    }

    /// Voids the permits of a key, or of all that start with it. This must precede the removal.
    pub(super) fn void(&self, key: &[u8], as_prefix: bool) {
        let voided: Vec<_> = if as_prefix {
            let mut table = self.0.lock();
            let covered = table.extract_if(|own, _| own.starts_with(key));
            covered.map(|(_, shared)| shared).collect()
        } else {
            self.0.lock().remove(key).into_iter().collect()
        };
        for shared in voided.iter().filter_map(Weak::upgrade) {
            *shared.is_valid.lock() = false;
        }
    }
}

impl StorePermit {
    /// Whether no invalidation of its key has come since it was issued.
    pub fn is_valid(&self) -> bool {
        *self.shared.is_valid.lock()
    }

    /// The time to store entries with. So a ban that comes during their fetch covers them.
    pub fn issued_at(&self) -> u64 {
        self.issued_at
    }

    /// Runs `put` if it is valid. An invalidation waits for that, and then removes what was put.
    pub fn while_valid<R>(&self, put: impl FnOnce() -> R) -> Option<R> {
        let is_valid = self.shared.is_valid.lock();
        is_valid.then(put)
    }

    /// The same for two permits that are held, unless an invalidation came between them.
    pub fn epoch(&self) -> usize {
        Arc::as_ptr(&self.shared).addr()
    }
}

impl Drop for Shared {
    fn drop(&mut self) {
        let mut table = self.table.0.lock();
        if (table.get(&self.key)).is_some_and(|newest| newest.strong_count() == 0) {
            table.remove(&self.key);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::{Permits, StorePermit};

    #[test]
    fn a_permit_is_void_exactly_after_an_invalidation_of_its_key_and_leaves_nothing_behind() {
        let (permits, mut random) = (Permits::default(), fastrand::Rng::with_seed(1));
        let mut held: Vec<(StorePermit, &[u8], bool)> = Vec::new();
        for _ in 0..10_000 {
            let key = random.choice(["a", "ab", "abc", "b"]).unwrap().as_bytes();
            let some = random.choice(0..held.len());
            match (random.u8(..6), some) {
                (0 | 1, _) if held.len() < 8 => held.push((permits.issue(key, 0), key, true)),
                (2 | 3, Some(at)) => drop(held.swap_remove(at)),
                _ => {
                    let as_prefix = random.bool();
                    permits.void(key, as_prefix);
                    for (_, own, is_valid) in &mut held {
                        *is_valid &= !(*own == key || (as_prefix && own.starts_with(key)));
                    }
                }
            }
            for (permit, _, is_valid) in &held {
                assert_eq!(permit.is_valid(), *is_valid);
            }
            let keys: HashSet<_> = held.iter().filter(|one| one.2).map(|one| one.1).collect();
            assert_eq!(permits.0.lock().len(), keys.len());
        }
    }
}
