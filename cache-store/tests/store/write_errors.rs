//! Writes that the page cache takes and the disk then refuses.

use cache_store::{Meta, Store};
use testkit::wait_until;

use crate::failing_disk::Disk;
use crate::support::{MIB, chill, fill, key, missing, open, value};

/// Large enough for the writeback thread to do its work.
const CAPACITY: u64 = 48 * MIB;
/// Enough to fill some segments, whose marks are then written only when they change.
const ENTRIES: u64 = 2000;

fn filled() -> Option<(Disk, Store)> {
    let disk = Disk::new()?;
    let store = open(disk.store(), CAPACITY);
    fill(&store, 0..ENTRIES);
    store.flush().unwrap();
    Some((disk, store))
}

fn missing_after_power_loss(disk: &Disk, entries: u64) -> Vec<u64> {
    let left = disk.after_power_loss();
    let store = open(left.store(), CAPACITY);
    missing(&store, 0..entries)
}

#[test]
fn a_purge_writes_again_the_marks_that_the_writeback_thread_saw_fail() {
    let Some((disk, store)) = filled() else {
        return;
    };
    disk.fail();
    let written = store.stats().written_bytes;
    assert!(store.remove(&key(0)));
    wait_until("the mark", || store.stats().written_bytes > written);
    let bulk = value(0, 100_000);
    wait_until("the writeback thread's error", || {
        let _ = store.put(&key(fastrand::u64(ENTRIES..)), Meta::now(), &bulk);
        store.stats().degraded
    });
    disk.heal();
    wait_until("a purge", || store.purge(&key(0)).is_ok());
    assert_eq!(missing_after_power_loss(&disk, ENTRIES), [0]);
}

#[test]
fn purges_fail_until_their_marks_are_on_the_disk() {
    let Some((disk, store)) = filled() else {
        return;
    };
    disk.fail();
    store.purge(&key(0)).unwrap_err();
    // Each error is reported to one sync only.
    std::thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| (0..10).for_each(|_| _ = store.purge(&key(0)).unwrap_err()));
        }
    });
    store.purge_prefix(&key(1)).unwrap_err();
    store.flush().unwrap_err();
    disk.heal();
    wait_until("a purge", || store.purge(&key(0)).is_ok());
    assert_eq!(missing_after_power_loss(&disk, ENTRIES), [0, 1]);
}

#[test]
fn a_flush_writes_again_the_entries_that_an_earlier_one_lost() {
    let Some((disk, store)) = filled() else {
        return;
    };
    disk.fail();
    fill(&store, ENTRIES..2 * ENTRIES);
    store.flush().unwrap_err();
    disk.heal();
    // A purge in between must not make the records pass for written.
    wait_until("a purge", || store.purge(&key(0)).is_ok());
    wait_until("a flush", || store.flush().is_ok());
    assert_eq!(missing_after_power_loss(&disk, 2 * ENTRIES), [0]);
}

#[test]
fn a_segment_whose_freeing_was_lost_brings_nothing_back() {
    let Some((disk, store)) = filled() else {
        return;
    };
    disk.fail();
    store.purge_prefix(b"").unwrap_err();
    // These take over the emptied positions.
    fill(&store, ENTRIES..ENTRIES + 1000);
    store.flush().unwrap_err();
    disk.heal();
    // The kernel drops the failed pages, and the file reads as it was before.
    chill(disk.store());
    wait_until("a purge", || store.purge(&key(0)).is_ok());
    assert_eq!(
        missing_after_power_loss(&disk, ENTRIES).len() as u64,
        ENTRIES
    );
}

#[test]
fn a_restart_does_not_hide_a_lost_mark() {
    let Some((disk, store)) = filled() else {
        return;
    };
    disk.fail();
    store.purge(&key(0)).unwrap_err();
    drop(store);
    disk.heal();
    let store = open(disk.store(), CAPACITY);
    wait_until("a purge", || store.purge(&key(0)).is_ok());
    assert_eq!(missing_after_power_loss(&disk, ENTRIES), [0]);
}
