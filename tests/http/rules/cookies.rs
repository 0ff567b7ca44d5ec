//! `strip_cookies` and `bypass`.

use super::site::{Site, version};
use crate::support::FRESH;

const BLOG: &str = "rule = [
    { lifetime = '1h', strip_cookies = true },
    { cookie = 'session_*', bypass = true },
]";

#[test]
fn visitors_share_a_page_that_those_logged_in_neither_get_nor_replace() {
    let member = "Cookie: seen=2; session_a=ann";
    for site in Site::each(BLOG) {
        site.pages.set("/", 200, "Set-Cookie: seen=9\nVary: Cookie");
        let first = site.get("/", "Cookie: seen=1");
        assert!(!first.has("set-cookie") && !site.pages.last().has("cookie"));
        site.pages.change();
        for response in site.get_each_way("/", member) {
            assert_eq!(
                (version(&response), &*response.field("set-cookie")),
                (1, "seen=9")
            );
            assert_eq!(site.pages.last().field("cookie"), "seen=2; session_a=ann");
        }
        for response in site.get_each_way("/", "Cookie: seen=3") {
            assert!(version(&response) == 0 && !response.has("set-cookie"));
        }
        assert_eq!(site.pages.origin.count(), 5);
    }
}

#[test]
fn cookies_are_stripped_from_a_get_or_a_head_alone() {
    for site in Site::each(BLOG) {
        site.pages.set(
            "/login",
            200,
            "Set-Cookie: session_a=ann\nCache-Control: private",
        );
        for (method, is_kept) in [
            ("GET", false),
            ("HEAD", false),
            ("POST", true),
            ("PUT", true),
        ] {
            let response = site
                .cache
                .client()
                .ask(&format!("{method} /login"), "Cookie: a=1")
                .head();
            let kept = [site.pages.last().has("cookie"), response.has("set-cookie")];
            assert_eq!(kept, [is_kept; 2], "{method}");
        }
    }
}

#[test]
fn a_bypassed_request_goes_as_it_came_and_no_other_setting_applies() {
    let rules = "rule = [
        { lifetime = '1h', ignore_query = true, follow_redirects = ['ORIGIN'] },
        { request_headers.Added = 'a', response_headers.Added = 'a' },
        { path = '/raw/*', bypass = true },
    ]";
    for site in Site::each(rules) {
        site.pages.set("/raw/a", 200, FRESH);
        assert!(!site.keeps("/raw/a", ""));
        let response = site.get("/raw/a?q", "Range: bytes=3-4\nIf-None-Match: \"x\"");
        let request = site.pages.last();
        let seen = ["range", "if-none-match", "added"].map(|name| request.field(name));
        assert_eq!(seen, ["bytes=3-4", "\"x\"", ""]);
        assert_eq!((request.word(1), response.body.len()), ("/raw/a?q", 2));
        assert!(!response.has("added"));
        site.pages.set("/raw/moved", 302, "Location: /raw/a");
        assert_eq!(site.get("/raw/moved", "").status(), 302);
        assert_eq!(site.cache.metric("store_entries"), 0);
    }
}

#[test]
fn a_bypassed_post_invalidates_the_key_that_visitors_use() {
    let rules = "rule = [
        { lifetime = '1h', ignore_query = ['t'], key_host = 'k.test' },
        { cookie = 'session', bypass = true },
    ]";
    for site in Site::each(rules) {
        assert!(site.keeps("/post?t=1", ""));
        site.ask("POST /post?t=2", "Host: b.test\nCookie: session=1");
        assert!(site.fetches("/post?t=1", ""));
    }
}
