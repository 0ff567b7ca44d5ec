//! An ordered set of sized keys, with constant-time changes at either end and between neighbours.

use rustc_hash::FxHashMap;

#[derive(Debug, Default)]
pub(super) struct Stack {
    links: FxHashMap<u64, Link>,
    top: Option<u64>,
    bottom: Option<u64>,
    used: u64,
}

#[derive(Clone, Copy, Debug)]
struct Link {
    above: Option<u64>,
    below: Option<u64>,
    size: u64,
}

impl Stack {
    pub(super) fn used(&self) -> u64 {
        self.used
    }

    pub(super) fn len(&self) -> usize {
        self.links.len()
    }

    pub(super) fn contains(&self, key: u64) -> bool {
        self.links.contains_key(&key)
    }

    pub(super) fn bottom(&self) -> Option<u64> {
        self.bottom
    }

    pub(super) fn push_top(&mut self, key: u64, size: u64) {
        self.remove(key);
        self.link(key, size, None, self.top);
    }

    pub(super) fn push_bottom(&mut self, key: u64, size: u64) {
        self.remove(key);
        self.link(key, size, self.bottom, None);
    }

    /// Swaps a key with the one above it. False if there is none.
    pub(super) fn climb(&mut self, key: u64) -> bool {
        let Some(&Link {
            above: Some(passed),
            size,
            ..
        }) = self.links.get(&key)
        else {
            return false;
        };
        self.remove(key);
        self.link(key, size, self.links[&passed].above, Some(passed));
        true
    }

    /// Returns the key's size, if it was there.
    pub(super) fn remove(&mut self, key: u64) -> Option<u64> {
        let Link { above, below, size } = self.links.remove(&key)?;
        self.used -= size;
        self.join(above, below);
        Some(size)
    }

    fn link(&mut self, key: u64, size: u64, above: Option<u64>, below: Option<u64>) {
        self.links.insert(key, Link { above, below, size });
        self.used += size;
        self.join(above, Some(key));
        self.join(Some(key), below);
    }

    fn join(&mut self, above: Option<u64>, below: Option<u64>) {
        match above.and_then(|key| self.links.get_mut(&key)) {
            Some(link) => link.below = below,
            None => self.top = below,
        }
        match below.and_then(|key| self.links.get_mut(&key)) {
            Some(link) => link.above = above,
            None => self.bottom = above,
        }
    }
}
