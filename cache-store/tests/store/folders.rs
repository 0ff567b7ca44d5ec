//! Folders that must be refused, changes of capacity, and disks that are full.

use std::fs;
use std::path::Path;
use std::time::{Duration, Instant};

use cache_store::{Meta, OpenError, Options, PolicyKind, Refused, Store, charge};
use nix::fcntl::{FallocateFlags, fallocate};
use nix::mount::{MntFlags, MsFlags, mount, umount2};
use nix::sched::{CloneFlags, unshare};

use crate::support::{MIB, file_in, fill, folder, key, missing, open, options, value};

/// Opens a folder that must be refused, and checks that its one file is untouched.
fn refusal(folder: &Path) -> OpenError {
    let before = (file_in(folder), fs::read(file_in(folder)).unwrap());
    let error = Store::open(folder, options(2 * MIB)).unwrap_err();
    assert!(before == (file_in(folder), fs::read(file_in(folder)).unwrap()));
    assert!(
        error.to_string().contains(folder.to_str().unwrap()),
        "{error}"
    );
    error
}

#[test]
fn a_folder_in_use_is_refused_until_its_last_entry_is_dropped() {
    let folder = folder();
    let store = open(&folder, MIB);
    fill(&store, 0..100);
    store.flush().unwrap();
    assert!(matches!(refusal(folder.path()), OpenError::InUse(_)));
    let entry = store.get(&key(0)).wait();
    drop(store);
    assert!(matches!(refusal(folder.path()), OpenError::InUse(_)));
    drop(entry);
    assert_eq!(missing(&open(&folder, MIB), 0..100), []);
}

#[test]
fn a_folder_that_holds_something_else_is_refused() {
    let folder = folder();
    fs::write(folder.path().join("notes.txt"), "mine").unwrap();
    assert!(
        matches!(refusal(folder.path()), OpenError::Foreign { found, .. } if found == "notes.txt")
    );
    assert!(
        Store::open(file_in(&folder), options(MIB))
            .unwrap_err()
            .to_string()
            .contains("not a directory")
    );
}

#[test]
fn a_newer_format_is_refused() {
    let folder = folder();
    fill(&open(&folder, MIB), 0..10);
    let file = file_in(&folder);
    fs::rename(
        &file,
        file.to_str()
            .unwrap()
            .replace("hashroute-v1-", "hashroute-v2-"),
    )
    .unwrap();
    assert!(matches!(
        refusal(folder.path()),
        OpenError::NewerFormat { version: 2, .. }
    ));
}

#[test]
fn an_impossible_capacity_is_refused_before_the_folder_is_made() {
    let path = folder().path().join("new");
    for capacity in [0, 1000, u64::MAX] {
        assert!(matches!(
            Store::open(&path, options(capacity)),
            Err(OpenError::Capacity(_))
        ));
    }
    assert!(!path.exists());
}

#[test]
fn a_change_of_capacity_keeps_all_that_fits() {
    let folder = folder();
    let open = |capacity| {
        Store::open(
            &folder,
            Options {
                policy: PolicyKind::Lru,
                ..options(capacity)
            },
        )
        .unwrap()
    };
    let store = open(3 * MIB);
    // Spread the live entries thinly over the whole file.
    for number in 0..600 {
        fill(&store, [number, 0, 0, 0, 0]);
        if number % 5 == 0 {
            store.flush().unwrap();
        }
    }
    drop(store);
    for capacity in [MIB, 2 * MIB, 40 * MIB, 300 * MIB, 130 * MIB, 5 * MIB, MIB] {
        assert_eq!(missing(&open(capacity), 0..600), [], "{capacity}");
        assert!(file_in(&folder).metadata().unwrap().len() <= capacity);
    }
    let kept = 600 - missing(&open(MIB / 2), 0..600).len() as u64;
    assert_eq!(kept, MIB / 2 / charge(MIB / 2, key(0).len(), 1000));
}

/// Runs `test` on a small file system that only this thread sees.
fn on_a_small_disk(size: &str, test: impl FnOnce(&Path)) {
    let folder = folder();
    let none = None::<&str>;
    let mounted = unshare(CloneFlags::CLONE_NEWNS)
        .and_then(|()| mount(none, "/", none, MsFlags::MS_REC | MsFlags::MS_PRIVATE, none))
        .and_then(|()| {
            mount(
                Some("tmpfs"),
                folder.path(),
                Some("tmpfs"),
                MsFlags::empty(),
                Some(size),
            )
        });
    if testkit::available("root, to mount a small file system", mounted.is_ok()) {
        test(folder.path());
        umount2(folder.path(), MntFlags::MNT_DETACH).unwrap();
    }
}

#[test]
fn a_disk_that_is_too_small_gives_a_smaller_store_or_none() {
    on_a_small_disk("size=2m", |disk| {
        let store = open(disk.join("first"), 3 * MIB);
        fill(&store, 0..1000);
        store.flush().unwrap();
        assert!((MIB..2 * MIB).contains(&store.stats().capacity));
        drop(store);
        assert_eq!(missing(&open(disk.join("first"), 3 * MIB), 0..1000), []);

        let store = open(disk.join("second"), 3 * MIB);
        assert_eq!(
            store.put(b"key", Meta::now(), b"value"),
            Err(Refused::Degraded)
        );
        assert!(store.stats().degraded && store.get(b"key").wait().is_none());
        assert_eq!(store.purge_prefix(b"").unwrap(), 0);
    });
}

#[test]
fn failing_writes_degrade_the_store_until_the_disk_has_room() {
    on_a_small_disk("size=2m", |disk| {
        let store = open(disk.join("store"), MIB);
        fill(&store, 0..100);
        store.flush().unwrap();
        // As on a copy-on-write file system, the reserved space is taken by another file.
        let file = fs::File::options()
            .write(true)
            .open(file_in(disk.join("store")))
            .unwrap();
        fallocate(
            &file,
            FallocateFlags::FALLOC_FL_PUNCH_HOLE | FallocateFlags::FALLOC_FL_KEEP_SIZE,
            1 << 18,
            1 << 20,
        )
        .unwrap();
        fs::write(disk.join("other"), vec![1; 2 * MIB as usize]).unwrap_err();

        let put = |number| store.put(&key(number), Meta::now(), &value(number, 1000));
        (100..500).for_each(|number| _ = put(number));
        let _ = store.flush();
        assert_eq!(put(500), Err(Refused::Degraded));
        let stats = store.stats();
        assert!(
            stats.degraded && stats.io_errors > 0 && stats.lost > 0,
            "{stats:?}"
        );
        assert!(missing(&store, 0..500).iter().all(|&number| number >= 100));

        fs::remove_file(disk.join("other")).unwrap();
        let deadline = Instant::now() + Duration::from_mins(1);
        while put(500).is_err() && Instant::now() < deadline {
            std::thread::sleep(Duration::from_millis(50));
        }
        fill(&store, 100..500);
        drop(store);
        assert_eq!(missing(&open(disk.join("store"), MIB), 0..500), []);
    });
}
