//! The names that `hashroute doctor` asks for. Members may ask for them whatever `allow` says.

use crate::{Span, Wire};

/// The component `hashroute-test`, with which such a name starts.
pub const PREFIX: &[u8; 16] = b"\x08\x0Ehashroute-test";

/// Whether the components in `name` start with [`PREFIX`].
#[inline(always)]
pub fn is_trial(wire: &(impl Wire + ?Sized), name: Span) -> bool {
    let is_prefix = |start: &[u8; 16]| u128::from_ne_bytes(*start) == u128::from_ne_bytes(*PREFIX);
    name.len() >= PREFIX.len() && wire.array(name.start).is_some_and(is_prefix)
}
