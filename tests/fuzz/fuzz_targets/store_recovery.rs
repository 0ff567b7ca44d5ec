//! A damaged store opens, serves no wrong byte, and goes on working.
#![no_main]

use std::fs;
use std::ops::Range;
use std::sync::LazyLock;

use arbitrary::Arbitrary;
use cache_store::{Meta, Options, Store};
use xxhash_rust::xxh3::xxh3_64_with_seed;

const SEED: u64 = 1;
const FILE: &str = "hashroute-v1-32k-0000000000000001.store";
const SEGMENT_LEN: usize = 32 << 10;
const CAPACITY: u64 = 320 << 10;
const KEYS: u8 = 80;

#[derive(Arbitrary, Debug)]
struct Case {
    /// Gives each damaged directory right checksums, which the fuzzer could never find.
    reseal: bool,
    shrink: bool,
    edits: Vec<Edit>,
}

#[derive(Arbitrary, Debug)]
enum Edit {
    Flip(Place, u8),
    Write(Place, [u8; 4]),
    Fill(Place, u16, u8),
    Copy(Place, u16, Place),
    Truncate(Place),
}

/// A segment, and an offset that favours its header and directory.
#[derive(Arbitrary, Clone, Copy, Debug)]
enum Place {
    Header(u8, u8),
    Directory(u8, u16),
    Anywhere(u8, u16),
}

impl Place {
    fn range(self, len: u16, file: &[u8]) -> Range<usize> {
        let (segment, offset) = match self {
            Self::Header(segment, offset) => (segment, u16::from(offset % 40)),
            Self::Directory(segment, offset) => (segment, offset % 1024),
            Self::Anywhere(segment, offset) => (segment, offset),
        };
        let start = usize::from(segment % 9) * SEGMENT_LEN + usize::from(offset) % SEGMENT_LEN;
        start.min(file.len())..(start + usize::from(len)).min(file.len())
    }
}

impl Edit {
    fn apply(&self, file: &mut Vec<u8>) {
        let mut write = |place: Place, bytes: &[u8]| {
            let range = place.range(bytes.len().try_into().unwrap(), file);
            file[range.clone()].copy_from_slice(&bytes[..range.len()]);
        };
        match *self {
            Self::Write(place, bytes) => write(place, &bytes),
            Self::Fill(place, len, byte) => write(place, &vec![byte; len.into()]),
            Self::Copy(from, len, to) => write(to, &WHOLE[from.range(len, &WHOLE)]),
            Self::Flip(place, bit) => place
                .range(1, file)
                .for_each(|at| file[at] ^= 1 << (bit % 8)),
            Self::Truncate(place) => file.truncate(place.range(0, file).start),
        }
    }
}

/// Follows the format in `docs/store.md`.
fn reseal(segment: &mut [u8]) {
    let number = |at| u32::from_le_bytes(*segment[at..].first_chunk().unwrap()) as usize;
    let summary = segment.get(40 + number(4)..40 + number(4) + number(16));
    let checksum = xxh3_64_with_seed(summary.unwrap_or_default(), SEED);
    segment[24..32].copy_from_slice(&checksum.to_le_bytes());
    let checksum = xxh3_64_with_seed(&segment[..32], SEED);
    segment[32..40].copy_from_slice(&checksum.to_le_bytes());
}

fn key(number: u8) -> [u8; 7] {
    [b'n', 8, 1, number / 8, 8, 1, number]
}

fn value(number: u8) -> Vec<u8> {
    vec![number; usize::from(number % KEYS) * 25]
}

fn open(file: &[u8], capacity: u64) -> (Store, tempfile::TempDir) {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join(FILE), file).unwrap();
    let options = Options {
        capacity,
        write_queue_bytes: 0,
        ..Options::default()
    };
    (Store::open(&folder, options).unwrap(), folder)
}

fn put(store: &Store, numbers: impl Iterator<Item = u8>) {
    for number in numbers {
        let stored = store.put_blocking(&key(number), Meta::now(), &value(number));
        assert_eq!(stored, Ok(()));
    }
}

/// A file as a crash leaves it, with replaced and purged entries and a segment being filled.
static WHOLE: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let (store, folder) = open(&[], CAPACITY);
    put(&store, 0..KEYS);
    store.flush().unwrap();
    put(&store, (0..KEYS).step_by(2));
    store.purge_prefix(&key(8)[..4]).unwrap();
    fs::read(folder.path().join(FILE)).unwrap()
});

fn assert_no_wrong_byte(store: &Store) {
    for number in 0..2 * KEYS {
        if let Some(entry) = store.get(&key(number)).wait() {
            assert_eq!(entry.as_ref(), value(number));
        }
        if let Some(entry) = store.get_prefix(&key(number)[..4], true).wait() {
            assert_eq!(entry.key()[3], number / 8);
            assert_eq!(entry.as_ref(), value(entry.key()[6]));
        }
    }
}

libfuzzer_sys::fuzz_target!(|case: Case| {
    let mut file = WHOLE.clone();
    case.edits.iter().for_each(|edit| edit.apply(&mut file));
    if case.reseal {
        let segments = file.chunks_exact_mut(SEGMENT_LEN);
        segments.filter(|segment| segment[0] != 0).for_each(reseal);
    }
    let (store, _folder) = open(&file, if case.shrink { 256 << 10 } else { CAPACITY });
    // Compaction meets the damage in the odd entries, before any look-up has.
    put(&store, (KEYS..2 * KEYS).chain((0..KEYS).step_by(2)));
    store.flush().unwrap();
    assert_no_wrong_byte(&store);

    put(&store, [200].into_iter());
    assert_eq!(store.get(&key(200)).wait().unwrap().as_ref(), value(200));
    store.purge_prefix(b"n").unwrap();
    assert!((0..=200).all(|number| store.get(&key(number)).wait().is_none()));
});
