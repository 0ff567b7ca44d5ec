//! Finding an object, however its producer names it.

use std::collections::BTreeSet;
use std::fs;

use ndn::publish::Publisher;

use super::*;

fn metadata(object: &str, content: &[u8]) -> Draft {
    draft(&format!("{object}/32=metadata/v=9/seg=0"), content).fresh()
}

fn naming(text: &str) -> Vec<u8> {
    element(7, name(text).as_bytes())
}

fn whole(text: &str, content: &str) -> Draft {
    draft(text, content).last("seg=0")
}

#[test]
fn the_publisher_is_asked_for_the_metadata_and_the_segments_and_nothing_else() {
    let folder = tempfile::TempDir::new().unwrap();
    fs::write(folder.path().join("a"), "x".repeat(995)).unwrap();
    let publisher = Publisher::new(folder.path(), name("/p"), 10, 1000).unwrap();
    let (mut names, mut has_stalled) = (BTreeSet::new(), false);
    let outcome = fetch("/p/a", |asked| {
        has_stalled |= !names.insert(asked_name(asked));
        publisher.reply(&asked.wire).into_iter().collect()
    });
    outcome.is(&"x".repeat(995));
    // Silence from a loaded machine brings retransmissions, and only then the next stage.
    assert!(names.len() == 101 || has_stalled, "{names:?}");
}

#[test]
fn with_no_metadata_the_version_is_found_by_prefix() {
    let store = [whole("/a/v=3/seg=0", "hi").fresh().wire()];
    let application_nack = draft("/a/32=metadata/v=1", "no").typed(NACK).wire();
    let refusals: [&dyn Fn(&Packet) -> Wires; 4] = [
        &|_| vec![],
        &|asked| vec![nacked(&asked.wire, nack::NO_ROUTE)],
        &|asked| vec![nacked(&asked.wire, 0)],
        &|_| vec![application_nack.clone()],
    ];
    for refuse in refusals {
        let answer =
            |asked: &Packet| find(&store, asked).map_or_else(|| refuse(asked), |wire| vec![wire]);
        fetch("/a", answer).is("hi");
    }
}

#[test]
fn data_with_no_freshness_period_is_found() {
    let store = segments("/a/v=3", 3);
    fetch_from("/a", &store).is(&content(3));
    fetch("/a", |asked| or_silence(&store, asked)).is(&content(3));
}

#[test]
fn a_stale_copy_is_not_taken_for_the_newest_version() {
    let cached = [
        metadata("/a", &naming("/a/v=1")).wire(),
        whole("/a/v=1/seg=0", "old").fresh().wire(),
    ];
    for cached in [&cached[..], &cached[1..]] {
        let answer = |asked: &Packet| {
            let is_fresh = asked.interest().must_be_fresh;
            or_nack(if is_fresh { &[] } else { cached }, asked)
        };
        assert_eq!(fetch("/a", answer).fails("may be stale"), "");
        fetch("/a/v=1", answer).is("old");
    }
}

#[test]
fn discovery_may_be_answered_by_any_segment() {
    let mut store = segments("/a/v=3", 5);
    for _ in 0..4 {
        store.rotate_left(1);
        fetch_from("/a", &store).is(&content(5));
    }
}

#[test]
fn discovery_may_be_answered_by_the_metadata() {
    let mut store = segments("/a/v=3", 2);
    store.insert(0, metadata("/a", &naming("/a/v=3")).wire());
    let outcome = fetch("/a", |asked| {
        let is_metadata = asked_name(asked).ends_with("metadata");
        or_nack(if is_metadata { &[] } else { &store }, asked)
    });
    outcome.is(&content(2));
}

#[test]
fn an_object_with_a_longer_name_is_not_the_one_asked_for() {
    for deeper in [
        "/dir/file/v=1/seg=0",
        "/dir/file/seg=0",
        "/dir/file",
        "/dir/file/32=metadata/v=1/seg=0",
        "/dir/v=1/file/seg=0",
        "/dir/v=1/v=2/seg=0",
        "/dir/v=1/seg=0/more",
    ] {
        let store = [whole(deeper, "other").fresh().wire()];
        let cause = format!("{deeper}, belongs to another object");
        assert_eq!(fetch_from("/dir", &store).fails(&cause), "");
    }
}

#[test]
fn an_object_with_a_longer_name_does_not_hide_the_one_asked_for() {
    for own in [
        whole("/dir", "own"),
        whole("/dir", "own").fresh(),
        whole("/dir/seg=0", "own"),
        whole("/dir/seg=0", "own").fresh(),
    ] {
        let store = [whole("/dir/file/seg=0", "other").fresh().wire(), own.wire()];
        fetch_from("/dir", &store).is("own");
    }
}

#[test]
fn segments_need_no_version_and_their_producer_need_not_match_prefixes() {
    let store = segments("/a", 40);
    fetch_from("/a", &store).is(&content(40));
    let outcome = fetch("/a", |asked| {
        let is_prefix = asked.interest().can_be_prefix;
        or_nack(if is_prefix { &[] } else { &store }, asked)
    });
    outcome.is(&content(40));
}

#[test]
fn fresh_unversioned_segments_are_not_mixed_with_stale_ones() {
    let [old, new] = ["old", "new"].map(|age| {
        [0, 1].map(|number| {
            draft(&format!("/a/seg={number}"), age)
                .last("seg=1")
                .fresh()
                .wire()
        })
    });
    let outcome = fetch("/a", |asked| {
        or_nack(
            if asked.interest().must_be_fresh {
                &new
            } else {
                &old
            },
            asked,
        )
    });
    outcome.is("newnew");
}

