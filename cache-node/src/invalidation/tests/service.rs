//! One node with its threads, a store and a journal on disk.

use std::path::Path;
use std::sync::Arc;

use cache_store::{INVALIDATIONS_FILE, Meta, Options, Store, now_ms};

use crate::contents::Contents;
use crate::invalidation::log::Chunk;
use crate::invalidation::message::Message;
use crate::invalidation::simulation::address;
use crate::invalidation::trust::Doubts;
use crate::invalidation::{Invalidations, PurgeOrder, Scope, Standing, Threads, Trust};

fn store_in(folder: &Path) -> Store {
    let capacity = 1 << 20;
    Store::open(
        folder,
        Options {
            capacity,
            ..Options::default()
        },
    )
    .unwrap()
}

fn open(store: &Store, folder: &Path) -> Arc<Invalidations> {
    let contents = Contents {
        store: store.clone(),
        strategy: None,
        seed: 0,
    };
    Arc::new(Invalidations::open(contents, folder, &[]))
}

fn put(store: &Store, key: &[u8]) {
    let meta = Meta {
        stored_at: now_ms(),
        fresh_until: u64::MAX,
        expires_at: u64::MAX,
    };
    store.put_blocking(key, meta, b"old").unwrap();
}

fn standing(own: &Invalidations, store: &Store, key: &[u8]) -> Option<Standing> {
    let before = own.trust().before_look_up();
    let entry = store.get(key).wait()?;
    Some(own.trust().standing(&entry, before, now_ms()))
}

fn order(key: &[u8], as_prefix: bool) -> PurgeOrder {
    PurgeOrder {
        key: key.to_vec(),
        scope: if as_prefix { Scope::Prefix } else { Scope::Key },
        is_soft: false,
    }
}

#[test]
fn a_store_is_trusted_without_a_journal_but_never_again_after_a_damaged_one() {
    let folder = tempfile::tempdir().unwrap();
    let (folder, store) = (folder.path(), store_in(folder.path()));
    put(&store, b"ha");
    let restart = || {
        let own = open(&store, folder);
        let standing = standing(&own, &store, b"ha");
        drop(Threads::start(&own, None).unwrap());
        standing.unwrap()
    };
    assert_eq!([restart(), restart()], [Standing::Trusted; 2]);
    std::fs::write(folder.join(INVALIDATIONS_FILE), "damaged").unwrap();
    assert_eq!([restart(), restart()], [Standing::Void; 2]);
}

#[test]
fn an_unsafe_request_that_never_ended_invalidates_at_the_next_start() {
    let folder = tempfile::tempdir().unwrap();
    let (folder, store) = (folder.path(), store_in(folder.path()));
    let own = open(&store, folder);
    let threads = Threads::start(&own, None).unwrap();
    put(&store, b"hended");
    put(&store, b"hopen");
    own.intend(b"hended").end();
    let _unended = own.intend(b"hopen");
    drop(threads);
    open(&store, folder);
    assert!(store.contains(b"hended") && !store.contains(b"hopen"));
}

#[test]
fn a_key_too_long_for_a_record_is_not_read_as_other_records() {
    let folder = tempfile::tempdir().unwrap();
    let own = open(&store_in(folder.path()), folder.path());
    own.invalidate(&vec![b'h'; (1 << 16) + 1], None);
    own.invalidate(b"hnext", None);
    let news = own.state.write().replica.log.recover();
    assert_eq!((news.gap, news.records.len()), (None, 2));
    assert_eq!(news.records[1].key, b"hnext");
}

#[test]
fn an_id_names_one_purge_only_together_with_what_it_covers() {
    let folder = tempfile::tempdir().unwrap();
    let store = store_in(folder.path());
    let own = open(&store, folder.path());
    let _threads = Threads::start(&own, None).unwrap();
    let keys: [&[u8]; 3] = [b"ha", b"hab", b"hc"];
    for key in keys {
        put(&store, key);
    }
    for (key, as_prefix) in [
        (b"ha", false),
        (b"ha", false),
        (b"ha", true),
        (b"hc", false),
    ] {
        assert_eq!(own.purge(&[order(key, as_prefix)], 7).unwrap(), 1);
    }
    assert!(keys.iter().all(|key| !store.contains(key)));
}

#[test]
fn a_purge_at_a_node_that_has_left_fails() {
    let folder = tempfile::tempdir().unwrap();
    let own = open(&store_in(folder.path()), folder.path());
    drop(Threads::start(&own, None).unwrap());
    assert!(own.purge(&[order(b"ha", false)], 1).is_err());
}

#[test]
fn missed_purges_stop_the_fetches_under_way_of_both_protocols() {
    let folder = tempfile::tempdir().unwrap();
    let own = open(&store_in(folder.path()), folder.path());
    own.set_peers(&[address(1)]);
    let (permit, since) = (own.permit(b"ha"), own.recent_purges().count());
    let chunk = Some(Chunk {
        feed: 1,
        offset: 100,
        dropped_purges_end: Some(50),
        bytes: &[],
    });
    assert!(
        own.receive(
            address(1),
            &Message {
                chunk,
                ..Message::default()
            }
            .to_bytes()
        )
    );
    assert!(own.gaps() == 1 && !permit.is_valid());
    assert_eq!(own.recent_purges().unless_purged(since, b"na", || ()), None);
}

#[test]
fn what_was_found_while_in_doubt_is_not_trusted_once_the_doubt_ends() {
    let trust = Trust::default();
    let doubts = Doubts {
        changed_until: 0,
        purged_until: 5,
    };
    trust.set(u64::MAX, doubts, 10);
    let before = trust.before_look_up();
    trust.set(u64::MAX, Doubts::default(), 11);
    assert_ne!(trust.before_look_up(), before);
}
