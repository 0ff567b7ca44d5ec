//! What clients and origins may write, and how it comes out at the other end.

use std::io::{Read, Write};
use std::thread;
use std::time::Duration;

use crate::support::{
    Cache, FRESH, Gate, Http2Client, OLD_DATE, Origin, pattern, reply, send_file_with,
};

/// The second is the home of nearly all.
const TWO: &[&str] = &["", "weight = 1e6"];

#[test]
fn age_and_dates_are_read_as_rfc_9111_says() {
    let origin = Origin::start(|request, out| {
        reply(out, 200, &request.field("reply").replace('|', "\n"), "")
    });
    let cache = Cache::before(&origin);
    let ages = [
        ("abc", true),
        ("-7200", true),
        ("7200.0", true),
        ("0, 7200", true),
        ("7200, 0", false),
        ("99999999999999999999", false),
    ];
    let ages = ages.map(|(age, is_fresh)| (format!("{FRESH}|Age: {age}"), is_fresh));
    let dates = [
        ("Thu, 18 Aug 2050 02:01:18 GMT", true),
        ("Thursday, 18-Aug-50 02:01:18 GMT", true),
        ("Thu Aug 18 02:01:18 2050", true),
        ("THU, 18 AUG 2050 02:01:18 gmt", true),
        ("Thu, 18 Aug 2050 02:01:18 AEST", false),
        ("0", false),
    ];
    let dates = dates.map(|(date, is_fresh)| (format!("Expires: {date}"), is_fresh));
    for (number, (fields, is_fresh)) in ages.into_iter().chain(dates).enumerate() {
        let path = format!("/{number}");
        cache.get(&path, &format!("Reply: {fields}"));
        assert_eq!(cache.get(&path, "").is_hit(), is_fresh, "{fields}");
    }
}

#[test]
fn the_most_fields_that_one_node_takes_pass_through_two() {
    let fields = |count| {
        (0..count)
            .map(|number| format!("X-{number}: 1"))
            .collect::<Vec<_>>()
            .join("\n")
    };
    let origin =
        Origin::start(move |_, out| reply(out, 200, &format!("{FRESH}\n{}", fields(98)), ""));
    let cache = Cache::cluster(&origin.url(), "", TWO);
    for is_hit in [false, true] {
        let response = cache.get("/", &fields(99));
        assert_eq!((response.status(), response.is_hit()), (200, is_hit));
    }
    assert_eq!(cache.get("/", &fields(100)).status(), 431);
}

#[test]
fn fields_keep_their_letter_case_and_order() {
    const FIELDS: &str = "X-oRG: 1\r\nx-b: 2\r\nX-ORG: 3\r\n";
    let origin = Origin::start(|_, out| reply(out, 200, &format!("{FRESH}\n{FIELDS}"), ""));
    let cache = Cache::cluster(&origin.url(), "", TWO);
    for node in [0, 0, 1] {
        assert!(
            cache
                .client_of(node)
                .ask("GET /", FIELDS)
                .response()
                .head
                .contains(FIELDS)
        );
    }
    assert!(origin.requests()[0].head.contains(FIELDS));
}

#[test]
fn a_precondition_that_holds_is_answered_from_the_store_and_any_other_by_the_origin() {
    let origin = Origin::start(|request, out| {
        if request.has("if-match") || request.has("if-unmodified-since") {
            return reply(out, 412, "", "");
        }
        let fields = format!("{FRESH}\nETag: \"a\"\nLast-Modified: {OLD_DATE}");
        send_file_with(request, out, &fields, 0, 500_000)
    });
    let cache = Cache::before(&origin);
    cache.get("/f", "");
    for (condition, status) in [
        ("If-Match: \"b\"", 412),
        ("If-Match: W/\"a\"", 412),
        ("If-Unmodified-Since: Sun, 01 Jan 2023 00:00:00 GMT", 412),
        ("If-Match: \"b\", \"a\"", 206),
        ("If-Match: *", 206),
        (&format!("If-Unmodified-Since: {OLD_DATE}"), 206),
    ] {
        let response = cache.get("/f", &format!("Range: bytes=0-9\n{condition}"));
        assert_eq!(
            (response.status(), response.is_hit()),
            (status, status == 206),
            "{condition}"
        );
    }
}

#[test]
fn an_interim_response_is_passed_on_as_it_comes_and_is_not_stored() {
    let gate = Gate::default();
    let held = gate.clone();
    let origin = Origin::start(move |_, out| {
        out.write_all(b"HTTP/1.1 103 Early Hints\r\nLink: </a.css>\r\n\r\n")?;
        held.wait();
        reply(out, 200, FRESH, "page")
    });
    let cache = Cache::cluster(&origin.url(), "", TWO);
    let mut client = cache.client();
    let hints = client.ask("GET /", "").head();
    assert_eq!((hints.status(), &*hints.field("link")), (103, "</a.css>"));
    gate.open();
    assert_eq!(client.response().text(), "page");
    assert_eq!(cache.get("/", "").status(), 200);
    assert_eq!(
        cache
            .client()
            .send("GET /old HTTP/1.0\r\n\r\n")
            .head()
            .status(),
        200
    );
}

#[test]
fn a_transfer_coding_that_is_not_undone_is_refused() {
    let origin = Origin::start(|request, out| {
        let coding = request.field("coding");
        write!(
            out,
            "HTTP/1.1 200 OK\r\n{FRESH}\r\nTransfer-Encoding: {coding}\r\n\r\n1\r\nx\r\n0\r\n\r\n"
        )
    });
    let cache = Cache::before(&origin);
    for coding in [
        "gzip, chunked",
        "gzip",
        "chunked, chunked",
        "other, chunked",
    ] {
        assert_eq!(
            cache.get("/", &format!("Coding: {coding}")).status(),
            502,
            "{coding}"
        );
    }
    assert_eq!(cache.get("/", "Coding: Chunked").text(), "x");
    let upload = cache
        .client()
        .ask("POST /", "Transfer-Encoding: gzip, chunked")
        .response();
    assert_eq!(upload.status(), 501);
}

#[test]
fn a_slow_and_steady_reader_is_not_cut_off() {
    const LEN: u64 = 16 << 20;
    let origin = Origin::start(|_, out| reply(out, 200, FRESH, pattern(0, 0..LEN)));
    let cache = Cache::cluster(&origin.url(), "[http]\nclient_timeout = '2s'", TWO);
    cache.get("/f", "");
    thread::scope(|scope| {
        scope.spawn(|| {
            let mut client = Http2Client::new(cache.nodes[1].http);
            client.slow_bytes = 3 << 20;
            assert!(client.ask("GET", "a.test", b"/f", "", b"").body == pattern(0, 0..LEN));
        });
        // At the home, on the fast path and off it, and through another node.
        for (node, fields) in [(1, ""), (1, "Range: bytes=0-"), (0, "")] {
            let mut client = cache.client_of(node);
            scope.spawn(move || {
                client.ask("GET /f", fields).head();
                let mut body = vec![0; LEN as usize];
                let (slowly, quickly) = body.split_at_mut(3 << 20);
                for piece in slowly.chunks_mut(10 << 10) {
                    client.0.read_exact(piece).unwrap();
                    thread::sleep(Duration::from_millis(20));
                }
                client.0.read_exact(quickly).unwrap();
                assert!(body == pattern(0, 0..LEN), "n{node} {fields}");
            });
        }
    });
    assert_eq!(origin.count(), 1);
}
