//! The Internet checksum. Sums are of native-endian words, and are stored the same way.

/// Folds a sum to 16 bits.
#[inline(always)]
pub fn fold(sum: u64) -> u16 {
    // Each step adds a word's halves, with the carry brought round, into its upper half.
    let sum = (sum.wrapping_add(sum.rotate_left(32)) >> 32) as u32;
    (sum.wrapping_add(sum.rotate_left(16)) >> 16) as u16
}

/// Whether `field` is the fold of `sum`, which is not 0. That is whether 65,535 divides their
/// difference, which one multiplication by its inverse tells.
#[inline(always)]
pub fn is_fold_of(field: u16, sum: u64) -> bool {
    const INVERSE: u64 = 0xFFFE_FFFE_FFFE_FFFF;
    (sum + u64::from(!field)).wrapping_mul(INVERSE) <= u64::MAX / 0xFFFF && field != 0
}

/// The sum of an 8-byte word's halves.
#[inline(always)]
pub fn word(word: u64) -> u64 {
    (word >> 32) + (word & 0xFFFF_FFFF)
}

/// The sum of a 16-bit number that is sent big-endian.
#[inline(always)]
pub fn number(value: u16) -> u64 {
    u64::from(value.to_be())
}

/// The sum of `bytes`, which start at an even offset of the packet.
#[inline(always)]
pub fn bytes(bytes: &[u8]) -> u64 {
    let (words, rest) = bytes.as_chunks::<4>();
    let last = match *rest {
        [a] => [a, 0, 0, 0],
        [a, b] => [a, b, 0, 0],
        [a, b, c] => [a, b, c, 0],
        _ => [0; 4],
    };
    let sum: u64 = words
        .iter()
        .map(|word| u64::from(u32::from_ne_bytes(*word)))
        .sum();
    sum + u64::from(u32::from_ne_bytes(last))
}

/// The UDP checksum field for a sum over the pseudo-header, header and payload.
#[inline(always)]
pub fn udp_field(sum: u64) -> u16 {
    match !fold(sum) {
        0 => 0xFFFF,
        field => field,
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn equals_a_plain_sum_of_big_endian_words() {
        let mut rng = fastrand::Rng::with_seed(2);
        let mut data = [0; 300];
        for len in 0..data.len() {
            rng.fill(&mut data);
            let mut plain = 0_u32;
            for pair in data[..len].chunks(2) {
                plain += u32::from(pair[0]) << 8 | u32::from(*pair.get(1).unwrap_or(&0));
                plain = (plain & 0xFFFF) + (plain >> 16);
            }
            let sum = 1 + super::bytes(&data[..len]);
            let is_fold = |field| super::is_fold_of(field, sum);
            assert!(is_fold(super::fold(sum)) && !is_fold(super::fold(sum) ^ rng.u16(1..)));
            assert_eq!(
                u32::from(u16::from_be(super::fold(super::bytes(&data[..len])))),
                plain
            );
        }
    }
}
