//! The first byte of a store key, which says whose entry it is.

/// An NDN name follows.
pub const NDN: u8 = b'n';
/// A URL follows. The keys of its variants and slices go on after a zero.
pub const HTTP: u8 = b'h';

/// Whether the entry with this key is an object to the strategy, and not a part of one.
pub(crate) fn is_object(key: &[u8]) -> bool {
    key.starts_with(&[NDN]) || !key.contains(&0)
}
