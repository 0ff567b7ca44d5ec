//! What PURGE, tags and soft purges remove.

use serde_json::json;
use testkit::{Signal, wait_until};

use super::site::{Shape, Site, version};
use crate::support::{Client, FRESH, Http2Client};

pub(super) const PURGERS: &str = "purge_from = ['127.0.0.1', '127.0.0.3']";
const PAGES: [(&str, &str); 5] = [
    ("/news/a", "Surrogate-Key: all  item-1"),
    ("/news/b.big", "Cache-Tag: all,item-2"),
    ("/newsroom", "xkey: all\nxkey: Item-1, item-10"),
    ("/varied", "Surrogate-Key: item-2\nVary: Accept-Language"),
    ("/plain", "X-Tag: all"),
];

/// Which of `PAGES` come in the given version, as a digit each. All nodes and paths must agree.
fn renewed(site: &Site, newest: u64) -> String {
    let is_new = |(path, _)| {
        let mut responses = Vec::from(site.get_each_way(path, "Accept-Language: de"));
        responses.extend((0..site.cache.nodes.len()).map(|node| site.cache.get_at(node, path)));
        let versions: Vec<_> = responses.iter().map(version).collect();
        assert!(
            versions.iter().all(|&other| other == versions[0]),
            "{path}: {versions:?}"
        );
        if versions[0] == newest { '1' } else { '0' }
    };
    PAGES.into_iter().map(is_new).collect()
}

/// Sites in which every node has been asked for `PAGES`.
fn filled_sites() -> impl Iterator<Item = Site> {
    [Shape::OneBox, Shape::Copies, Shape::Tiers]
        .into_iter()
        .map(|shape| {
            let site = Site::start(shape, PURGERS);
            for (path, fields) in PAGES {
                site.pages.set(path, 200, &format!("{FRESH}\n{fields}"));
            }
            assert_eq!(renewed(&site, 0), "11111");
            site
        })
}

#[test]
fn purge_at_any_node_removes_a_url_a_prefix_or_tags_at_every_node() {
    for site in filled_sites() {
        let cases = [
            ("/news/a", "", "10000"),
            ("/%76aried", "", "00010"),
            ("/news/*", "", "11000"),
            ("/news*", "Soft-Purge: 1", "11100"),
            ("/news", "", "00000"),
            ("/*", "Host: b.test", "00000"),
            ("/plain", "Surrogate-Key: item-1", "10000"),
            ("/", "Host: b.test\nCache-Tag: item-2,Item-1", "01110"),
            ("/", "xkey: item ALL", "00000"),
            ("/", "xkey: item-10\nxkey-purge: item-1", "10100"),
            ("/", "xkey-softpurge: item-2", "01010"),
            ("/varied", "Fastly-Soft-Purge: 1", "00010"),
        ];
        for (number, (target, fields, expected)) in cases.into_iter().enumerate() {
            let newest = site.pages.change();
            let mut client = site.cache.client_of(number % site.cache.nodes.len());
            assert_eq!(
                client
                    .ask(&format!("PURGE {target}"), fields)
                    .response()
                    .status(),
                200
            );
            let before = site.pages.origin.count();
            assert_eq!(renewed(&site, newest), expected, "{target} {fields}");
            let is_soft = fields.to_lowercase().contains("soft");
            for request in &site.pages.origin.requests()[before..] {
                assert_eq!(request.has("if-none-match"), is_soft, "{target} {fields}");
            }
        }
        assert!(
            site.pages
                .origin
                .requests()
                .iter()
                .all(|request| request.word(0) == "GET")
        );
    }
}

#[test]
fn the_command_and_the_admin_api_purge_tags_and_softly() {
    for site in filled_sites() {
        let last = site.cache.nodes.len() - 1;
        let check = |purge: &dyn Fn(), is_soft: bool, expected: &str| {
            let newest = site.pages.change();
            purge();
            assert_eq!(renewed(&site, newest), expected);
            assert_eq!(
                site.pages.last().has("if-none-match"),
                is_soft,
                "{expected}"
            );
        };
        for (line, expected) in [
            ("purge --tag item-1 --tag item-10", "10100"),
            ("purge --tag all --soft", "11100"),
            ("purge --soft http://a.test/plain", "00001"),
        ] {
            let words: Vec<_> = line.split(' ').collect();
            check(
                &|| _ = site.cache.command(&words),
                line.contains("soft"),
                expected,
            );
        }
        for (request, expected) in [
            (json!({ "tags": ["item-2"] }), "01010"),
            (json!({ "tags": ["item-1"], "soft": true }), "10000"),
            (
                json!({ "name": "http://a.test/news/", "prefix": true, "soft": true }),
                "11000",
            ),
        ] {
            check(
                &|| site.cache.post_purge(last, &request),
                request["soft"] == true,
                expected,
            );
        }
    }
}

#[test]
fn only_listed_addresses_purge_and_with_no_list_the_origin_gets_the_request() {
    let site = Site::start(Shape::Relayed, "purge_from = ['127.0.0.3']");
    let from = |host| Client::from_host(host, site.cache.nodes[0].http);
    site.pages.set("/a", 200, FRESH);
    site.get("/a", "");
    for (host, start) in [
        (1, "PURGE /a"),
        (5, "PURGE /a"),
        (3, "GET /a"),
        (3, "POST /a"),
    ] {
        assert_eq!(
            from(host).ask(start, "").response().status(),
            403,
            "{host} {start}"
        );
    }
    assert!(site.get("/a", "").is_hit());
    let response = Http2Client::over(from(3)).ask("PURGE", "a.test", b"/a", "", b"");
    assert!(response.status() == 200 && site.fetches("/a", ""));
    site.cache.reload("purge_from = ['127.0.0.3']", "");
    site.pages.set("/a", 405, "");
    assert_eq!(site.ask("PURGE /a", "").status(), 405);
    assert_eq!(site.pages.last().word(0), "PURGE");
}

