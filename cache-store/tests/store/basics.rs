//! One behaviour a test.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use cache_store::{Lookup, MAX_KEY_LEN, Meta, Options, PolicyKind, Refused, Store, charge};

use crate::support::{MIB, chill, fill, folder, key, missing, name, open, options, resolve, value};

#[test]
fn a_purged_entry_misses_at_once_and_after_a_restart() {
    let folder = folder();
    let store = open(&folder, MIB);
    fill(&store, 0..100);
    store.flush().unwrap();
    assert_eq!(store.purge(&key(7)).unwrap(), 1);
    assert_eq!(store.purge_prefix(b"http://a.test/00009").unwrap(), 10);
    let purged: Vec<u64> = [7].into_iter().chain(90..100).collect();
    assert_eq!(missing(&store, 0..100), purged);
    drop(store);
    assert_eq!(missing(&open(&folder, MIB), 0..100), purged);
}

#[test]
fn a_store_holds_capacity_over_charge_entries_within_its_capacity() {
    for (capacity, len) in [
        (MIB / 4, 0),
        (MIB, 1024),
        (MIB, 8800),
        (MIB, 17_000),
        (9 * MIB, 65_536),
    ] {
        let folder = folder();
        let store = Store::open(
            &folder,
            Options {
                policy: PolicyKind::Random,
                ..options(capacity)
            },
        )
        .unwrap();
        let expected = capacity / charge(capacity, key(0).len(), len);
        for number in 0..expected * 5 {
            store
                .put_blocking(&key(number), Meta::now(), &vec![1; len])
                .unwrap();
        }
        store.flush().unwrap();
        assert_eq!(store.stats().entries, expected, "{capacity} {len}");
        assert!(crate::support::file_in(&folder).metadata().unwrap().len() <= capacity);
    }
}

#[test]
fn the_largest_entry_is_taken_and_a_larger_one_refused() {
    for capacity in [MIB, 200 * MIB] {
        let folder = folder();
        let store = open(&folder, capacity);
        for key in [vec![], vec![7; 8801], vec![9; MAX_KEY_LEN / 2 + 3000]] {
            let bytes = value(1, store.max_value_len(key.len()) + 1);
            assert_eq!(store.put(&key, Meta::now(), &bytes[1..]), Ok(()));
            store.flush().unwrap();
            assert!(store.get(&key).wait().unwrap().as_ref() == &bytes[1..]);
            assert_eq!(store.put(&key, Meta::now(), &bytes), Err(Refused::TooLarge));
            assert!(
                store.get(&key).wait().is_none(),
                "the older value must not be served"
            );
        }
        assert_eq!(
            store.put(&[0; MAX_KEY_LEN + 1], Meta::now(), b""),
            Err(Refused::TooLarge)
        );
        assert_eq!(store.stats().refused_too_large, 4);
    }
}

#[test]
fn cold_entries_are_read_off_the_callers_thread_and_become_hot() {
    let folder = folder();
    fill(&open(&folder, 8 * MIB), 0..3000);
    for io_uring in [true, false] {
        chill(&folder);
        let store = Store::open(
            &folder,
            Options {
                io_uring,
                ..options(8 * MIB)
            },
        )
        .unwrap();
        if !testkit::available("io_uring", store.stats().io_uring == io_uring) {
            continue;
        }
        let (sender, receiver) = mpsc::channel();
        let lookups: Vec<_> = (0..3000)
            .map(|number| (number, store.get(&key(number))))
            .collect();
        for (number, lookup) in lookups {
            if let Lookup::Cold(read) = lookup {
                let sender = sender.clone();
                read.start(move |entry| {
                    sender
                        .send((number, entry, thread::current().id()))
                        .unwrap();
                });
            }
        }
        drop(sender);
        for (number, entry, thread) in receiver {
            assert!(
                entry.unwrap().as_ref() == value(number, 1000) && thread != thread::current().id()
            );
        }
        assert!(store.stats().hits_cold > 2000, "{:?}", store.stats());
        assert!(matches!(store.get(&key(1500)), Lookup::Hit(_)));
    }
}

#[test]
fn a_prefix_finds_the_newest_fresh_name_below_it() {
    let folder = folder();
    let mut store = open(&folder, MIB);
    let stale = Meta {
        fresh_until: 0,
        ..Meta::now()
    };
    let deep = ["x"; 40];
    store
        .put(&name(&["a", "v1", "0"]), Meta::now(), b"first")
        .unwrap();
    store
        .put(&name(&["a", "v2", "0"]), Meta::now(), b"second")
        .unwrap();
    store
        .put(&name(&["a", "v3", "0"]), stale, b"stale")
        .unwrap();
    store.put(&name(&["bc"]), Meta::now(), b"whole").unwrap();
    store.put(&name(&deep), Meta::now(), b"deep").unwrap();
    for _ in 0..2 {
        let find = |prefix: &[&str], only_fresh| {
            resolve(store.get_prefix(&name(prefix), only_fresh)).map_or(String::new(), |entry| {
                entry.as_ref().escape_ascii().to_string()
            })
        };
        assert_eq!(
            [
                find(&["a"], false),
                find(&["a"], true),
                find(&["a", "v3"], true)
            ],
            ["stale", "second", ""]
        );
        assert_eq!(
            [
                find(&["bc"], true),
                find(&["b"], false),
                find(&["bc", "0"], false)
            ],
            ["whole", "", ""]
        );
        assert_eq!(
            [
                find(&[], true),
                find(&deep[..32], true),
                find(&deep[..39], true)
            ],
            ["deep"; 3]
        );
        assert_eq!(find(&[&deep[..35], &["y"]].concat(), false), "");
        drop(store);
        store = open(&folder, MIB);
    }
}

