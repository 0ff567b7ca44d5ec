//! XXH64, written over [`Wire`] so that XDP hashes a name where it lies in the packet.

use crate::{Span, Wire};

const PRIME_1: u64 = 0x9E37_79B1_85EB_CA87;
const PRIME_2: u64 = 0xC2B2_AE3D_27D4_EB4F;
const PRIME_3: u64 = 0x1656_67B1_9E37_79F9;
const PRIME_4: u64 = 0x85EB_CA77_C2B2_AE63;
const PRIME_5: u64 = 0x27D4_EB2F_1656_67C5;
const STRIPE_BYTES: usize = 32;

/// The steering hash of an NDN name's bytes or an HTTP cache key.
#[inline]
pub fn of_bytes(bytes: &[u8], seed: u64) -> u64 {
    let whole = Span {
        start: 0,
        end: bytes.len(),
    };
    of_span(bytes, whole, seed).unwrap_or_default()
}

/// The steering hash of `span`, or `None` if it is cut short or longer than the wire's loop bound.
#[inline(always)]
pub fn of_span<W: Wire + ?Sized>(wire: &W, span: Span, seed: u64) -> Option<u64> {
    let len = span.len();
    let mut at = span.start;
    let mut hash = if len >= STRIPE_BYTES {
        let stripes_end = at + (len & !(STRIPE_BYTES - 1));
        let hash = stripes(wire, at, stripes_end, seed)?;
        at = stripes_end;
        hash
    } else {
        seed.wrapping_add(PRIME_5)
    };
    hash = hash.wrapping_add(len as u64);
    if len & 16 != 0 {
        let words = wire.array::<16>(at)?;
        hash = add_word(add_word(hash, word(words, 0)), word(words, 8));
        at += 16;
    }
    if len & 8 != 0 {
        hash = add_word(hash, u64::from_le_bytes(*wire.array(at)?));
        at += 8;
    }
    if len & 4 != 0 {
        hash ^= u64::from(u32::from_le_bytes(*wire.array(at)?)).wrapping_mul(PRIME_1);
        hash = hash
            .rotate_left(23)
            .wrapping_mul(PRIME_2)
            .wrapping_add(PRIME_3);
        at += 4;
    }
    if len & 2 != 0 {
        let bytes = wire.array::<2>(at)?;
        hash = add_byte(add_byte(hash, bytes[0]), bytes[1]);
        at += 2;
    }
    if len & 1 != 0 {
        hash = add_byte(hash, wire.byte(at)?);
    }
    Some(mix(hash))
}

/// Spreads every bit of `value` over the whole result.
#[inline(always)]
pub fn mix(mut value: u64) -> u64 {
    value = (value ^ (value >> 33)).wrapping_mul(PRIME_2);
    value = (value ^ (value >> 29)).wrapping_mul(PRIME_3);
    value ^ (value >> 32)
}

#[inline(always)]
fn stripes<W: Wire + ?Sized>(wire: &W, mut at: usize, end: usize, seed: u64) -> Option<u64> {
    let mut a = seed.wrapping_add(PRIME_1).wrapping_add(PRIME_2);
    let mut b = seed.wrapping_add(PRIME_2);
    let mut c = seed;
    let mut d = seed.wrapping_sub(PRIME_1);
    for _ in 0..W::LOOP_BOUND {
        let stripe = wire.array::<STRIPE_BYTES>(at)?;
        a = round(a, word(stripe, 0));
        b = round(b, word(stripe, 8));
        c = round(c, word(stripe, 16));
        d = round(d, word(stripe, 24));
        at += STRIPE_BYTES;
        if at == end {
            let sum = a
                .rotate_left(1)
                .wrapping_add(b.rotate_left(7))
                .wrapping_add(c.rotate_left(12))
                .wrapping_add(d.rotate_left(18));
            return Some(merge(merge(merge(merge(sum, a), b), c), d));
        }
    }
    None
}

#[inline(always)]
fn word(bytes: &[u8], at: usize) -> u64 {
    bytes.array(at).map_or(0, |word| u64::from_le_bytes(*word))
}

#[inline(always)]
fn round(lane: u64, word: u64) -> u64 {
    lane.wrapping_add(word.wrapping_mul(PRIME_2))
        .rotate_left(31)
        .wrapping_mul(PRIME_1)
}

#[inline(always)]
fn merge(hash: u64, lane: u64) -> u64 {
    (hash ^ round(0, lane))
        .wrapping_mul(PRIME_1)
        .wrapping_add(PRIME_4)
}

#[inline(always)]
fn add_word(hash: u64, word: u64) -> u64 {
    (hash ^ round(0, word))
        .rotate_left(27)
        .wrapping_mul(PRIME_1)
        .wrapping_add(PRIME_4)
}

#[inline(always)]
fn add_byte(hash: u64, byte: u8) -> u64 {
    (hash ^ u64::from(byte).wrapping_mul(PRIME_5))
        .rotate_left(11)
        .wrapping_mul(PRIME_1)
}

#[cfg(test)]
mod tests {
    #[test]
    fn equals_xxhash_rust_at_every_length() {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut bytes = [0; 2000];
        for len in 0..bytes.len() {
            rng.fill(&mut bytes[..len]);
            let (input, seed) = (&bytes[..len], rng.u64(..));
            assert_eq!(
                super::of_bytes(input, seed),
                xxhash_rust::xxh64::xxh64(input, seed)
            );
        }
    }
}
