//! The limit on replies to one client prefix.

use crate::hash::mix;
use crate::ranges::Address;

/// How many prefixes are told apart. Those that collide share an allowance.
pub const SLOTS: usize = 1 << 16;
/// A prefix may use this much of its future allowance at once.
const BURST_NS: u64 = 1_000_000_000;

/// The time that one reply takes from an allowance of `rate` a second.
pub fn interval_ns(rate: u32) -> u64 {
    1_000_000_000_u64.div_ceil(rate.into())
}

/// The slot of the client's /24 or /56.
#[inline(always)]
pub fn slot(client: Address) -> usize {
    let prefix = if client.high == 0 {
        client.low
    } else {
        client.high
    } >> 8;
    mix(prefix) as usize % SLOTS
}

/// Takes one reply from a slot, which holds the time up to which its allowance is spent.
#[inline(always)]
pub fn admit(spent_until_ns: &mut u64, now_ns: u64, interval_ns: u64) -> bool {
    let spent = (*spent_until_ns).max(now_ns);
    let admitted = spent - now_ns < BURST_NS;
    if admitted {
        *spent_until_ns = spent + interval_ns;
    }
    admitted
}
