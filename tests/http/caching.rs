//! What is stored, for whom, and for how long.

use std::io::Write;
use std::time::Duration;

use cluster::HttpUrl;
use testkit::wait_until;

use crate::support::{Cache, FRESH, Gate, Message, Origin, reply};

/// Answers with the fields that the request's `Reply` lists, separated by `|`.
fn obliging_origin() -> Origin {
    Origin::start(|request, out| {
        reply(out, 200, &request.field("reply").replace('|', "\n"), "body")
    })
}

#[test]
fn three_spellings_of_a_host_make_one_fetch() {
    let origin = Origin::echo();
    let cache = Cache::before(&origin);
    for host in ["A.test", "a.test", "a.test:80"] {
        assert_eq!(cache.get("/x", &format!("Host: {host}")).text(), "/x");
    }
    assert_eq!(origin.count(), 1);
    for (host, target) in [
        ("b.test", "/x"),
        ("a.test:81", "/x"),
        ("a.test", "/X"),
        ("a.test", "/x?"),
    ] {
        assert!(
            !cache.get(target, &format!("Host: {host}")).is_hit(),
            "{host}{target}"
        );
    }
}

#[test]
fn a_purge_clears_both_variants_and_nothing_else() {
    let origin = Origin::start(|request, out| {
        reply(
            out,
            200,
            &format!("{FRESH}\nVary: Accept-Language"),
            request.field("accept-language"),
        )
    });
    let cache = Cache::before(&origin);
    let hits = |target| {
        ["de", "fa"].map(|language| {
            let response = cache.get(target, &format!("Accept-Language: {language}"));
            assert_eq!(response.text(), language);
            response.is_hit()
        })
    };
    assert_eq!(
        [hits("/a"), hits("/ab"), hits("/a")],
        [[false; 2], [false; 2], [true; 2]]
    );
    assert!(
        cache
            .command(&["purge", "http://a.test/a"])
            .starts_with("purged 2 ")
    );
    assert_eq!([hits("/a"), hits("/ab")], [[false; 2], [true; 2]]);
}

#[test]
fn a_variant_is_chosen_by_what_the_origin_saw() {
    let origin = Origin::start(|request, out| {
        reply(
            out,
            200,
            &format!("{FRESH}\nVary: X-Forwarded-For"),
            request.field("x-forwarded-for"),
        )
    });
    let cache = Cache::before(&origin);
    for is_hit in [false, true] {
        for (fields, seen) in [
            ("", "127.0.0.1"),
            ("X-Forwarded-For: 127.0.0.1", "127.0.0.1, 127.0.0.1"),
        ] {
            let response = cache.get("/a", fields);
            assert_eq!((response.is_hit(), response.text()), (is_hit, seen));
        }
    }
}

#[test]
fn a_purge_finds_a_url_in_any_spelling() {
    let origin = Origin::echo();
    let cache = Cache::before(&origin);
    cache.get("/%D9%85", "");
    for spelling in ["http://a.test/%d9%85", "HTTP://A.TEST:80/م"] {
        assert!(cache.get("/%D9%85", "").is_hit());
        cache.command(&["purge", spelling]);
        assert!(!cache.get("/%D9%85", "").is_hit());
    }
}

/// Whether `/a` is stored if `removal` comes while it is being fetched.
fn is_stored_despite(removal: impl Fn(&Cache)) -> bool {
    let gate = Gate::default();
    let held = gate.clone();
    let origin = Origin::start(move |request, out| {
        if request.has("hold") {
            held.wait();
        }
        reply(out, 200, FRESH, "old")
    });
    let cache = Cache::before(&origin);
    let mut client = cache.client();
    client.ask("GET /a", "Hold: yes");
    wait_until("the fetch", || origin.count() == 1);
    removal(&cache);
    gate.open();
    assert_eq!(client.response().text(), "old");
    cache.get("/a", "").is_hit()
}

fn delete(cache: &Cache, target: &str) {
    let request = format!("DELETE {target}");
    assert_eq!(cache.client().ask(&request, "").response().status(), 200);
}

#[test]
fn a_fetch_that_began_before_a_removal_of_its_url_stores_nothing() {
    for purge in [
        &["purge", "http://a.test/a"][..],
        &["purge", "--prefix", "http://a.test/"],
    ] {
        assert!(!is_stored_despite(|cache| _ = cache.command(purge)));
    }
    assert!(!is_stored_despite(|cache| delete(cache, "/a")));
}