#[test]
fn a_purge_has_at_most_256_tags_of_1024_bytes() {
    let site = Site::start(Shape::Relayed, PURGERS);
    let many = |count| {
        (0..count)
            .map(|number| format!("t{number}"))
            .collect::<Vec<_>>()
            .join(" ")
    };
    site.pages.set(
        "/a",
        200,
        &format!("{FRESH}\nxkey: t255 {}", "x".repeat(1024)),
    );
    for (tags, status) in [
        (many(257), 400),
        (many(256), 200),
        ("x".repeat(1025), 400),
        ("x".repeat(1024), 200),
    ] {
        site.get("/a", "");
        assert_eq!(
            site.ask("PURGE /", &format!("xkey: {tags}")).status(),
            status
        );
        assert_eq!(site.fetches("/a", ""), status == 200);
    }
}

#[test]
fn a_node_has_at_most_256_purges_under_way() {
    let site = Site::start(Shape::Relayed, PURGERS);
    let [entry, silent] = [0, 1].map(|node| &site.cache.nodes[node].daemon);
    let mut clients: Vec<_> = (0..270).map(|_| site.cache.client()).collect();
    // The requests arrive together, and each waits for the silent node.
    entry.signal(Signal::SIGSTOP);
    silent.signal(Signal::SIGSTOP);
    for client in &mut clients {
        client.ask("PURGE /a", "");
    }
    entry.signal(Signal::SIGCONT);
    let mut statuses: Vec<_> = clients
        .iter_mut()
        .map(|client| client.response().status())
        .collect();
    statuses.sort_unstable();
    assert_eq!([0, 255, 269].map(|rank| statuses[rank]), [200, 200, 503]);
    silent.signal(Signal::SIGCONT);
    assert_eq!(site.ask("PURGE /a", "").status(), 200);
}

#[test]
fn a_304_ends_a_soft_purge_and_brings_its_own_tags() {
    for site in Site::each(PURGERS) {
        site.pages
            .set("/a.big", 200, &format!("{FRESH}\nxkey: old"));
        site.get("/a.big", "");
        site.pages
            .set("/a.big", 200, &format!("{FRESH}\nxkey: old new"));
        for tag in ["old", "new"] {
            site.ask("PURGE /", &format!("xkey-softpurge: {tag}"));
            assert!(
                site.fetches("/a.big", "") && site.pages.last().has("if-none-match"),
                "{tag}"
            );
            assert_eq!(site.minutes("/a.big"), Some(10));
            assert_eq!(version(&site.get("/a.big", "")), 0);
        }
    }
}

#[test]
fn stale_content_stands_in_for_a_time_after_a_soft_purge_and_never_after_a_hard_one() {
    for site in Site::each(PURGERS) {
        for (path, seconds, purge) in [
            ("/soft", 600, "xkey-softpurge"),
            ("/brief", 1, "xkey-softpurge"),
            ("/hard", 600, "xkey-purge"),
        ] {
            site.pages.set(
                path,
                200,
                &format!("{FRESH}, stale-if-error={seconds}\nxkey: {path}"),
            );
            site.get(path, "");
            site.pages.set(path, 500, "");
            site.ask("PURGE /", &format!("{purge}: {path}"));
        }
        assert_eq!(site.get("/hard", "").status(), 500);
        wait_until("the time to run out", || {
            site.get("/brief", "").status() == 500
        });
        assert_eq!(version(&site.get("/soft", "")), 0);
    }
}

#[test]
fn what_one_node_serves_stale_to_another_is_not_fresh_there() {
    let rules = format!("{PURGERS}\nrule = [{{ path = '/ruled*', lifetime = '1h' }}]");
    for shape in [Shape::Copies, Shape::Tiers] {
        let site = Site::start(shape, &rules);
        for (path, allowance, target, purge) in [
            ("/a", "stale-while-revalidate", "/", "xkey-softpurge: t"),
            ("/b", "stale-if-error", "/b", "Soft-Purge: 1"),
            (
                "/ruled-a",
                "stale-while-revalidate",
                "/ruled*",
                "Soft-Purge: 1",
            ),
            ("/ruled-b", "stale-if-error", "/", "xkey-softpurge: t"),
        ] {
            let fields = format!("{FRESH}, {allowance}=600\nxkey: t");
            site.pages.set(path, 200, &fields);
            let old = version(&site.cache.get_at(2, path));
            site.pages.set(path, 500, "");
            site.ask(&format!("PURGE {target}"), purge);
            for _ in 0..2 {
                let response = site.get(path, "");
                assert_eq!(version(&response), old, "{path}");
                assert!(
                    response.ttl().is_none_or(|ttl| ttl <= 0),
                    "{path}: {}",
                    response.head
                );
            }
            let newest = site.pages.change();
            site.pages.set(path, 200, &fields);
            wait_until("the new version", || version(&site.get(path, "")) == newest);
        }
    }
}

#[test]
fn a_longer_lifetime_does_not_undo_a_soft_purge() {
    for site in Site::each(&format!("{PURGERS}\nrule = [{{ lifetime = '1h' }}]")) {
        assert!(site.keeps("/a", ""));
        site.ask("PURGE /a", "Soft-Purge: 1");
        site.cache.reload("'1h'", "'9h'");
        assert!(site.fetches("/a", ""));
    }
}
