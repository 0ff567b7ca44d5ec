//! Uniform choice among the resident slots.

use super::list::grow_to_hold;

#[derive(Clone, Debug)]
pub(super) struct Random {
    residents: Vec<u32>,
    /// Each slot's position in `residents`.
    positions: Vec<u32>,
    rng: fastrand::Rng,
}

impl Random {
    pub(super) fn new(seed: u64) -> Self {
        Self {
            residents: Vec::new(),
            positions: Vec::new(),
            rng: fastrand::Rng::with_seed(seed),
        }
    }

    pub(super) fn insert(&mut self, slot: u32) {
        let position = self.residents.len() as u32;
        grow_to_hold(&mut self.positions, slot);
        grow_to_hold(&mut self.residents, position);
        self.positions[slot as usize] = position;
        self.residents[position as usize] = slot;
    }

    pub(super) fn remove(&mut self, slot: u32) {
        let position = self.positions[slot as usize];
        self.residents.swap_remove(position as usize);
        if let Some(&moved) = self.residents.get(position as usize) {
            self.positions[moved as usize] = position;
        }
    }

    pub(super) fn victim(&mut self) -> Option<u32> {
        self.rng.choice(&self.residents).copied()
    }
}