#[test]
fn removals_of_other_urls_leave_a_fetch_alone() {
    // This one shares the slot of `/a` in any table that goes by up to 16 bits of the hash.
    let slot = |target: &str| {
        let url: HttpUrl = format!("http://a.test{target}").parse().unwrap();
        url.steering_hash(0) as u16
    };
    let mut others = (0..).map(|index| format!("/a{index}"));
    let neighbour = others.find(|other| slot(other) == slot("/a")).unwrap();
    assert!(is_stored_despite(|cache| delete(cache, &neighbour)));
    for purge in [
        &["purge", "http://a.test/"][..],
        &["purge", "--prefix", "http://a.test/ab"],
    ] {
        assert!(is_stored_despite(|cache| _ = cache.command(purge)));
    }
}

#[test]
fn a_request_after_a_removal_does_not_share_a_fetch_from_before_it() {
    let is_stored = is_stored_despite(|cache| {
        delete(cache, "/a");
        assert_eq!(cache.get("/a", "").status(), 200);
        assert_eq!(cache.count("collapsed"), 0);
    });
    assert!(is_stored);
}

#[test]
fn four_clients_share_one_fetch_that_takes_six_seconds_as_it_arrives() {
    let gate = Gate::default();
    let held = gate.clone();
    let origin = Origin::start(move |_, out| {
        std::thread::sleep(Duration::from_secs(6));
        write!(
            out,
            "HTTP/1.1 200 OK\r\n{FRESH}\r\nContent-Length: 10\r\n\r\nfirst"
        )?;
        held.wait();
        out.write_all(b" last")
    });
    let cache = Cache::before(&origin);
    let mut clients = [(); 4].map(|()| cache.client());
    for client in &mut clients {
        client.ask("GET /slow", "");
    }
    let read = |client: &mut crate::support::Client| {
        let mut half = [0; 5];
        std::io::Read::read_exact(&mut client.0, &mut half).unwrap();
        half
    };
    let heads = clients
        .each_mut()
        .map(|client| (client.head(), read(client)));
    assert!(heads.iter().all(|(_, half)| half == b"first"));
    gate.open();
    assert_eq!(clients.each_mut().map(read), [*b" last"; 4]);
    let collapsed = heads
        .iter()
        .filter(|(head, _)| head.field("cache-status").contains("collapsed"));
    assert_eq!((origin.count(), collapsed.count()), (1, 3));
}

#[test]
fn clients_that_wait_together_never_get_each_others_responses() {
    for fields in [
        "Cache-Control: private, max-age=60",
        "Cache-Control: max-age=60\nVary: User",
    ] {
        let gate = Gate::default();
        let held = gate.clone();
        let origin = Origin::start(move |request, out| {
            held.wait();
            reply(out, 200, fields, request.field("user"))
        });
        let cache = Cache::before(&origin);
        let mut clients: Vec<_> = (0..6).map(|user| (user, cache.client())).collect();
        for (user, client) in &mut clients {
            client.ask("GET /me", &format!("User: {user}"));
        }
        wait_until("all to ask", || cache.count("requests") == 6);
        gate.open();
        for (user, client) in &mut clients {
            assert_eq!(client.response().text(), user.to_string());
        }
    }
}

#[test]
fn a_cookie_goes_only_to_the_client_that_it_was_set_for() {
    let origin = obliging_origin();
    let cache = Cache::serve(&origin.url(), &["--default-lifetime", "1h"]);
    for (index, (control, is_stored)) in [
        ("X: y", false),
        ("Cache-Control: max-age=60", false),
        ("Cache-Control: public, max-age=60", true),
        ("CDN-Cache-Control: max-age=60", true),
    ]
    .into_iter()
    .enumerate()
    {
        let get = |user| {
            cache.get(
                &format!("/{index}"),
                &format!("Reply: {control}|Set-Cookie: id={user}"),
            )
        };
        assert_eq!(get("first").field("set-cookie"), "id=first");
        let second = get("second");
        let cookie = if is_stored { "" } else { "id=second" };
        assert_eq!(
            (second.is_hit(), &*second.field("set-cookie")),
            (is_stored, cookie),
            "{control}"
        );
    }
}

