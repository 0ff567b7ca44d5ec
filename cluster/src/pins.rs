//! The exact map from pinned hashes to nodes, in the layout that XDP reads.

use router_common::table::{self, LINE_SLOTS, Line};

use crate::NodeId;

/// Pinned hashes and their nodes.
#[derive(Default)]
pub struct Pins {
    lines: Vec<Line>,
}

impl Pins {
    /// The map of these pins. Of two for one hash, the first stands.
    pub fn new(pins: &[(u64, NodeId)]) -> Self {
        if pins.is_empty() {
            return Self::default();
        }
        let mut lines = pins.len().div_ceil(LINE_SLOTS / 2).next_power_of_two();
        loop {
            let mut map = Self {
                lines: vec![Line::default(); lines],
            };
            if pins.iter().all(|&(hash, node)| map.insert(hash, node)) {
                return map;
            }
            lines *= 2;
        }
    }

    /// Puts a pin in the emptier of its two lines, unless both are full.
    fn insert(&mut self, hash: u64, node: NodeId) -> bool {
        if self.get(hash).is_some() {
            return true;
        }
        let free_slot = |line: u32| {
            Some((
                self.lines[line as usize]
                    .iter()
                    .position(|&slot| slot == 0)?,
                line,
            ))
        };
        let choice = table::lines_of(hash, self.lines.len() as u32)
            .into_iter()
            .filter_map(free_slot)
            .min();
        choice
            .inspect(|&(slot, line)| self.lines[line as usize][slot] = table::slot(hash, node))
            .is_some()
    }

    /// The node that `hash` is pinned to.
    #[inline]
    pub fn get(&self, hash: u64) -> Option<NodeId> {
        table::find(hash, self.lines.len() as u32, |line| {
            self.lines.get(line as usize)
        })
    }

    /// The lines, a power of two of them or none.
    pub fn lines(&self) -> &[Line] {
        &self.lines
    }
}
