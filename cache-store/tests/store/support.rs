//! What the tests share.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::mpsc;

use cache_store::{Entry, Lookup, Meta, Options, Store};
use nix::fcntl::{PosixFadviseAdvice, posix_fadvise};
use tempfile::TempDir;

pub(crate) const MIB: u64 = 1 << 20;

/// A new folder on a real disk, since the pages of a tmpfs are never cold.
pub(crate) fn folder() -> TempDir {
    TempDir::new_in(env!("CARGO_TARGET_TMPDIR")).unwrap()
}

pub(crate) fn options(capacity: u64) -> Options {
    Options {
        capacity,
        ..Options::default()
    }
}

pub(crate) fn open(folder: impl AsRef<Path>, capacity: u64) -> Store {
    Store::open(folder, options(capacity)).unwrap()
}

/// The store's one file.
pub(crate) fn file_in(folder: impl AsRef<Path>) -> PathBuf {
    let files: Vec<_> = folder
        .as_ref()
        .read_dir()
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .collect();
    assert_eq!(files.len(), 1, "{files:?}");
    files[0].clone()
}

/// Takes a closed store's file out of memory.
pub(crate) fn chill(folder: impl AsRef<Path>) {
    let file = File::open(file_in(folder)).unwrap();
    file.sync_all().unwrap();
    posix_fadvise(&file, 0, 0, PosixFadviseAdvice::POSIX_FADV_DONTNEED).unwrap();
}

pub(crate) fn key(number: u64) -> Vec<u8> {
    format!("http://a.test/{number:06}").into_bytes()
}

/// A namespace byte and generic NDN components.
pub(crate) fn name(components: &[&str]) -> Vec<u8> {
    let mut key = vec![b'n'];
    for component in components {
        key.extend([8, component.len() as u8]);
        key.extend(component.bytes());
    }
    key
}

/// Bytes that depend on `seed` alone.
pub(crate) fn value(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// Puts the 1,000-byte entries of `numbers`.
pub(crate) fn fill(store: &Store, numbers: impl IntoIterator<Item = u64>) {
    for number in numbers {
        store
            .put_blocking(&key(number), Meta::now(), &value(number, 1000))
            .unwrap();
    }
}

/// Which of the entries that `fill` puts are missing. Those present must be right.
pub(crate) fn missing(store: &Store, numbers: impl IntoIterator<Item = u64>) -> Vec<u64> {
    let absent = |&number: &u64| {
        let entry = resolve(store.get(&key(number)));
        entry
            .inspect(|entry| assert!(entry.as_ref() == value(number, 1000), "{entry:?}"))
            .is_none()
    };
    numbers.into_iter().filter(absent).collect()
}

/// Finishes a look-up as a server would.
pub(crate) fn resolve(lookup: Lookup) -> Option<Entry> {
    let Lookup::Cold(read) = lookup else {
        return lookup.wait();
    };
    let (sender, receiver) = mpsc::channel();
    read.start(move |entry| sender.send(entry).unwrap());
    receiver.recv().unwrap()
}
