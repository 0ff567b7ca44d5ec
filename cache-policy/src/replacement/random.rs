//! Uniform choice among the resident slots.

use super::list::grow_to_hold;

#[derive(Clone, Debug)]
pub(super) struct Random {
    residents: Vec<u32>,
    /// Each slot's place in `residents`.
    places: Vec<u32>,
    rng: fastrand::Rng,
}

impl Random {
    pub(super) fn new(seed: u64) -> Self {
        Self {
            residents: Vec::new(),
            places: Vec::new(),
            rng: fastrand::Rng::with_seed(seed),
        }
    }

    pub(super) fn insert(&mut self, slot: u32) {
        let place = self.residents.len() as u32;
        grow_to_hold(&mut self.places, slot);
        grow_to_hold(&mut self.residents, place);
        self.places[slot as usize] = place;
        self.residents[place as usize] = slot;
    }

    pub(super) fn remove(&mut self, slot: u32) {
        let place = self.places[slot as usize];
        self.residents.swap_remove(place as usize);
        if let Some(&moved) = self.residents.get(place as usize) {
            self.places[moved as usize] = place;
        }
    }

    pub(super) fn victim(&mut self) -> Option<u32> {
        self.rng.choice(&self.residents).copied()
    }
}
