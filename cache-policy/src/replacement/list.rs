//! Doubly linked lists of slots, eight bytes an entry.

const NONE: u32 = u32::MAX;

/// Makes `table[slot]` valid. A large table grows by a thirty-second, since doubling would waste
/// more memory than any other part of an entry takes.
#[inline]
pub fn grow_to_hold<T: Clone + Default>(table: &mut Vec<T>, slot: u32) {
    let len = slot as usize + 1;
    if len > table.len() {
        if len > table.capacity() {
            table.reserve_exact(len - table.len() + (len / 32).max(len.min(4096)));
        }
        table.resize(len, T::default());
    }
}

/// The ends of one list. Its links are in a [`Links`], which several lists may share.
#[derive(Clone, Copy, Debug)]
pub(super) struct List {
    front: u32,
    back: u32,
}

impl Default for List {
    fn default() -> Self {
        Self {
            front: NONE,
            back: NONE,
        }
    }
}

impl List {
    pub(super) fn back(self) -> Option<u32> {
        (self.back != NONE).then_some(self.back)
    }
}

#[derive(Clone, Copy, Debug, Default)]
struct Link {
    ahead: u32,
    behind: u32,
}

/// Each slot's neighbours.
#[derive(Clone, Debug, Default)]
pub(super) struct Links(Vec<Link>);

impl Links {
    pub(super) fn push_front(&mut self, list: &mut List, slot: u32) {
        self.link(list, slot, NONE, list.front);
    }

    pub(super) fn push_back(&mut self, list: &mut List, slot: u32) {
        self.link(list, slot, list.back, NONE);
    }

    pub(super) fn unlink(&mut self, list: &mut List, slot: u32) {
        let Link { ahead, behind } = self.0[slot as usize];
        self.join(list, ahead, behind);
    }

    pub(super) fn move_to_front(&mut self, list: &mut List, slot: u32) {
        if list.front != slot {
            self.unlink(list, slot);
            self.push_front(list, slot);
        }
    }

    /// Swaps `slot` with the one ahead of it.
    pub(super) fn advance(&mut self, list: &mut List, slot: u32) {
        let passed = self.0[slot as usize].ahead;
        if passed != NONE {
            self.unlink(list, slot);
            self.link(list, slot, self.0[passed as usize].ahead, passed);
        }
    }

    fn link(&mut self, list: &mut List, slot: u32, ahead: u32, behind: u32) {
        grow_to_hold(&mut self.0, slot);
        self.join(list, ahead, slot);
        self.join(list, slot, behind);
    }

    fn join(&mut self, list: &mut List, ahead: u32, behind: u32) {
        match ahead {
            NONE => list.front = behind,
            _ => self.0[ahead as usize].behind = behind,
        }
        match behind {
            NONE => list.back = ahead,
            _ => self.0[behind as usize].ahead = ahead,
        }
    }
}