#[test]
fn the_origin_decides_what_is_stored_before_the_default_lifetime_does() {
    let origin = obliging_origin();
    let cache = Cache::serve(&origin.url(), &["--default-lifetime", "1h"]);
    let cases = [
        ("X: y", "", true),
        ("X: y", "Authorization: Basic eDp5", false),
        ("X: y", "Cache-Control: no-store", false),
        ("Expires: 0", "", false),
        ("Cache-Control: private", "", false),
        (
            "Cache-Control: no-store|CDN-Cache-Control: max-age=60",
            "",
            true,
        ),
        (
            "Cache-Control: max-age=60|CDN-Cache-Control: no-store",
            "",
            false,
        ),
        (
            "Cache-Control: max-age=60|CDN-Cache-Control: private",
            "",
            false,
        ),
    ];
    for (index, (fields, own, is_stored)) in cases.into_iter().enumerate() {
        cache.get(&format!("/{index}"), &format!("Reply: {fields}\n{own}"));
        assert_eq!(
            cache.get(&format!("/{index}"), "").is_hit(),
            is_stored,
            "{fields} {own}"
        );
    }
}

#[test]
fn a_stale_response_is_served_while_one_fetch_revalidates_it() {
    let gate = Gate::default();
    let held = gate.clone();
    let origin = Origin::start(move |request, out| {
        if request.has("if-none-match") {
            held.wait();
            return reply(out, 200, FRESH, "new");
        }
        reply(
            out,
            200,
            "Cache-Control: max-age=1, stale-while-revalidate=600\nAge: 5\nETag: \"1\"",
            "old",
        )
    });
    let cache = Cache::before(&origin);
    for _ in 0..5 {
        assert_eq!(cache.get("/a", "").text(), "old");
    }
    assert!(
        cache
            .get("/a", "")
            .field("cache-status")
            .contains("hit; ttl=-")
    );
    gate.open();
    wait_until("the new response", || cache.get("/a", "").text() == "new");
    assert_eq!(origin.count(), 2);
}

#[test]
fn a_stale_response_stands_in_for_a_failing_origin_only_if_it_says_so() {
    let origin = Origin::start(|request, out| match &*request.field("fail") {
        "503" => reply(out, 503, "", "down"),
        "close" => Err(std::io::ErrorKind::Other.into()),
        _ => reply(
            out,
            200,
            &format!(
                "ETag: \"1\"\nAge: 5\nCache-Control: max-age=1, {}",
                request.field("add")
            ),
            "old",
        ),
    });
    let cache = Cache::before(&origin);
    for (index, (directives, statuses)) in [
        ("stale-if-error=600", [200, 200]),
        ("stale-if-error=2", [503, 502]),
        ("stale-if-error=600, must-revalidate", [503, 502]),
        ("public", [503, 502]),
    ]
    .into_iter()
    .enumerate()
    {
        cache.get(&format!("/{index}"), &format!("Add: {directives}"));
        let after = |fault| {
            cache
                .get(&format!("/{index}"), &format!("Fail: {fault}"))
                .status()
        };
        assert_eq!(["503", "close"].map(after), statuses, "{directives}");
    }
}

#[test]
fn head_and_conditional_requests_are_answered_from_the_store() {
    let origin =
        Origin::start(|_, out| reply(out, 200, &format!("{FRESH}\nETag: \"1\"\nAge: 100"), "body"));
    let cache = Cache::before(&origin);
    let mut client = cache.client();
    assert_eq!(
        client
            .ask("GET /a", "If-None-Match: \"1\"")
            .response()
            .status(),
        304
    );
    wait_until("a hit", || cache.get("/a", "").is_hit());
    let head = client.ask("HEAD /a", "").head();
    assert_eq!((head.is_hit(), &*head.field("content-length")), (true, "4"));
    let whole = client.ask("GET /a", "If-None-Match: \"2\"").response();
    let age = |response: &Message| response.field("age").parse::<u32>().unwrap();
    assert_eq!(whole.text(), "body");
    assert!((100..160).contains(&age(&whole)) && age(&cache.get("/a", "")) >= age(&whole));
    assert_eq!(origin.count(), 1);
}

#[test]
fn responses_and_purges_outlive_a_restart() {
    let origin = Origin::echo();
    let mut cache = Cache::cluster(&origin.url(), "", &[""]);
    let hits = |cache: &Cache| ["/kept", "/purged"].map(|path| cache.get(path, "").is_hit());
    hits(&cache);
    cache.command(&["purge", "http://a.test/purged"]);
    assert!(cache.nodes[0].daemon.stop().success());
    cache.nodes[0].daemon = cache.start_node(0, "cluster.toml");
    assert_eq!(hits(&cache), [true, false]);
}
