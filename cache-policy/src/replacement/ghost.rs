//! Recently evicted keys, in four bytes each.

const WAYS: usize = 8;

/// Fingerprints in small first-in, first-out sets, which together act as one long queue.
#[derive(Clone, Debug, Default)]
pub(super) struct Ghost {
    sets: Vec<[u32; WAYS]>,
}

impl Ghost {
    /// Remembers `key` among about `wanted` others. Starts afresh when `wanted` has halved or
    /// doubled, which takes a change in the sizes of the cache's entries.
    pub(super) fn remember(&mut self, key: u64, wanted: usize) {
        let sets = (wanted / WAYS).max(1);
        if sets > self.sets.len() * 2 || sets * 2 < self.sets.len() {
            self.sets = vec![[0; WAYS]; sets];
        }
        let (set, fingerprint) = self.locate(key);
        let set = &mut self.sets[set];
        set.copy_within(..WAYS - 1, 1);
        set[0] = fingerprint;
    }

    /// Forgets `key`, and says whether it was remembered.
    pub(super) fn take(&mut self, key: u64) -> bool {
        let (set, fingerprint) = self.locate(key);
        let Some(set) = self.sets.get_mut(set) else {
            return false;
        };
        let Some(way) = set.iter().position(|&held| held == fingerprint) else {
            return false;
        };
        set.copy_within(way + 1.., way);
        set[WAYS - 1] = 0;
        true
    }

    fn locate(&self, key: u64) -> (usize, u32) {
        // The simulator's keys are small consecutive numbers.
        let product = u128::from(key ^ 0x2545_f491_4f6c_dd1d) * 0x9e37_79b9_7f4a_7c15;
        let mixed = product as u64 ^ (product >> 64) as u64;
        let set = ((mixed >> 32) * self.sets.len() as u64) >> 32;
        (set as usize, mixed as u32 | 1)
    }
}
