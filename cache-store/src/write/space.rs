//! The positions of the file that no segment has.

use std::sync::Arc;

use crate::io::backing::Backing;

pub(super) struct Space {
    /// The number of positions that the capacity allows.
    pub(super) limit: u32,
    /// The next to be used is last.
    free: Vec<u32>,
    /// Free positions past `limit`, in a file that is being shrunk.
    beyond: Vec<u32>,
    /// Positions that readers still point into.
    pinned: Vec<(u32, Arc<Backing>)>,
}

impl Space {
    /// `free` is in ascending order.
    pub(super) fn new(limit: u32, free: Vec<u32>) -> Self {
        let (free, beyond) = free
            .into_iter()
            .rev()
            .partition(|&position| position < limit);
        Self {
            limit,
            free,
            beyond,
            pinned: Vec::new(),
        }
    }

    pub(super) fn free_count(&mut self) -> usize {
        for (position, _) in self
            .pinned
            .extract_if(.., |(_, backing)| Arc::get_mut(backing).is_some())
        {
            if position < self.limit {
                &mut self.free
            } else {
                &mut self.beyond
            }
            .push(position);
        }
        self.free.len()
    }

    pub(super) fn has_any(&mut self) -> bool {
        self.free_count() + self.beyond.len() > 0
    }

    pub(super) fn has_pinned(&self) -> bool {
        !self.pinned.is_empty()
    }

    pub(super) fn is_pinned(&self, position: u32) -> bool {
        self.pinned.iter().any(|&(pinned, _)| pinned == position)
    }

    pub(super) fn take(&mut self) -> Option<u32> {
        self.free_count();
        self.free.pop().or_else(|| self.beyond.pop())
    }

    /// Frees `position` once no reader has `backing`.
    pub(super) fn release(&mut self, position: u32, backing: Arc<Backing>) {
        self.pinned.push((position, backing));
    }

    pub(super) fn forget_beyond(&mut self) {
        self.free_count();
        self.beyond.clear();
    }
}