#[test]
fn an_object_may_be_one_unsegmented_packet() {
    for (asked, published) in [("/a", "/a"), ("/a", "/a/v=2"), ("/a/v=2", "/a/v=2")] {
        fetch_from(asked, &[draft(published, "one").wire()]).is("one");
        fetch_from(asked, &[draft(published, "").fresh().wire()]).is("");
    }
    let store = [
        metadata("/a", &naming("/a/v=2")).wire(),
        draft("/a/v=2", "key").typed(KEY).wire(),
    ];
    fetch_from("/a", &store).is("key");
}

#[test]
fn a_segment_or_a_digest_names_one_packet() {
    let store = segments("/a/v=1", 3);
    fetch_from("/a/v=1/seg=1", &store).is("1,");
    let digest = Data::parse(&store[1]).unwrap().digest();
    let full_name = name("/a/v=1/seg=1").with(1, &digest).to_string();
    let impostor = draft("/a/v=1/seg=1", "impostor").wire();
    fetch(&full_name, |_| vec![impostor.clone(), store[1].clone()]).is("1,");
    fetch_from(&full_name, &[]).fails("was not found");
}

#[test]
fn older_naming_conventions_are_followed() {
    for (version, segment) in [("%FD%07", "%00"), ("35=%07", "33="), ("v=7", "%00")] {
        let versioned = format!("/a/{version}");
        let mut store: Wires = (0..3)
            .map(|number| {
                draft(
                    &format!("{versioned}/{segment}%0{number}"),
                    format!("{number},"),
                )
            })
            .map(|packet| packet.last(&format!("{segment}%02")).wire())
            .collect();
        fetch_from("/a", &store).is(&content(3));
        fetch_from(&versioned, &store).is(&content(3));
        store.push(metadata("/a", &naming(&versioned)).wire());
        fetch_from("/a", &store).is(&content(3));
    }
}

#[test]
fn a_nack_or_a_link_is_never_content() {
    for (kind, cause) in [(NACK, "ContentType NACK"), (LINK, "ContentType LINK")] {
        for (asked, published) in [
            ("/a", "/a"),
            ("/a", "/a/v=1/seg=0"),
            ("/a", "/a/32=metadata/v=1/seg=0"),
            ("/a/v=1", "/a/v=1/seg=0"),
            ("/a/seg=0", "/a/seg=0"),
        ] {
            let store = [whole(published, "no").typed(kind).fresh().wire()];
            assert_eq!(fetch_from(asked, &store).fails(cause), "");
        }
        let mut store = segments("/a/v=1", 3);
        store[1] = draft("/a/v=1/seg=1", "no").typed(kind).wire();
        assert_eq!(fetch_from("/a/v=1", &store).fails(cause), "0,");
    }
}

#[test]
fn metadata_must_name_a_version_of_its_object() {
    let fetch_named = |content: &[u8]| {
        let others = ["/b/v=1", "/a/b/v=1", "/a/v=1"].map(|prefix| segments(prefix, 1));
        let store = [vec![metadata("/a", content).wire()], others.concat()].concat();
        fetch_from("/a", &store)
    };
    for content in [
        naming("/b/v=1"),
        naming("/a/b/v=1"),
        naming("/"),
        vec![7, 9, 1],
        vec![],
    ] {
        fetch_named(&content).fails("the metadata of /a does not name a version of it");
    }
    fetch_named(&[element(200, b"extension"), naming("/a/v=1")].concat()).is("0,");
    fetch_named(&naming("/a/v=1/seg=0")).is("0,");
}

#[test]
fn damaged_metadata_is_not_followed() {
    let mut store = [segments("/a/v=1", 1), segments("/a/v=2", 2)].concat();
    store.insert(0, metadata("/a", &naming("/a/v=2")).wire());
    let wrong = damaged(metadata("/a", &naming("/a/v=1")).wire());
    let outcome = fetch("/a", |asked| {
        [vec![wrong.clone()], or_nack(&store, asked)].concat()
    });
    outcome.is(&content(2));
}

#[test]
fn a_failure_names_its_cause() {
    fetch_from("/a", &[]).fails("/a was not found (Nack: no route)");
    fetch_from("/", &[]).fails("/ was not found (Nack: no route)");
    let hastily = |answer: &dyn Fn(&Packet) -> Wires| fetch_with("/a", WINDOW, HASTY, answer);
    hastily(&|_| vec![]).fails("no answer for /a");
    hastily(&|asked| vec![nacked(&asked.wire, nack::CONGESTION)]).fails("Nack: congestion");
    hastily(&|_| vec![damaged(draft("/a", "x").wire())]).fails("/a is damaged");
}

#[test]
fn a_slow_origins_metadata_is_waited_for_though_a_cache_has_an_older_version() {
    let store = [
        whole("/a/v=1/seg=0", "old").fresh().wire(),
        whole("/a/v=2/seg=0", "new").fresh().wire(),
    ];
    let mut first_asked = None;
    let answer = |asked: &Packet| {
        let waited = first_asked
            .get_or_insert_with(std::time::Instant::now)
            .elapsed();
        if asked_name(asked).ends_with("metadata") && waited > Duration::from_millis(1200) {
            return vec![metadata("/a", &naming("/a/v=2")).wire()];
        }
        or_silence(&store, asked)
    };
    fetch("/a", answer).is("new");
}
