//! Files that were torn, cut short or flipped.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::time::{Duration, Instant};

use cache_store::Meta;
use tempfile::TempDir;
use twox_hash::XxHash3_64;

use crate::support::{MIB, file_in, fill, folder, key, missing, open, value};

const CAPACITY: u64 = MIB / 2;
const LIVE: u64 = 150;
const PURGED: u64 = 200;

/// A closed store in which each live key has an older version, and some keys are purged.
fn prepared() -> (TempDir, Vec<u8>) {
    let folder = folder();
    let store = open(&folder, CAPACITY);
    for number in 0..LIVE {
        store.put(&key(number), Meta::now(), &[0xaa; 300]).unwrap();
    }
    fill(&store, LIVE..PURGED);
    store.flush().unwrap();
    fill(&store, 0..LIVE);
    (LIVE..PURGED).for_each(|number| assert!(store.remove(&key(number))));
    drop(store);
    let bytes = fs::read(file_in(&folder)).unwrap();
    (folder, bytes)
}

/// Opens the store with `bytes` in its file, and counts the live entries that are gone.
fn losses(folder: &TempDir, bytes: &[u8]) -> usize {
    let file = File::options().write(true).open(file_in(folder)).unwrap();
    file.write_all_at(bytes, 0).unwrap();
    file.set_len(bytes.len() as u64).unwrap();
    let store = open(folder, CAPACITY);
    assert_eq!(
        missing(&store, LIVE..PURGED).len() as u64,
        PURGED - LIVE,
        "a purged entry is back"
    );
    let lost = missing(&store, 0..LIVE).len();
    // The store must go on working, through compaction of what was damaged.
    fill(&store, (0..400).map(|number| 1000 + number % 100));
    assert_eq!(missing(&store, 1000..1100), []);
    assert_eq!(missing(&store, 0..LIVE).len(), lost);
    lost
}

/// Where an entry's value is. A segment's free part may hold a copy from an earlier use of its
/// buffer, whose sequence is not the segment's.
fn offset_of(bytes: &[u8], number: u64) -> usize {
    let wanted = value(number, 1000);
    let sequence_at = |start: usize| &bytes[start + 8..start + 16];
    let is_current =
        |at: usize| sequence_at(at - key(number).len() - 64) == sequence_at(at & !0x7fff);
    (0..bytes.len())
        .find(|&at| bytes[at..].starts_with(&wanted[..32]) && is_current(at))
        .unwrap()
}

#[test]
fn a_flipped_bit_costs_at_most_one_entry() {
    let (folder, whole) = prepared();
    let mut rng = fastrand::Rng::with_seed(1);
    let record = offset_of(&whole, 70) - key(70).len() - 64;
    let segment = record & !0x7fff;
    let mut total = 0;
    // A directory's header and marks, a record's header and key, then anywhere.
    let anywhere: Vec<_> = (0..60).map(|_| rng.usize(..whole.len() / 2)).collect();
    for at in (segment..segment + 90)
        .chain(record..record + 90)
        .chain(anywhere)
    {
        let mut bytes = whole.clone();
        bytes[at] ^= 1 << rng.u8(..8);
        let lost = losses(&folder, &bytes);
        assert!(lost <= 1, "a flip at {at} cost {lost} entries");
        total += lost;
    }
    assert!(total >= 90, "only {total} flips were noticed");
}

#[test]
fn impossible_numbers_under_right_checksums_cost_nothing() {
    let (folder, whole) = prepared();
    let file = file_in(&folder);
    let seed = file.file_stem().unwrap().to_str().unwrap().rsplit_once('-');
    let seed = u64::from_str_radix(seed.unwrap().1, 16).unwrap();
    let hash = |bytes: &[u8]| XxHash3_64::oneshot_with_seed(seed, bytes).to_le_bytes();
    let start = offset_of(&whole, 70) & !0x7fff;
    let number = |at| u32::from_le_bytes(*whole[start + at..].first_chunk().unwrap()) as usize;
    let summary = 40 + number(4)..40 + number(4) + number(16);
    // The sequence, where the records start, and the length of a value.
    for field in [8..16, 20..24, summary.start + 8..summary.start + 12] {
        let mut bytes = whole.clone();
        let segment = &mut bytes[start..];
        segment[field.clone()].fill(0xff);
        let checksum = hash(&segment[summary.clone()]);
        segment[24..32].copy_from_slice(&checksum);
        let checksum = hash(&segment[..32]);
        segment[32..40].copy_from_slice(&checksum);
        assert_eq!(losses(&folder, &bytes), 0, "{field:?}");
    }
}

#[test]
fn truncation_costs_only_what_was_cut_off() {
    let (folder, whole) = prepared();
    let ends: Vec<_> = (0..LIVE)
        .map(|number| offset_of(&whole, number) + 1000)
        .collect();
    for len in (0..whole.len()).step_by(12_345) {
        assert_eq!(
            losses(&folder, &whole[..len]),
            ends.iter().filter(|&&end| end > len).count(),
            "cut at {len}"
        );
    }
}

#[test]
fn random_mutations_never_yield_wrong_bytes() {
    let (folder, whole) = prepared();
    let mut rng = fastrand::Rng::with_seed(2);
    let mut total = 0;
    for _ in 0..150 {
        let mut bytes = whole.clone();
        for _ in 0..rng.usize(1..6) {
            let len = 1 << rng.usize(..16);
            let mut offset =
                || rng.usize(..whole.len() - len) & [!0, !0xfff, !0x7fff][rng.usize(..3)];
            let (at, from) = (offset(), offset());
            match rng.u8(..4) {
                0 => bytes[at..at + len].fill(0),
                1 => bytes[at..at + len].fill(0xff),
                2 => rng.fill(&mut bytes[at..at + len]),
                _ => bytes.copy_within(from..from + len, at),
            }
        }
        total += losses(&folder, &bytes);
    }
    assert!(total > 0);
}

#[test]
fn damage_under_a_running_store_is_a_counted_miss() {
    let folder = folder();
    let store = open(&folder, MIB);
    fill(&store, 0..300);
    store.flush().unwrap();
    assert_eq!(missing(&store, 0..300), []);

    let file = File::options().write(true).open(file_in(&folder)).unwrap();
    let at = offset_of(&fs::read(file_in(&folder)).unwrap(), 5) + 500;
    file.write_all_at(&[!value(5, 1000)[500]], at as u64)
        .unwrap();
    assert_eq!(
        (missing(&store, 0..300), store.stats().misses_corrupt),
        (vec![5], 1)
    );

    file.set_len(0).unwrap();
    let lost = missing(&store, 0..300).len() as u64;
    assert!(
        lost > 250 && store.stats().misses_corrupt == lost,
        "{:?}",
        store.stats()
    );

    let deadline = Instant::now() + Duration::from_mins(1);
    while !missing(&store, 0..300).is_empty() {
        assert!(Instant::now() < deadline, "the store did not heal");
        fill(&store, 0..300);
        store.flush().unwrap();
    }
}
