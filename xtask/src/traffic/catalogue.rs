//! The objects of the load. Each follows from its number, so any byte can be checked anywhere.

use fastrand::Rng;

const NDN_OBJECTS: u64 = 20_000;
const HTTP_OBJECTS: u64 = 1000;

fn content(seed: u64, len: impl FnOnce(&mut Rng) -> usize) -> Vec<u8> {
    let mut rng = Rng::with_seed(seed);
    let mut bytes = vec![0; len(&mut rng)];
    rng.fill(&mut bytes);
    bytes
}

/// Low numbers are asked for far more often.
fn skewed(rng: &mut Rng, objects: u64) -> u64 {
    (rng.f64().powi(4) * objects as f64) as u64
}

pub(super) fn draw_ndn(rng: &mut Rng) -> u64 {
    skewed(rng, NDN_OBJECTS)
}

pub(super) fn draw_http(rng: &mut Rng) -> u64 {
    skewed(rng, HTTP_OBJECTS)
}

pub(super) fn ndn_name(number: u64) -> String {
    format!("/soak/seg={number}")
}

/// The number of the object with this encoded name.
pub(super) fn ndn_number(name: &[u8]) -> Option<u64> {
    let text = ndn::Name::from_bytes(name).ok()?.to_string();
    text.strip_prefix("/soak/seg=")?.parse().ok()
}

/// Half are small enough for the kernel's cache, and the rest mostly need IP fragments.
pub(super) fn ndn_data(number: u64) -> Vec<u8> {
    let most = [1000, 8000][number as usize % 2];
    testkit::data(
        &ndn_name(number),
        Some(20_000),
        &content(number, |rng| rng.usize(..=most)),
    )
}

/// One in fifty is large enough to be stored in slices.
pub(super) fn http_body(number: u64) -> Vec<u8> {
    let most = if number % 50 == 49 {
        6_000_000
    } else {
        100_000
    };
    content(!number, |rng| rng.usize(1..=most))
}
