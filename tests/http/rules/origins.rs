//! `strip_prefix`, `weight` and `http://*`.

use std::fmt::Write;

use testkit::free_address;

use super::site::{Pages, Shape};
use crate::support::{Cache, FRESH, Origin, reply};

#[test]
fn the_path_of_the_url_takes_the_place_of_the_prefix_both_ways() {
    let pages = Pages::new();
    let url = pages.origin.url();
    let tables = format!(
        "origin = [
            {{ prefix = '/mirror/', url = '{url}/debian/', strip_prefix = true }},
            {{ prefix = '/api', url = '{url}', strip_prefix = true }},
            {{ prefix = '/kept/', url = '{url}/base' }},
        ]"
    );
    for shape in [Shape::OneBox, Shape::Relayed] {
        let cache = shape.start(&tables, None);
        for (asked, fetched) in [
            ("/mirror/a/b?c=/mirror/", "/debian/a/b?c=/mirror/"),
            ("/mirror/", "/debian/"),
            ("/mirror/a/../b", "/debian/b"),
            ("/%6Dirror/a", "/debian/a"),
            ("/api/v1", "/v1"),
            ("/api?a", "/?a"),
            ("/kept/a", "/base/kept/a"),
        ] {
            assert_eq!(cache.get(asked, "").status(), 200, "{asked}");
            assert_eq!(pages.last().word(1), fetched);
        }
        for outside in ["/mirror/../a", "/mirror/%2e%2e/a", "/mirrors/a"] {
            assert_eq!(cache.get(outside, "").status(), 404, "{outside}");
        }
        for (sent, mapped) in [
            (&*format!("{url}/debian/b?c"), "http://a.test/mirror/b?c"),
            ("http://a.test/debian/b", "http://a.test/mirror/b"),
            ("/debian/b", "/mirror/b"),
            ("/debian-old/b", "/debian-old/b"),
            ("b", "b"),
            ("http://b.test/debian/b", "http://b.test/debian/b"),
        ] {
            pages.set("/debian/moved", 302, &format!("Location: {sent}"));
            assert_eq!(cache.get("/mirror/moved", "").field("location"), mapped);
        }
    }
}

/// Before a stand-in and origins of weight 1 and 3, which answer `0`, `1` and `2` with `fields`.
fn weighted(shape: Shape, fields: &'static str) -> Cache {
    let mut tables = String::new();
    for (name, weight) in [("0", ""), ("1", "weight = 1"), ("2", "weight = 3")] {
        let origin = Origin::start(move |request, out| {
            let status = if request.field("down").contains(name) {
                503
            } else {
                200
            };
            reply(out, status, &format!("{fields}\nETag: \"{name}\""), name)
        });
        let _ = writeln!(
            tables,
            "[[origin]]\nprefix = '/'\nurl = '{}'\n{weight}",
            origin.url()
        );
    }
    shape.start(&tables, None)
}

#[test]
fn a_url_that_is_revalidated_at_each_use_stays_with_one_origin() {
    let cache = weighted(Shape::OneBox, "Cache-Control: no-cache");
    let answers: Vec<_> = (0..60).flat_map(|_| cache.get("/a", "").body).collect();
    assert_eq!(cache.metric("store_entries"), 1);
    assert!(
        answers.iter().all(|&name| name == answers[0]),
        "{}",
        answers.escape_ascii()
    );
}

#[test]
fn weights_share_the_load_each_url_stays_with_one_origin_and_the_rest_stand_in() {
    for shape in [Shape::OneBox, Shape::Relayed] {
        let cache = weighted(shape, FRESH);
        let mut client = cache.client();
        let mut ask = |start: &str, fields: &str| {
            let fields = format!("Cache-Control: no-cache\n{fields}");
            client.ask(start, &fields).response().text().to_owned()
        };
        let mut spread = || {
            (0..300)
                .map(|number| ask(&format!("GET /{number}"), ""))
                .collect::<String>()
        };
        let gets = spread();
        assert_eq!(spread(), gets);
        let passed: String = (0..300).map(|_| ask("OPTIONS /a", "")).collect();
        for answers in [&gets, &passed] {
            // Five standard deviations either way.
            let light = answers.matches('1').count();
            assert!(
                (37..113).contains(&light) && !answers.contains('0'),
                "{answers}"
            );
        }
        let heavy = format!("GET /{}", gets.find('2').unwrap());
        assert_eq!(
            [ask(&heavy, "Down: 2"), ask(&heavy, "Down: 1 2")],
            ["1", "0"]
        );
    }
}

#[test]
fn a_listed_host_is_its_own_origin_at_the_port_of_the_url_and_no_other_is_reached() {
    let port = free_address().port();
    let servers = [1, 2, 3, 22].map(|host| {
        let answer = move |_: &_, out: &mut _| reply(out, 200, FRESH, host.to_string());
        Origin::start_at(([127, 0, 0, host], port).into(), answer)
    });
    let other_port = Origin::echo();
    let tables = format!(
        "[[origin]]\nhost = ['localhost', '127.0.0.2']\nprefix = '/'\nurl = 'http://*:{port}'"
    );
    for shape in [Shape::OneBox, Shape::Relayed] {
        let cache = shape.start(&tables, None);
        let get = |target: &str, host: &str| cache.get(target, &format!("Host: {host}"));
        let at_other_port = format!("localhost:{}", other_port.address.port());
        for (host, server) in [
            ("LocalHost", "1"),
            ("127.0.0.2", "2"),
            (&at_other_port, "1"),
        ] {
            assert_eq!(get("/a", host).text(), server, "{host}");
            assert!(get("/a", host).is_hit());
        }
        let forwarded = cache.get("/b", "Host: 127.0.0.2\nX-Forwarded-Host: 127.0.0.3");
        assert_eq!(forwarded.text(), "2");
        for (target, host) in [
            ("/c", "127.0.0.3"),
            ("/c", "127.0.0.1"),
            ("/c", "127.0.0.22"),
            ("/c", "127.0.0.2@127.0.0.3"),
            ("/c", "127.0.0.2:1@127.0.0.3"),
            ("/c", "127.0.0.3#127.0.0.2"),
            ("/c", "127.0.0.3/127.0.0.2"),
            ("http://127.0.0.3/c", "127.0.0.2"),
            ("http://127.0.0.2@127.0.0.3/c", "127.0.0.2"),
        ] {
            assert!(
                [400, 404].contains(&get(target, host).status()),
                "{target} {host}"
            );
        }
        let mut client = cache.client();
        client.ask(&format!("CONNECT 127.0.0.2:{port}"), "Host: 127.0.0.2");
        assert_eq!(client.head().status(), 501);
        cache.reload("'localhost'", "'ocalhost', '*.host', '*.localhost'");
        assert_eq!(get("/c", "localhost").status(), 404);
    }
    assert_eq!(
        [&servers[2], &servers[3], &other_port].map(Origin::count),
        [0; 3]
    );
}

#[test]
fn a_host_that_leads_back_to_the_node_gets_508() {
    let unused = format!("*:{}", free_address().port());
    let tables = format!("[[origin]]\nhost = 'localhost'\nprefix = '/'\nurl = 'http://{unused}'");
    let cache = Cache::with_rules(&tables, &[]);
    cache.reload(&unused, &format!("*:{}", cache.nodes[0].http.port()));
    assert_eq!(cache.get("/a", "Host: localhost").status(), 508);
}
