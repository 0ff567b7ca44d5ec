//! The tree of NDN name prefixes, which holds hashes and no names.
//!
//! The children of a prefix, entries and longer prefixes alike, form a ring that passes through
//! the prefix itself. So no child needs a pointer to its parent, and a walk needs no stack.

use cache_policy::grow_to_hold;

use super::table::Table;
use crate::format::Seed;

/// Prefixes of more components than this share the ring of their first ones.
const MAX_DEPTH: usize = 32;

/// A link's name is an entry's slot, or `PREFIX` and twice a prefix's slot, plus `CHILDREN` for
/// the place of that prefix in the ring of its children.
const PREFIX: u32 = 1 << 31;
const CHILDREN: u32 = 1;
const NONE: u32 = u32::MAX;

#[derive(Clone, Copy)]
struct Link {
    previous: u32,
    next: u32,
}

impl Default for Link {
    fn default() -> Self {
        Self {
            previous: NONE,
            next: NONE,
        }
    }
}

/// Where the prefixes of a key end: after its namespace byte, and after each TLV component.
struct Boundaries {
    ends: [u16; MAX_DEPTH + 1],
    len: usize,
}

impl Boundaries {
    /// `None` unless the whole key is a name.
    fn of(key: &[u8]) -> Option<Self> {
        let mut boundaries = Self {
            ends: [1; MAX_DEPTH + 1],
            len: 1,
        };
        let mut rest = key.get(1..).filter(|_| u16::try_from(key.len()).is_ok())?;
        while !rest.is_empty() {
            number(&mut rest).filter(|&kind| kind != 0)?;
            let len = number(&mut rest)?;
            rest = rest.get(len..)?;
            if boundaries.len <= MAX_DEPTH {
                boundaries.ends[boundaries.len] = (key.len() - rest.len()) as u16;
                boundaries.len += 1;
            }
        }
        Some(boundaries)
    }

    fn longest_first(&self) -> impl Iterator<Item = usize> {
        self.ends[..self.len].iter().rev().map(|&end| end.into())
    }
}

/// Reads a TLV number. No component's type or length needs more than 16 bits.
fn number(bytes: &mut &[u8]) -> Option<usize> {
    let (value, rest) = match **bytes {
        [small @ ..253, ref rest @ ..] => (small.into(), rest),
        [253, high, low, ref rest @ ..] => (u16::from_be_bytes([high, low]).into(), rest),
        _ => return None,
    };
    *bytes = rest;
    Some(value)
}

pub(super) struct Names {
    entries: Vec<Link>,
    prefixes: Table<[Link; 2]>,
    seed: Seed,
}

impl Names {
    pub(super) fn new(seed: Seed) -> Self {
        Self {
            entries: Vec::new(),
            prefixes: Table::with_buckets(1),
            seed,
        }
    }

    /// Files the entry in `slot` under the prefixes of `key`, if that is a name.
    pub(super) fn insert(&mut self, slot: u32, key: &[u8]) {
        let Some(boundaries) = Boundaries::of(key) else {
            return;
        };
        grow_to_hold(&mut self.entries, slot);
        let mut child = slot;
        for end in boundaries.longest_first().filter(|&end| end < key.len()) {
            let hash = self.seed.hash(&key[..end]);
            if let Some(parent) = self.prefixes.find(hash) {
                let ring = PREFIX | parent << 1 | CHILDREN;
                let first = self.link(ring).next;
                self.join(ring, child);
                self.join(child, first);
                return;
            }
            let parent = PREFIX | self.prefixes.insert(hash, Default::default()) << 1;
            self.join(parent | CHILDREN, child);
            self.join(child, parent | CHILDREN);
            child = parent;
        }
    }

    /// Takes out the entry in `slot`, and each prefix that this leaves empty.
    pub(super) fn remove(&mut self, slot: u32) {
        let mut link = self
            .entries
            .get_mut(slot as usize)
            .map(std::mem::take)
            .unwrap_or_default();
        while link.next != NONE {
            if link.next != link.previous {
                return self.join(link.previous, link.next);
            }
            link = self.prefixes.remove((link.next & !PREFIX) >> 1)[0];
        }
    }

    /// The slots filed under `prefix`, newest branch first.
    pub(super) fn under(&self, prefix: &[u8]) -> impl Iterator<Item = u32> {
        let end = Boundaries::of(prefix).and_then(|boundaries| boundaries.longest_first().next());
        let top = end.and_then(|end| self.prefixes.find(self.seed.hash(&prefix[..end])));
        let top = top.map(|slot| PREFIX | slot << 1 | CHILDREN);
        let mut at = top;
        std::iter::from_fn(move || {
            loop {
                let next = self.link(at?).next;
                if next & PREFIX == 0 {
                    at = Some(next);
                    return at;
                }
                // Down into a prefix's children, or up from the last of them.
                at = (Some(next) != top).then_some(next ^ CHILDREN);
            }
        })
    }

    fn link(&self, name: u32) -> Link {
        match name & PREFIX {
            0 => self.entries[name as usize],
            _ => self.prefixes.get((name & !PREFIX) >> 1)[(name & CHILDREN) as usize],
        }
    }

    fn link_mut(&mut self, name: u32) -> &mut Link {
        match name & PREFIX {
            0 => &mut self.entries[name as usize],
            _ => &mut self.prefixes.get_mut((name & !PREFIX) >> 1)[(name & CHILDREN) as usize],
        }
    }

    fn join(&mut self, first: u32, second: u32) {
        self.link_mut(first).next = second;
        self.link_mut(second).previous = first;
    }
}
