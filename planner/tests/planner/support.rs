//! What several test modules need.

use std::io::Write;
use std::path::PathBuf;

use fastrand::Rng;
use planner::topology::{Network, Topology};
use planner::workload::{Request, Workload};
use tempfile::NamedTempFile;

pub(crate) fn example(name: &str) -> PathBuf {
    testkit::checkout().join("examples").join(name)
}

pub(crate) fn file(bytes: impl AsRef<[u8]>) -> NamedTempFile {
    let mut file = NamedTempFile::new().unwrap();
    file.write_all(bytes.as_ref()).unwrap();
    file
}

pub(crate) fn network(source: &str) -> Network {
    Network::new(Topology::load(source).unwrap())
}

pub(crate) fn requests(workload: &Workload, network: &Network) -> Vec<Request> {
    let mut stream = workload.requests(network, 1).unwrap();
    std::iter::from_fn(|| stream.next_request().unwrap()).collect()
}

#[track_caller]
pub(crate) fn assert_near(value: f64, expected: f64, tolerance: f64) {
    assert!(
        (value - expected).abs() <= tolerance,
        "{value} is not within {tolerance} of {expected}"
    );
}

#[track_caller]
pub(crate) fn assert_refused<T>(result: anyhow::Result<T>, words: &str) {
    let message = format!("{:#}", result.err().expect("it was accepted"));
    assert!(message.contains(words), "{message:?} lacks {words:?}");
}

/// The same text as other programs would save it.
pub(crate) fn resaved(text: &str) -> Vec<Vec<u8>> {
    let marked = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    let mut gzip = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    gzip.write_all(marked.as_bytes()).unwrap();
    vec![
        marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        gzip.finish().unwrap(),
        marked.into(),
        text.replace('\n', "\r").into(),
        text.replace('\n', " \n\n").into(),
        text.trim_end().into(),
    ]
}

/// `original` with a few bytes changed, dropped, repeated or replaced by awkward ones.
pub(crate) fn mutated(original: &[u8], rng: &mut Rng) -> Vec<u8> {
    const AWKWARD: [&str; 12] = [
        "\"",
        "-",
        "1e308",
        "NaN",
        "\n",
        ",",
        "[",
        "]",
        "<",
        "é",
        "\0",
        "99999999999999999999",
    ];
    let mut bytes = original.to_vec();
    for _ in 0..rng.usize(1..4) {
        let start = rng.usize(..=bytes.len());
        let range = start..(start + rng.usize(..12)).min(bytes.len());
        let replacement = match rng.u8(..4) {
            0 => Vec::new(),
            1 => vec![rng.u8(..)],
            2 => bytes[range.clone()].repeat(2),
            _ => rng.choice(AWKWARD).unwrap().into(),
        };
        bytes.splice(range, replacement);
    }
    bytes
}
