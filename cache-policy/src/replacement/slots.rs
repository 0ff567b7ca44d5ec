//! What a policy asks the owner of its entries.

/// What the owner knows of each slot, so that a policy need not keep a second copy.
pub trait Slots {
    /// The key, or a hash of it, of the entry in `slot`.
    fn key(&self, slot: u32) -> u64;
    /// The size that the entry in `slot` was last given.
    fn size(&self, slot: u32) -> u64;
}
