//! What one client sends changes nothing for another, and reaches the origin as it was written.

use std::fs;
use std::io::Write;
use std::thread;

use testkit::wait_until;

use crate::support::{Cache, FRESH, Gate, OLD_DATE, Origin, pattern, reply, send_file_with};

const PRIVATE: &str = "Cache-Control: private, no-store";

#[test]
fn a_page_made_for_a_cookie_is_shared_only_if_the_origin_says_so() {
    let origin = Origin::start(|request, out| {
        let fields = match request.word(1) {
            "/dated" => format!("Last-Modified: {OLD_DATE}"),
            "/validated" => format!("Last-Modified: {OLD_DATE}\nCache-Control: no-cache"),
            "/stated" => FRESH.to_owned(),
            _ => String::new(),
        };
        let status = if request.has("if-modified-since") {
            304
        } else {
            200
        };
        let body = if status == 200 {
            request.field("cookie")
        } else {
            String::new()
        };
        reply(out, status, &fields, body)
    });
    let cache = Cache::serve(&origin.url(), &["--default-lifetime=1h"]);
    for (path, user) in [
        ("/dated", "bob"),
        ("/validated", "bob"),
        ("/bare", "bob"),
        ("/stated", "alice"),
    ] {
        cache.get(path, "Cookie: alice");
        assert_eq!(cache.get(path, "Cookie: bob").text(), user, "{path}");
    }
}

#[test]
fn the_default_lifetime_is_for_successful_responses() {
    let origin =
        Origin::start(|request, out| reply(out, request.word(1)[1..].parse().unwrap(), "", ""));
    let cache = Cache::serve(&origin.url(), &["--default-lifetime=720h"]);
    for status in [200, 204, 301, 302, 404, 405, 410, 414, 500, 501] {
        let path = format!("/{status}");
        cache.get(&path, "");
        assert_eq!(cache.get(&path, "").is_hit(), status < 300, "{status}");
    }
}

#[test]
fn no_field_that_forwards_or_overrides_reaches_the_origin_in_any_spelling() {
    let origin = Origin::start(|request, out| reply(out, 200, FRESH, &request.head));
    let cache = Cache::cluster(&origin.url(), "", &["", "weight = 1e6"]);
    let fields = [
        "X-Forwarded-Host: other",
        "X_Forwarded_Host: other",
        "x.forwarded.proto: other",
        "X-Forwarded-Port: other",
        "X-Forwarded-Prefix: other",
        "X-FORWARDED-SCHEME: other",
        "X_Forwarded_For: other",
        "Forwarded: host=other",
        "Forwarded: for=\"other",
        "X-Original-URL: other",
        "X_Rewrite_Url: other",
        "X-HTTP-Method-Override: other",
        "X-Real-IP: other",
        "If_None_Match: other",
    ];
    for (number, field) in fields.iter().enumerate() {
        let path = format!("/{number}");
        cache.get(&path, field);
        let next = cache.get(&path, "");
        assert!(next.is_hit() && !next.text().contains("other"), "{field}");
    }
    let response = cache.get("/hop", "Connection: X-Forwarded-Host");
    assert!(response.text().contains("X-Forwarded-Host: a.test\r\n"));
}

#[test]
fn an_odd_value_does_not_take_the_place_of_a_variant() {
    let origin = Origin::start(|request, out| {
        let body = request.field("origin") + &request.field("x_mode") + &request.field("x-mode");
        reply(out, 200, &format!("{FRESH}\nVary: Origin, X-Mode"), body)
    });
    let cache = Cache::before(&origin);
    let pairs = [
        ("Origin: app,", "Origin: app", "app"),
        ("Origin: ,app", "Origin: app", "app"),
        ("Origin: app\nOrigin:", "Origin: app", "app"),
        ("Origin: APP", "Origin: app", "app"),
        ("X_Mode: dark", "", ""),
        ("X-Mode: dark\nConnection: X-Mode", "X-Mode: dark", "dark"),
    ];
    for (number, (odd, plain, body)) in pairs.into_iter().enumerate() {
        let path = format!("/{number}");
        cache.get(&path, odd);
        assert_eq!(cache.get(&path, plain).text(), body, "{odd}");
    }
}

#[test]
fn an_error_that_one_request_caused_is_not_served_to_the_next() {
    let origin = Origin::start(|request, out| {
        reply(
            out,
            request.field("status").parse().unwrap_or(200),
            FRESH,
            "",
        )
    });
    let cache = Cache::before(&origin);
    for status in [400, 401, 403, 406, 412, 413, 416, 429, 431, 500] {
        let path = format!("/{status}");
        assert_eq!(
            cache.get(&path, &format!("Status: {status}")).status(),
            status
        );
        assert_eq!(cache.get(&path, "").status(), 200, "{status}");
    }
}

