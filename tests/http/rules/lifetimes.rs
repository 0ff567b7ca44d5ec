//! `lifetime`, `share_private` and `ignore_reload`.

use testkit::wait_until;

use super::site::{Shape, Site, version};
use crate::support::{FRESH, OLD_DATE, pattern};

const HOUR: &str = "rule = [{ lifetime = '1h' }]";
const USER: &str = "Authorization: Basic YTpi";

#[test]
fn a_lifetime_takes_the_place_of_the_origins_but_the_client_gets_that() {
    let (expires, date) = (format!("Expires: {OLD_DATE}"), format!("Date: {OLD_DATE}"));
    for site in Site::each(HOUR) {
        let stated = [
            "Cache-Control: max-age=0",
            "Cache-Control: max-age=86400",
            "Cache-Control: s-maxage=1",
            "Cache-Control: no-cache",
            "CDN-Cache-Control: max-age=1",
            "Age: 7000",
            &expires,
            &date,
            "",
        ];
        for (number, fields) in stated.into_iter().enumerate() {
            let path = format!("/{number}");
            site.pages.set(&path, 200, fields);
            assert!(site.keeps(&path, ""), "{fields}");
            assert_eq!(site.minutes(&path), Some(60), "{fields}");
            let control = fields.strip_prefix("Cache-Control: ").unwrap_or_default();
            assert_eq!(site.get(&path, "").field("cache-control"), control);
        }
    }
}

#[test]
fn only_share_private_stores_what_is_for_one_user() {
    let rules = "rule = [{ lifetime = '1h' }, { path = '/shared/*', share_private = true }]";
    for site in Site::each(rules) {
        let cases = [
            ("Cache-Control: private", "", [false, true]),
            ("Cache-Control: no-store", "", [false, true]),
            ("", USER, [false, true]),
            ("Set-Cookie: id=1", "", [false, false]),
            ("Content-Type: text/event-stream", "", [false, false]),
            ("Vary: *", "", [false, false]),
            ("", "Cookie: a=1", [true, true]),
        ];
        for (number, (fields, asked, expected)) in cases.into_iter().enumerate() {
            let is_shared = ["/plain", "/shared"].map(|folder| {
                let path = format!("{folder}/{number}");
                site.pages.set(&path, 200, fields);
                site.get(&path, asked);
                !site.fetches(&path, "")
            });
            assert_eq!(is_shared, expected, "{fields} {asked}");
        }
    }
}

#[test]
fn other_statuses_get_a_lifetime_only_by_name_and_never_if_about_one_request() {
    let rules = "rule = [
        { lifetime = '1h' },
        { path = '/named/*', status = [301, '4xx'], lifetime = '5m' },
    ]";
    for site in Site::each(rules) {
        for (status, expected) in [
            (200, [Some(60); 2]),
            (204, [Some(60); 2]),
            (301, [None, Some(5)]),
            (302, [None; 2]),
            (404, [None, Some(5)]),
            (401, [None; 2]),
            (403, [None; 2]),
            (429, [None; 2]),
            (503, [None; 2]),
        ] {
            let minutes = ["/plain", "/named"].map(|folder| {
                let path = format!("{folder}/{status}");
                site.pages.set(&path, status, "");
                assert_eq!(site.get(&path, "").status(), status);
                site.minutes(&path)
            });
            assert_eq!(minutes, expected, "{status}");
        }
    }
}

#[test]
fn a_playlist_runs_out_and_is_revalidated_while_segments_last() {
    let rules = "rule = [
        { lifetime = '30d', ignore_query = ['token'] },
        { path = '**.m3u8', lifetime = '1s' },
        { path = '/now', lifetime = '0s' },
    ]";
    for site in Site::each(rules) {
        for path in ["/tv/1.ts", "/tv/all.m3u8", "/now"] {
            site.pages.set(path, 200, FRESH);
            site.get(&format!("{path}?token=a"), "");
        }
        wait_until("the playlist to run out", || {
            site.fetches("/tv/all.m3u8", "")
        });
        assert!(site.pages.last().has("if-none-match"));
        assert_eq!(site.minutes("/tv/1.ts?token=b"), Some(30 * 24 * 60));
        for _ in 0..2 {
            assert!(site.fetches("/now", "") && site.pages.last().has("if-none-match"));
        }
    }
}

