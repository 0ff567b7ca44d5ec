//! S3-FIFO (Yang et al., SOSP 2023), with queues measured in bytes.

use super::ghost::Ghost;
use super::list::{Links, List, grow_to_hold};
use super::slots::Slots;

const MAX_HITS: u8 = 3;
const IN_MAIN: u8 = 4;
/// Bounds the work of one eviction when nearly every entry has been hit.
const MAX_SECOND_CHANCES: usize = 4096;

#[derive(Clone, Debug, Default)]
pub(super) struct S3Fifo {
    links: Links,
    small: List,
    main: List,
    /// For each slot, its hits and `IN_MAIN`.
    states: Vec<u8>,
    small_used: u64,
    small_target: u64,
    ghost: Ghost,
}

impl S3Fifo {
    pub(super) fn new(capacity: u64) -> Self {
        Self {
            small_target: capacity / 10,
            ..Self::default()
        }
    }

    pub(super) fn heeds_hit(&self, slot: u32) -> bool {
        self.states[slot as usize] & MAX_HITS < MAX_HITS
    }

    pub(super) fn hit(&mut self, slot: u32) {
        self.states[slot as usize] += u8::from(self.heeds_hit(slot));
    }

    pub(super) fn insert(&mut self, slot: u32, key: u64, size: u64) {
        grow_to_hold(&mut self.states, slot);
        if self.ghost.take(key) {
            self.enter_main(slot);
        } else {
            self.states[slot as usize] = 0;
            self.small_used += size;
            self.links.push_front(&mut self.small, slot);
        }
    }

    pub(super) fn resize(&mut self, slot: u32, old: u64, new: u64) {
        if self.states[slot as usize] & IN_MAIN == 0 {
            self.small_used = self.small_used - old + new;
        }
    }

    pub(super) fn remove(&mut self, slot: u32, size: u64) {
        if self.states[slot as usize] & IN_MAIN == 0 {
            self.small_used -= size;
            self.links.unlink(&mut self.small, slot);
        } else {
            self.links.unlink(&mut self.main, slot);
        }
    }

    /// The slot to evict out of `len`, which the caller must then remove.
    pub(super) fn victim(&mut self, slots: &impl Slots, len: usize) -> Option<u32> {
        let mut chances = 0..MAX_SECOND_CHANCES;
        loop {
            let spent = chances.next().is_none();
            let from_small = self.small_used >= self.small_target || self.main.back().is_none();
            if let Some(slot) = self.small.back().filter(|_| from_small) {
                if spent || self.states[slot as usize] == 0 {
                    self.ghost.remember(slots.key(slot), len - len / 10);
                    return Some(slot);
                }
                self.remove(slot, slots.size(slot));
                self.enter_main(slot);
            } else {
                let slot = self.main.back()?;
                if spent || self.states[slot as usize] == IN_MAIN {
                    return Some(slot);
                }
                self.states[slot as usize] -= 1;
                self.links.move_to_front(&mut self.main, slot);
            }
        }
    }

    fn enter_main(&mut self, slot: u32) {
        self.states[slot as usize] = IN_MAIN;
        self.links.push_front(&mut self.main, slot);
    }
}