#[test]
fn one_client_that_takes_stale_content_does_not_change_anothers_error() {
    const TOLERANT: &str = "Cache-Control: stale-if-error=600";
    let gate = Gate::default();
    let held = gate.clone();
    let origin = Origin::start(move |request, out| {
        if !request.has("if-none-match") {
            return reply(out, 200, "ETag: \"1\"\nCache-Control: max-age=2", "old");
        }
        held.wait();
        reply(out, 503, "Retry-After: 7", "busy")
    });
    let cache = Cache::before(&origin);
    cache.get("/", "");
    // One that arrived stale would end the sharing of fetches.
    wait_until("the copy to go stale", || {
        cache.get("/", "Cache-Control: only-if-cached").status() == 504
    });
    let before = cache.count("requests");
    let mut clients = [(); 3].map(|()| cache.client());
    clients[0].ask("GET /", TOLERANT);
    wait_until("the fetch to begin", || origin.count() == 2);
    clients[1].ask("GET /", TOLERANT);
    clients[2].ask("GET /", "");
    wait_until("all to ask", || cache.count("requests") == before + 3);
    gate.open();
    let [first, second, strict] = clients.map(|mut client| client.response());
    assert_eq!([first.text(), second.text()], ["old"; 2]);
    assert_eq!((strict.status(), &*strict.field("retry-after")), (503, "7"));
}

#[test]
fn a_reload_that_brings_a_private_reply_or_an_error_leaves_the_public_copy() {
    let origin = Origin::start(|request, out| match request.field("cookie").parse() {
        Ok(200) => reply(out, 200, PRIVATE, "mine"),
        Ok(status) => reply(out, status, FRESH, "error"),
        Err(_) => reply(out, 200, FRESH, "public"),
    });
    let cache = Cache::before(&origin);
    cache.get("/", "");
    for status in [200, 400, 403, 404, 410, 500, 503] {
        let reload = cache.get("/", &format!("Cookie: {status}\nCache-Control: max-age=0"));
        // The copy stands in for a server's error.
        assert_eq!(reload.status(), if status < 500 { status } else { 200 });
        let next = cache.get("/", "");
        assert!(next.is_hit() && next.text() == "public", "{status}");
    }
}

#[test]
fn a_404_removes_a_copy_only_if_the_origin_says_the_same_to_anyone() {
    let gone = Gate::default();
    let seen = gone.clone();
    let origin = Origin::start(move |request, out| {
        let is_missing = seen.is_open() || request.head.contains("odd");
        reply(out, if is_missing { 404 } else { 200 }, FRESH, "")
    });
    let cache = Cache::before(&origin);
    let fields = ["Accept", "Referer", "User-Agent", "Cookie", "X-Key"];
    let after_reload = |field| {
        let path = format!("/{field}");
        cache.get(&path, "");
        let reload = cache.get(&path, &format!("{field}: odd\nCache-Control: no-cache"));
        assert_eq!(reload.status(), 404);
        cache.get(&path, "").status()
    };
    assert_eq!(fields.map(after_reload), [200; 5]);
    gone.open();
    assert_eq!(fields.map(after_reload), [404; 5]);
}

#[test]
fn a_page_that_only_its_tag_tells_from_another_users_is_never_served_unchecked() {
    let origin = Origin::start(|request, out| {
        let user = request.field("cookie");
        let fields =
            format!("Cache-Control: max-age=0\nETag: \"{user}\"\nLast-Modified: {OLD_DATE}");
        match &*user {
            "failing" => reply(out, 503, "", ""),
            // Some origins go by the date, though the tag differs.
            _ if request.has("if-modified-since") => reply(out, 304, &fields, ""),
            _ => reply(out, 200, &fields, user),
        }
    });
    let cache = Cache::cluster(&origin.url(), "[http]\nstale_if_error = '1h'", &[""]);
    cache.get("/", "Cookie: alice");
    for fields in [
        "Cookie: bob\nCache-Control: max-stale",
        "Cookie: bob",
        "Cookie: failing",
    ] {
        assert_ne!(cache.get("/", fields).text(), "alice", "{fields}");
    }
}

#[test]
fn a_private_reply_does_not_end_the_sharing_of_fetches() {
    const CLIENTS: u64 = 8;
    let gate = Gate::default();
    let held = gate.clone();
    let origin = Origin::start(move |request, out| {
        if request.field("cookie") == "alice" {
            return reply(out, 200, PRIVATE, "mine");
        }
        held.wait();
        reply(out, 200, FRESH, "public")
    });
    let cache = Cache::before(&origin);
    cache.get("/", "Cookie: alice");
    thread::scope(|scope| {
        for client in 0..CLIENTS {
            let (cache, cookie) = (&cache, format!("Cookie: visitor={client}"));
            let fields = if client % 2 == 0 {
                cookie
            } else {
                String::new()
            };
            scope.spawn(move || assert_eq!(cache.get("/", &fields).text(), "public"));
        }
        wait_until("all to ask", || cache.count("requests") == 1 + CLIENTS);
        gate.open();
    });
    assert_eq!(origin.count(), 2);
}

