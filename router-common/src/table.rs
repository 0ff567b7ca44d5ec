//! From a hash to a node: a pin if there is one, else the bucket table.

use bytemuck::{Pod, Zeroable};

/// The most nodes in a cluster file.
pub const MAX_NODES: usize = 1024;
/// The number of buckets. It keeps each of 100 nodes within 10% of its weight.
pub const BUCKETS: usize = 1 << 18;
/// A bucket that no node serves.
pub const NO_NODE: u16 = u16::MAX;
/// Slots in one [`Line`].
pub const LINE_SLOTS: usize = 8;

/// One cache line of an exact map from hash to a 16-bit value. A slot holds the hash's upper 48
/// bits above the value plus one, so a single store changes it and 0 means empty.
pub type Line = [u64; LINE_SLOTS];

const VALUE_MASK: u64 = 0xFFFF;

/// The bucket of a hash.
#[inline(always)]
pub fn bucket(hash: u64) -> usize {
    hash as usize % BUCKETS
}

/// The two lines that may hold `hash`, in a map of `lines` lines, a power of two.
#[inline(always)]
pub fn lines_of(hash: u64, lines: u32) -> [u32; 2] {
    let mask = lines.wrapping_sub(1);
    [hash as u32 & mask, (hash >> 32) as u32 & mask]
}

/// The slot that maps `hash` to `value`, which is below `u16::MAX`.
pub fn slot(hash: u64, value: u16) -> u64 {
    hash & !VALUE_MASK | u64::from(value + 1)
}

/// The value of `slot`, if it is one for `hash`.
#[inline(always)]
pub fn slot_value(slot: u64, hash: u64) -> Option<u16> {
    ((slot ^ hash) <= VALUE_MASK && slot != 0).then(|| (slot as u16).wrapping_sub(1))
}

/// Looks `hash` up in an exact map whose lines `line` fetches.
#[inline(always)]
pub fn find<'a>(hash: u64, lines: u32, line: impl Fn(u32) -> Option<&'a Line>) -> Option<u16> {
    if lines == 0 {
        return None;
    }
    let [first, second] = lines_of(hash, lines);
    find_in(line(first)?, hash).or_else(|| find_in(line(second)?, hash))
}

#[inline(always)]
fn find_in(line: &Line, hash: u64) -> Option<u16> {
    line.iter().find_map(|slot| {
        // SAFETY: a reference is valid to read. Volatile makes it one load, since the router's
        // process changes slots while XDP runs.
        slot_value(unsafe { core::ptr::read_volatile(slot) }, hash)
    })
}

/// The node of each bucket, in as few bits as the nodes need. A small cluster's table then stays
/// in the processor's cache, which halves the cost of steering.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct PackedBuckets {
    bits: u64,
    mask: u64,
    words: [u64; BUCKETS / 4],
}

impl PackedBuckets {
    /// Takes the node of each bucket.
    pub fn fill(&mut self, nodes: &[u16]) {
        let greatest = nodes.iter().max().map_or(0, |&node| node | 1);
        let bits = (u16::BITS - greatest.leading_zeros()).next_power_of_two();
        (self.bits, self.mask) = (bits.into(), (1 << bits) - 1);
        let chunks = nodes.chunks((u64::BITS / bits) as usize);
        for (word, nodes) in self.words.iter_mut().zip(chunks) {
            *word = (nodes.iter().rev()).fold(0, |word, &node| word << bits | u64::from(node));
        }
    }

    /// The node for `hash`, or [`NO_NODE`].
    #[inline(always)]
    pub fn node(&self, hash: u64) -> u16 {
        let at = bucket(hash).wrapping_mul(self.bits as usize);
        (self.words[at / 64 % self.words.len()] >> (at % 64) & self.mask) as u16
    }
}

#[cfg(test)]
mod tests {
    extern crate std;

    #[test]
    fn packed_buckets_give_back_each_node_at_every_width() {
        let (mut rng, mut packed) = (fastrand::Rng::with_seed(3), std::vec![0_u64; 1 << 17]);
        let words = size_of::<super::PackedBuckets>() / 8;
        let packed: &mut super::PackedBuckets =
            &mut bytemuck::cast_slice_mut(&mut packed[..words])[0];
        for greatest in [0, 1, 2, 3, 4, 15, 16, 255, 256, super::NO_NODE] {
            let nodes: std::vec::Vec<_> =
                (0..super::BUCKETS).map(|_| rng.u16(..=greatest)).collect();
            packed.fill(&nodes);
            assert!(
                (0..)
                    .zip(&nodes)
                    .all(|(bucket, &node)| packed.node(bucket) == node)
            );
        }
    }
}