#[test]
fn a_copy_does_not_start_the_lifetime_again() {
    let site = Site::start(Shape::Tiers, HOUR);
    let is_aged = |node| {
        site.cache
            .get_at(node, "/a")
            .ttl()
            .is_some_and(|ttl| ttl < 3598)
    };
    wait_until("the response to age", || is_aged(2));
    assert_eq!([0, 0, 1].map(is_aged), [true; 3]);
}

#[test]
fn a_lifetime_holds_for_each_variant_each_slice_and_after_a_304() {
    for site in Site::each(HOUR) {
        site.pages
            .set("/a", 200, "Cache-Control: no-cache\nVary: Accept-Language");
        for language in ["de", "fr"] {
            let field = format!("Accept-Language: {language}");
            assert!(site.fetches("/a", &field) && site.keeps("/a", &field));
            assert_eq!(site.get("/a", &field).field("made-for"), language);
        }
        site.pages.set("/a.big", 200, "Cache-Control: no-cache");
        let part = site.get("/a.big", "Range: bytes=300000-300009");
        assert!(part.body == pattern(0, 300_000..300_010));
        assert_eq!(version(&site.get("/a.big", "")), 0);
        assert!(!site.fetches("/a.big", ""));
        assert!(site.fetches("/a.big", "Cache-Control: max-age=0"));
        assert_eq!(site.minutes("/a.big"), Some(60));
    }
}

#[test]
fn a_reload_acts_on_what_is_stored() {
    let rules = "rule = [{ path = '/ruled*', lifetime = '1h' }]";
    for site in Site::each(rules) {
        let paths = ["/ruled", "/ruled.big", "/own"];
        for path in paths {
            site.pages.set(path, 200, FRESH);
            site.get(path, "");
        }
        let minutes = || paths.map(|path| site.minutes(path).unwrap());
        site.cache
            .reload("'/ruled*', lifetime = '1h'", "'/*', lifetime = '2h'");
        assert_eq!(minutes(), [60, 60, 10]);
        site.get("/ruled", "Cache-Control: max-age=0");
        assert_eq!(minutes(), [120, 60, 10]);
        site.cache.reload("'2h'", "'5m'");
        assert_eq!(minutes(), [5; 3]);
        site.cache.reload("'/*'", "'/other'");
        assert_eq!(
            paths.map(|path| site.fetches(path, "")),
            [true, true, false]
        );
        assert_eq!(minutes(), [10; 3]);
        site.cache
            .reload("'/other', lifetime = '5m'", "'/*', lifetime = '0s'");
        assert_eq!(paths.map(|path| site.fetches(path, "")), [true; 3]);
    }
}

#[test]
fn ignore_reload_keeps_a_clients_directives_from_the_store() {
    for site in Site::each("rule = [{ path = '/deaf*', ignore_reload = true }]") {
        for path in ["/deaf", "/deaf-new", "/plain"] {
            site.pages.set(path, 200, &format!("{FRESH}\nAge: 5"));
        }
        for directive in ["no-cache", "max-age=0", "min-fresh=9000"] {
            let field = format!("Cache-Control: {directive}");
            let kept = ["/deaf", "/plain"].map(|path| site.keeps(path, &field));
            assert_eq!(kept, [true, false], "{directive}");
        }
        assert!(site.keeps("/deaf-new", "Cache-Control: no-store"));
    }
}

#[test]
fn what_share_private_let_in_is_not_served_without_it() {
    let site = Site::start(Shape::OneBox, "rule = [{ share_private = true }]");
    site.pages
        .set("/mine", 200, "Cache-Control: private, max-age=600");
    site.pages.set("/ours", 200, "Cache-Control: max-age=600");
    assert!(site.keeps("/mine", "") && site.keeps("/ours", ""));
    site.cache
        .reload("share_private = true", "share_private = false");
    assert!(site.fetches("/mine", "") && !site.pages.last().has("if-none-match"));
    assert!(!site.fetches("/ours", ""));
}