#[test]
fn a_long_poll_holds_up_no_other_user() {
    for field in ["Authorization", "Cookie", "X-Api-Key"] {
        let gate = Gate::default();
        let held = gate.clone();
        let origin = Origin::start(move |request, out| {
            let user = request.field(field);
            if user == "alice" {
                held.wait();
            }
            reply(out, 200, PRIVATE, user)
        });
        let cache = Cache::before(&origin);
        let mut alice = cache.client();
        alice.ask("GET /poll", &format!("{field}: alice"));
        wait_until("the poll to begin", || origin.count() == 1);
        assert_eq!(cache.get("/poll", &format!("{field}: bob")).text(), "bob");
        gate.open();
        assert_eq!(alice.response().text(), "alice");
    }
}

#[test]
fn slices_that_were_fetched_for_one_user_are_not_stored() {
    const LEN: u64 = 1 << 20;
    let origin = Origin::start(|request, out| {
        let (version, rule) = match &*request.field("cookie") {
            "private" => (1, PRIVATE),
            _ if request.has("authorization") => (1, FRESH),
            _ => (0, FRESH),
        };
        let fields = format!("{rule}\nLast-Modified: {OLD_DATE}");
        send_file_with(request, out, &fields, version, LEN)
    });
    let cache = Cache::before(&origin);
    for (path, user) in [
        ("/a", "Cookie: private"),
        ("/b", "Authorization: Bearer alice"),
    ] {
        cache.get(path, "Range: bytes=0-99");
        assert!(cache.get(path, user).body == pattern(1, 0..LEN), "{user}");
        assert!(cache.get(path, "").body == pattern(0, 0..LEN), "{user}");
    }
}

#[test]
fn a_signed_request_keeps_its_host_range_and_conditions() {
    let origin = Origin::start(|request, out| send_file_with(request, out, PRIVATE, 0, 1 << 20));
    let cache = Cache::cluster(&origin.url(), "", &["", "weight = 1e6"]);
    let signed = "Host: A.test:80\nRange: bytes=100-199\nIf-None-Match: \"x\"\nExpect: nothing";
    for (target, signature) in [
        (
            "/a/../b%7e",
            "Authorization: AWS4-HMAC-SHA256 SignedHeaders=host;range",
        ),
        ("/c?X-Amz-SignedHeaders=host%3Brange", ""),
    ] {
        let response = cache.get(target, &format!("{signed}\n{signature}"));
        assert_eq!(response.body, pattern(0, 100..200));
        let seen = origin.requests().pop().unwrap();
        assert_eq!(seen.word(1), target);
        for line in signed.lines() {
            assert!(seen.head.contains(line), "{line} is not in {}", seen.head);
        }
    }
}

#[test]
fn each_spelling_goes_to_the_origin_as_written_and_one_purge_takes_them_all() {
    let origin = Origin::echo();
    let cache = Cache::cluster(&origin.url(), "", &["", "weight = 1e6"]);
    let spellings = ["/%d0%bf~?a=%2f", "/%D0%BF~?a=%2F", "/%D0%BF%7E?a=%2F"];
    let hits = || {
        spellings.map(|target| {
            let response = cache.get(target, "");
            assert_eq!(response.text(), target);
            response.is_hit()
        })
    };
    hits();
    hits();
    assert_eq!(hits(), [true; 3]);
    cache.command(&["purge", "http://A.test/%d0%Bf%7e?a=%2f"]);
    assert_eq!(hits(), [false; 3]);
    let passed = "/x/./a%7Eb?next=%2fhome&sig=x%3d";
    assert_eq!(
        cache
            .client()
            .ask(&format!("PUT {passed}"), "")
            .response()
            .text(),
        passed
    );
}

#[test]
fn a_client_that_is_no_longer_allowed_loses_its_open_connection() {
    let origin = Origin::echo();
    let cache = Cache::cluster(&origin.url(), "", &[""]);
    let mut client = cache.client();
    assert_eq!(client.ask("GET /a", "").response().status(), 200);
    let file = cache.path("cluster.toml");
    let text = fs::read_to_string(&file).unwrap();
    fs::write(&file, text.replace("['127.0.0.1']", "['127.0.0.2']")).unwrap();
    wait_until("the change", || cache.count("dropped_not_allowed") > 0);
    assert!(client.gets_closed());
}

#[test]
fn a_reload_does_not_join_a_body_that_is_already_arriving() {
    let origin = Origin::start(|request, out| {
        if request.has("cache-control") {
            return reply(out, 200, FRESH, "new");
        }
        write!(
            out,
            "HTTP/1.1 200 OK\r\n{FRESH}\r\nContent-Length: 9\r\n\r\nold"
        )
    });
    let cache = Cache::before(&origin);
    let mut first = cache.client();
    first.ask("GET /", "").head();
    assert_eq!(cache.get("/", "Cache-Control: no-cache").text(), "new");
}
