//! What the store may answer with.

use std::fmt::Write;
use std::time::Duration;

use ndn::Data;
use ndn::link::Headers;
use testkit::{Daemon, Signal, data, interest, interest_with, succeeds};

use crate::support::{HOUR_MS, hashroute, on_both, tlv};

fn fresh(name: &str) -> Vec<u8> {
    interest_with(name, |interest| interest.must_be_fresh = true)
}

fn prefix(name: &str, must_be_fresh: bool) -> Vec<u8> {
    interest_with(name, |interest| {
        (interest.can_be_prefix, interest.must_be_fresh) = (true, must_be_fresh);
    })
}

#[test]
fn data_is_stored_byte_for_byte() {
    on_both(|rig| {
        // No MetaInfo, an element that we do not know, and a signature that we cannot check.
        let name = tlv(7, &tlv(8, b"odd"));
        let fields = [
            name,
            tlv(252, b"?"),
            tlv(21, b"text"),
            tlv(22, &tlv(27, &[3])),
            tlv(23, &[9; 70]),
        ];
        let odd = tlv(6, &fields.concat());
        assert_eq!(rig.miss(&interest("/odd"), &odd).wire, odd);
        assert_eq!(rig.hit(&interest("/odd")).wire, odd);
    });
}

#[test]
fn matching_is_exact_without_can_be_prefix() {
    on_both(|rig| {
        let (long, short) = (
            data("/a/b", HOUR_MS, b"long"),
            data("/a", HOUR_MS, b"short"),
        );
        rig.miss(&interest("/a/b"), &long);
        assert_eq!(rig.hit(&prefix("/a", false)).wire, long);
        rig.client.send(rig.node, &interest("/a"));
        let node = rig.origin.receive().from;
        rig.origin.send(node, &long);
        rig.origin.send(node, &short);
        assert_eq!(rig.client.receive().wire, short);
        rig.admin.wait_for_drops("unsolicited", 1);
    });
}

#[test]
fn a_prefix_ends_at_a_component() {
    on_both(|rig| {
        rig.miss(&interest("/abc/d"), &data("/abc/d", HOUR_MS, b""));
        let right = data("/ab/x", HOUR_MS, b"");
        assert_eq!(rig.miss(&prefix("/ab", false), &right).wire, right);
    });
}

#[test]
fn stale_data_is_fetched_again_only_for_must_be_fresh() {
    on_both(|rig| {
        let (old, new) = (data("/a", Some(500), b"old"), data("/a", HOUR_MS, b"new"));
        rig.miss(&fresh("/a"), &old);
        std::thread::sleep(Duration::from_secs(1));
        assert_eq!(rig.hit(&interest("/a")).wire, old);
        assert_eq!(rig.miss(&fresh("/a"), &new).wire, new);
        assert_eq!(rig.hit(&fresh("/a")).wire, new);
    });
}

#[test]
fn data_without_a_freshness_period_is_stale_at_once() {
    on_both(|rig| {
        let (first, second) = (data("/a", None, b"1"), data("/a", None, b"2"));
        assert_eq!(rig.miss(&fresh("/a"), &first).wire, first);
        assert_eq!(rig.miss(&fresh("/a"), &second).wire, second);
        assert_eq!(rig.hit(&interest("/a")).wire, second);
    });
}

#[test]
fn version_discovery_finds_each_new_version() {
    on_both(|rig| {
        let ask = || prefix("/file/32=metadata", true);
        for version in [2, 1, 3] {
            let reply = data(
                &format!("/file/32=metadata/v={version}/seg=0"),
                Some(10),
                b"",
            );
            assert_eq!(rig.miss(&ask(), &reply).wire, reply);
            std::thread::sleep(Duration::from_millis(20));
        }
        let lasting = data("/file/32=metadata/v=4/seg=0", HOUR_MS, b"");
        rig.miss(&ask(), &lasting);
        assert_eq!(rig.hit(&ask()).wire, lasting);
    });
}

#[test]
fn an_implicit_digest_picks_one_packet() {
    on_both(|rig| {
        let by_digest = |wire: &[u8]| {
            let mut name = "/a/sha256digest=".to_owned();
            for byte in Data::parse(wire).unwrap().digest() {
                write!(name, "{byte:02x}").unwrap();
            }
            interest(&name)
        };
        let (one, other) = (data("/a", HOUR_MS, b"1"), data("/a", HOUR_MS, b"2"));
        rig.miss(&interest("/a"), &one);
        assert_eq!(rig.hit(&by_digest(&one)).wire, one);
        rig.client.send(rig.node, &by_digest(&other));
        let node = rig.origin.receive().from;
        rig.origin.send(node, &one);
        rig.origin.send(node, &other);
        assert_eq!(rig.client.receive().wire, other);
    });
}

#[test]
fn no_cache_is_passed_on_and_not_stored() {
    on_both(|rig| {
        let headers = Headers {
            no_cache: true,
            ..Headers::default()
        };
        for content in [b"1", b"2"] {
            let reply = headers.frame(&data("/a", HOUR_MS, content));
            assert_eq!(rig.miss(&interest("/a"), &reply).wire, reply);
        }
        assert_eq!(rig.admin.metric("store_entries"), 0);
    });
}

#[test]
fn sigterm_finishes_pending_work_and_flushes() {
    on_both(|rig| {
        let late = data("/late", HOUR_MS, b"");
        rig.client.send(rig.node, &interest("/late"));
        let asked = rig.origin.receive();
        rig.daemon.signal(Signal::SIGTERM);
        rig.daemon.wait_for_log("stopping");
        rig.origin.send(asked.from, &late);
        assert_eq!(rig.client.receive().wire, late);
        assert!(rig.daemon.wait().success());
        rig.daemon = Daemon::start(&mut rig.command);
        assert_eq!(rig.hit(&fresh("/late")).wire, late);
    });
}

#[test]
fn a_purge_holds_at_once_and_after_a_crash() {
    on_both(|rig| {
        for name in ["/a/1", "/a/2", "/ab"] {
            rig.miss(&interest(name), &data(name, HOUR_MS, b"old"));
        }
        let admin = format!("--admin={}", rig.admin.0);
        let said = succeeds(&mut hashroute(&["purge", "/a", "--prefix", &admin]));
        assert_eq!(said, "purged 2 entries at 1 member\n");
        assert_eq!(rig.hit(&interest("/ab")).data().content, b"old");
        assert_eq!(
            rig.miss(&interest("/a/1"), &data("/a/1", None, b"new"))
                .data()
                .content,
            b"new"
        );
        rig.daemon.signal(Signal::SIGKILL);
        rig.daemon.wait();
        rig.daemon = Daemon::start(&mut rig.command);
        assert_eq!(
            rig.miss(&interest("/a/2"), &data("/a/2", None, b"new"))
                .data()
                .content,
            b"new"
        );
    });
}
