//! A look-up that needs no disk needs no heap either.

use std::cell::Cell;

use cache_store::{Lookup, Meta, Options, PolicyKind, Store};
use testkit::WatchedAllocator;

use crate::support::{MIB, folder, name, options};

thread_local!(static ALLOCATIONS: Cell<u64> = const { Cell::new(0) });

#[global_allocator]
static ALLOCATOR: WatchedAllocator = WatchedAllocator(|| ALLOCATIONS.set(ALLOCATIONS.get() + 1));

#[test]
fn hits_and_misses_allocate_nothing() {
    use PolicyKind::{Climb, Fifo, Lru, Random, S3Fifo};
    for policy in [S3Fifo, Lru, Fifo, Random, Climb] {
        let folder = folder();
        let settings = Options {
            policy,
            ..options(MIB)
        };
        let store = Store::open(&folder, settings).unwrap();
        // Most end up in the file, and the last stay in a write buffer.
        let keys: Vec<_> = (0..100).map(|n| name(&["a", &n.to_string()])).collect();
        for key in &keys {
            store.put(key, Meta::now(), &[1; 1000]).unwrap();
        }
        store.flush().unwrap();
        let prefix = name(&["a"]);

        let before = ALLOCATIONS.get();
        for key in &keys {
            assert!(matches!(store.get(key), Lookup::Hit(_)));
        }
        assert!(matches!(store.get_prefix(&prefix, true), Lookup::Hit(_)));
        assert!(matches!(store.get(&prefix), Lookup::Miss));
        assert_eq!(ALLOCATIONS.get(), before, "{policy}");
    }
}
