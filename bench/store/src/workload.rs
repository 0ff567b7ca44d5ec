//! Keys and request sequences.

pub(crate) const KEY_LEN: usize = 38;

/// The NDN name `/example/video/<object>/seg=<segment>` after a namespace byte, for objects of
/// `segments` segments.
pub(crate) fn name(number: u64, segments: u64) -> [u8; KEY_LEN] {
    let mut key = *b"n\x08\x07example\x08\x05video\x08\x0dclip-########\x32\x04####";
    key[24..32].copy_from_slice(&(number / segments).to_be_bytes());
    key[34..].copy_from_slice(&((number % segments) as u32).to_be_bytes());
    key
}

/// `requests` draws from `contents`, by Zipf's law with exponent 0.8. Popularity has nothing to do
/// with a content's number.
pub(crate) fn zipf(contents: u64, requests: usize) -> Vec<u32> {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut by_rank: Vec<u32> = (0..contents as u32).collect();
    rng.shuffle(&mut by_rank);
    let mut total = 0.0;
    let mut sums = Vec::new();
    for rank in 1..=contents {
        total += (rank as f64).powf(-0.8);
        sums.push(total);
    }
    let draw = |_| {
        let point = rng.f64() * total;
        by_rank[sums.partition_point(|&sum| sum < point)]
    };
    (0..requests).map(draw).collect()
}

/// Bytes that do not compress.
pub(crate) fn noise(len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(2).fill(&mut bytes);
    bytes
}
