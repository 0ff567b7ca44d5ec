//! Long bodies, and ranges of them.

use std::io::{ErrorKind, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use testkit::wait_until;

use crate::support::{Cache, FRESH, Gate, Origin, pattern, reply, send_file};

const MIB: u64 = 1 << 20;

fn range(start: u64, end: u64) -> String {
    format!("Range: bytes={start}-{}", end - 1)
}

#[test]
fn a_range_into_a_huge_object_fetches_only_its_slices() {
    const LEN: u64 = 1 << 40;
    let origin = Origin::start(|request, out| send_file(request, out, 1, LEN));
    let cache = Cache::before(&origin);
    for _ in 0..2 {
        let middle = cache.get("/huge", &range(LEN / 2, LEN / 2 + 1000));
        assert_eq!(
            middle.field("content-range"),
            format!("bytes {}-{}/{LEN}", LEN / 2, LEN / 2 + 999)
        );
        assert!(middle.status() == 206 && middle.body == pattern(1, LEN / 2..LEN / 2 + 1000));
        assert!(cache.get("/huge", "Range: bytes=-10").body == pattern(1, LEN - 10..LEN));
    }
    assert_eq!(origin.count(), 2);
    assert!(cache.metric("from_origins") < MIB / 2);
    let beyond = cache.get("/huge", &range(LEN, LEN + 1));
    assert_eq!(
        (beyond.status(), beyond.field("content-range")),
        (416, format!("bytes */{LEN}"))
    );
}

#[test]
fn any_range_is_right_whatever_the_store_has_kept() {
    const LENS: [u64; 5] = [1, 7680, 7681, 300_000, 3 * MIB];
    let origin = Origin::start(|request, out| {
        let (kind, len) = request.word(1)[1..].split_once('/').unwrap();
        let len = len.parse().unwrap();
        match kind {
            "ranges" => send_file(request, out, len, len),
            _ => reply(out, 200, FRESH, pattern(len, 0..len)),
        }
    });
    let cache = Cache::serve(&origin.url(), &["--capacity", "2MiB"]);
    std::thread::scope(|threads| {
        for seed in 0..3 {
            let (mut random, mut client) = (fastrand::Rng::with_seed(seed), cache.client());
            threads.spawn(move || {
                for _ in 0..60 {
                    let len = random.choice(LENS).unwrap();
                    let target =
                        format!("GET /{}/{len}", random.choice(["ranges", "plain"]).unwrap());
                    let start = random.u64(..len);
                    let part = start..len.min(start + random.u64(1..200_000));
                    let (bytes, fields) = match random.u8(..4) {
                        0 => (0..len, String::new()),
                        _ => (part.clone(), range(part.start, part.end)),
                    };
                    let response = client.ask(&target, &fields).response();
                    assert!(
                        response.body == pattern(len, bytes),
                        "{target} {fields}: {}",
                        response.head
                    );
                }
            });
        }
    });
    assert!(cache.count("hits") > 0);
}

#[test]
fn a_body_in_demand_is_sent_without_a_copy_and_outlives_its_purge_on_the_wire() {
    const LEN: u64 = 6 * MIB + 1;
    let fetches = AtomicU64::new(0);
    let origin = Origin::start(move |request, out| {
        send_file(request, out, fetches.fetch_add(1, SeqCst), LEN)
    });
    let cache = Cache::before(&origin);
    let is_version = |version| cache.get("/a", "").body == pattern(version, 0..LEN);
    wait_until("a hit without a copy", || {
        assert!(is_version(0));
        cache.count("zero_copy") > 1
    });
    let mut slow = cache.client();
    let head = slow.ask("GET /a", "").head();
    cache.command(&["purge", "http://a.test/a"]);
    assert!((0..6).all(|_| is_version(1)));
    assert!(slow.finish(head).body == pattern(0, 0..LEN));
}

#[test]
fn a_body_without_a_validator_that_is_lost_midway_goes_on_only_if_it_comes_the_same_again() {
    const LEN: u64 = 24 * MIB;
    let origin = Origin::start(|request, out| {
        reply(
            out,
            200,
            FRESH,
            pattern(request.field("version").parse().unwrap(), 0..LEN),
        )
    });
    let cache = Cache::before(&origin);
    cache.get("/a", "Version: 1");
    let readers = [1, 2].map(|version| {
        let mut client = cache.client();
        let head = client.ask("GET /a", &format!("Version: {version}")).head();
        (client, head)
    });
    cache.command(&["purge", "http://a.test/a"]);
    let [same, changed] = readers.map(|(mut client, head)| client.finish(head));
    assert!(same.is_hit() && same.body == pattern(1, 0..LEN));
    assert!(!changed.is_whole && same.body.starts_with(&changed.body));
}

#[test]
fn a_body_too_long_to_store_is_not_said_to_be_stored() {
    let origin = Origin::start(|_, out| reply(out, 200, FRESH, pattern(1, 0..3 * MIB)));
    let cache = Cache::serve(&origin.url(), &["--capacity", "4MiB"]);
    let response = cache.get("/a", "");
    assert!(response.is_whole);
    assert_eq!(
        response.field("cache-status"),
        "hashroute-local; fwd=uri-miss"
    );
}

#[test]
fn several_ranges_come_as_parts_of_one_response() {
    let origin = Origin::start(|request, out| send_file(request, out, 1, 5 * MIB));
    let cache = Cache::before(&origin);
    let response = cache.get("/a", "Range: bytes=4000000-4000009, 5-9");
    let boundary = response
        .field("content-type")
        .replace("multipart/byteranges; boundary=", "");
    let part = |first: u64, last: u64| {
        let head =
            format!("\r\n--{boundary}\r\nContent-Range: bytes {first}-{last}/5242880\r\n\r\n");
        [head.into_bytes(), pattern(1, first..last + 1)].concat()
    };
    let end = format!("\r\n--{boundary}--\r\n").into_bytes();
    assert_eq!(
        response.body,
        [part(4_000_000, 4_000_009), part(5, 9), end].concat()
    );
    assert!(cache.metric("from_origins") < MIB);
}

#[test]
fn two_versions_are_never_mixed() {
    let version = Arc::new(AtomicU64::new(1));
    let current = version.clone();
    let origin =
        Origin::start(move |request, out| send_file(request, out, current.load(SeqCst), 4 * MIB));
    let cache = Cache::before(&origin);
    assert!(cache.get("/a", &range(0, MIB)).body == pattern(1, 0..MIB));
    version.store(2, SeqCst);
    let whole = cache.get("/a", "");
    assert!(whole.field("etag") == "\"2\"" && whole.body == pattern(2, 0..4 * MIB));
    let resumed = |tag| {
        cache
            .get("/a", &format!("Range: bytes=5-\nIf-Range: \"{tag}\""))
            .status()
    };
    assert_eq!([1, 2].map(resumed), [200, 206]);
}

#[test]
fn a_change_in_the_midst_of_a_response_breaks_it_off() {
    let fetches = AtomicU64::new(0);
    let origin = Origin::start(move |request, out| {
        let is_changed = fetches.fetch_add(1, SeqCst) >= 2;
        send_file(request, out, 1 + u64::from(is_changed), 4 * MIB)
    });
    let cache = Cache::before(&origin);
    cache.get("/a", &range(MIB, 2 * MIB));
    let torn = cache.get("/a", "");
    assert!(!torn.is_whole && torn.body == pattern(1, 0..torn.body.len() as u64));
    assert!(cache.get("/a", "").body == pattern(2, 0..4 * MIB));
}

#[test]
fn a_body_that_breaks_off_is_never_served_as_whole() {
    let origin = Origin::start(|request, out| {
        let len: u64 = request.field("len").parse().unwrap();
        match request.word(1) {
            "/chunked" => write!(
                out,
                "HTTP/1.1 200 OK\r\n{FRESH}\r\nTransfer-Encoding: chunked\r\n\r\n{len:x}\r\n"
            )?,
            _ => write!(
                out,
                "HTTP/1.1 200 OK\r\n{FRESH}\r\nContent-Length: {}\r\n\r\n",
                len + 1
            )?,
        }
        out.write_all(&pattern(1, 0..len))?;
        Err(ErrorKind::Other.into())
    });
    let cache = Cache::before(&origin);
    let mut asked = 0;
    for target in ["/chunked", "/sized"] {
        for (version, len) in [(1, 10), (1, MIB), (0, 10), (0, MIB)] {
            let mut client = cache.client();
            client.send(format!(
                "GET {target} HTTP/1.{version}\r\nHost: a.test\r\nLen: {len}\r\n\r\n"
            ));
            let response =
                crate::support::Message::read_head(&mut client.0).map(|head| client.finish(head));
            assert!(
                response.is_none_or(|response| !response.is_whole),
                "{target} {version} {len}"
            );
            asked += 1;
            assert_eq!(origin.count(), asked);
        }
    }
}

#[test]
fn a_download_that_breaks_off_goes_on_from_where_it_was() {
    let origin = Origin::start(|request, out| {
        if request.has("range") {
            return send_file(request, out, 1, 3 * MIB);
        }
        let fields = format!(
            "{FRESH}\r\nETag: \"1\"\r\nAccept-Ranges: bytes\r\nContent-Length: {}",
            3 * MIB
        );
        write!(out, "HTTP/1.1 200 OK\r\n{fields}\r\n\r\n")?;
        out.write_all(&pattern(1, 0..MIB))?;
        Err(ErrorKind::Other.into())
    });
    let cache = Cache::before(&origin);
    assert!(cache.get("/a", "").body == pattern(1, 0..3 * MIB));
    assert!(cache.get("/a", "").is_hit());
    assert_eq!(origin.count(), 2);
}

#[test]
fn a_client_that_stops_reading_holds_up_no_other() {
    const LEN: u64 = 24 * MIB;
    let gate = Gate::default();
    let held = gate.clone();
    let origin = Origin::start(move |request, out| {
        held.wait();
        send_file(request, out, 1, LEN)
    });
    let cache = Cache::before(&origin);
    let mut clients = [(); 3].map(|()| cache.client());
    for client in &mut clients {
        client.ask("GET /a", "");
    }
    wait_until("all to ask", || cache.count("requests") == 3);
    gate.open();
    for client in clients.iter_mut().rev() {
        assert!(client.response().body == pattern(1, 0..LEN));
    }
    assert_eq!(origin.count(), 1);
}

#[test]
fn a_body_of_unknown_length_is_stored_if_it_fits_and_streamed_if_not() {
    let origin = Origin::start(|request, out| {
        write!(out, "HTTP/1.1 200 OK\r\n{FRESH}\r\n\r\n")?;
        out.write_all(&pattern(1, 0..request.word(1)[1..].parse().unwrap()))?;
        Err(ErrorKind::Other.into())
    });
    let cache = Cache::serve(&origin.url(), &["--capacity", "8MiB"]);
    for (len, fits) in [(0, true), (MIB, true), (20 * MIB, false)] {
        let responses =
            ["", "Connection: close"].map(|fields| cache.get(&format!("/{len}"), fields));
        assert!(
            responses
                .iter()
                .all(|response| response.is_whole && response.body == pattern(1, 0..len))
        );
        assert_eq!(responses[1].is_hit(), fits, "{len}");
    }
}
