//! The names that `hashroute doctor` asks for. Members may ask for them whatever `allow` says.

use crate::Wire;
use crate::tlv::kind;

/// The component `hashroute-test`, with which such a name starts.
pub const PREFIX: &[u8; 16] = b"\x08\x0Ehashroute-test";

/// Whether the datagram at `at` is a short Interest with no link header, whose name starts with [`PREFIX`].
#[inline(always)]
pub fn is_trial(wire: &(impl Wire + ?Sized), at: usize) -> bool {
    let is_short = |head: &[u8; 4]| {
        (u32::from(head[0]), u32::from(head[2])) == (kind::INTEREST, kind::NAME)
            && head[1] < 253
            && (PREFIX.len()..253).contains(&head[3].into())
    };
    let is_prefix = |start: &[u8; 16]| u128::from_ne_bytes(*start) == u128::from_ne_bytes(*PREFIX);
    wire.array(at).is_some_and(is_short) && wire.array(at + 4).is_some_and(is_prefix)
}