#[test]
fn held_entries_keep_their_bytes_and_do_not_stop_the_store() {
    let folder = folder();
    let store = Store::open(
        &folder,
        Options {
            write_queue_bytes: 0,
            policy: PolicyKind::Lru,
            ..options(MIB)
        },
    )
    .unwrap();
    let mut held = Vec::new();
    for number in 0..3000 {
        fill(&store, [number]);
        if number % 200 == 199 {
            held.extend(
                [number, number - 150]
                    .map(|number| (number, store.get(&key(number)).wait().unwrap())),
            );
        }
    }
    assert!(
        held.iter()
            .all(|(number, entry)| entry.as_ref() == value(*number, 1000))
    );
    assert_eq!(missing(&store, 2950..3000), []);
}

#[test]
fn entries_taken_during_compaction_keep_their_bytes() {
    const KEYS: u64 = 100;
    let folder = folder();
    let options = Options {
        write_queue_bytes: 0,
        ..options(MIB / 4)
    };
    let store = Store::open(&folder, options).unwrap();
    let values: Vec<_> = (0..KEYS).map(|number| value(number, 1000)).collect();
    let done = AtomicBool::new(false);
    let read = || {
        let mut rng = fastrand::Rng::with_seed(1);
        while !done.load(Ordering::Relaxed) {
            let number = rng.u64(..KEYS);
            if let Some(entry) = store.get(&key(number)).wait() {
                thread::sleep(Duration::from_micros(20));
                assert!(entry.as_ref() == values[number as usize], "{entry:?}");
            }
        }
    };
    thread::scope(|scope| {
        scope.spawn(read);
        let mut rng = fastrand::Rng::with_seed(2);
        fill(&store, (0..50_000).map(|_| rng.u64(..KEYS)));
        done.store(true, Ordering::Relaxed);
    });
    let stats = store.stats();
    assert!(stats.hits_hot > 0 && stats.misses_corrupt == 0, "{stats:?}");
}

#[test]
fn a_full_queue_refuses_and_recovers() {
    let folder = folder();
    let store = Store::open(
        &folder,
        Options {
            write_queue_bytes: 0,
            ..options(MIB / 4)
        },
    )
    .unwrap();
    let big = value(0, 30_000);
    let refused = (0..100_000).find_map(|_| store.put(b"big", Meta::now(), &big).err());
    assert_eq!(
        (refused, store.stats().refused_queue_full),
        (Some(Refused::QueueFull), 1)
    );
    fill(&store, 0..50);
    store.flush().unwrap();
    assert_eq!(missing(&store, 0..50), []);
}

#[test]
fn a_purge_by_prefix_finds_entries_that_compaction_is_moving() {
    let folder = folder();
    let store = Store::open(
        &folder,
        Options {
            write_queue_bytes: 0,
            ..options(MIB)
        },
    )
    .unwrap();
    let done = AtomicBool::new(false);
    let counts: Vec<_> = thread::scope(|scope| {
        scope.spawn(|| {
            let mut rng = fastrand::Rng::with_seed(1);
            while !done.load(Ordering::Relaxed) {
                fill(&store, [rng.u64(100_000..100_400)]);
                assert!(
                    resolve(store.get(&key(rng.u64(100_000..100_400))))
                        .is_none_or(|entry| entry.as_ref().len() == 1000)
                );
            }
        });
        let round = |_| {
            fill(&store, 0..150);
            let mut seen = std::collections::HashSet::new();
            store.for_each_key(|key, _| {
                if key.starts_with(b"http://a.test/0")
                    && seen.insert(key.to_vec())
                    && seen.len() % 30 == 1
                {
                    thread::sleep(Duration::from_millis(2));
                }
            });
            (seen.len(), store.purge_prefix(b"http://a.test/0").ok())
        };
        let counts = (0..30).map(round).collect();
        done.store(true, Ordering::Relaxed);
        counts
    });
    assert_eq!(counts, [(150, Some(150)); 30]);
    assert_eq!(store.stats().misses_corrupt, 0);
}

#[test]
fn a_slice_is_admitted_when_its_object_would_be() {
    let folder = folder();
    let options = cache_store::Options {
        capacity: MIB,
        policy: cache_store::PolicyKind::KHit,
        ..cache_store::Options::default()
    };
    let store = cache_store::Store::open(folder.path(), options).unwrap();
    let slice = value(0, store.slice_len());
    for filler in 0..500 {
        let _ = store.put_blocking(&key(filler), Meta::now(), &slice);
    }
    let put = || store.put_slice(b"whole", b"whole, first", &slice);
    assert_eq!(put(), Err(Refused::NotAdmitted));
    for _ in 0..4 {
        assert!(store.get(b"whole").wait().is_none());
    }
    assert_eq!(put(), Ok(()));
    assert_eq!(resolve(store.get(b"whole, first")).unwrap().as_ref(), slice);
}
