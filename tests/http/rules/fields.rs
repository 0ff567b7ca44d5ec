//! `request_headers` and `response_headers`.

use super::site::{Shape, Site};
use crate::support::FRESH;

#[test]
fn rules_set_and_remove_a_requests_fields_one_by_one() {
    let rules = "rule = [
        { request_headers = { X-Site = 'a', X-Kept = 'kept', Referer = false, X-Gone = '' } },
        { path = '/b', request_headers = { x-site = 'b', Host = 'inner.test' } },
    ]";
    for site in Site::each(rules) {
        for (start, expected) in [
            ("GET /a", ["a", "kept", "a.test"]),
            ("POST /a", ["a", "kept", "a.test"]),
            ("GET /b", ["b", "kept", "inner.test"]),
        ] {
            site.ask(start, "X-Site: mine\nx-site: too\nReferer: /r\nX-Gone: 1");
            let request = site.pages.last();
            assert_eq!(
                ["x-site", "x-kept", "host"].map(|name| request.field(name)),
                expected
            );
            let head = request.head.to_lowercase();
            assert!(
                !head.contains("referer") && !head.contains("x-gone"),
                "{head}"
            );
        }
    }
}

#[test]
fn vary_sees_fields_as_the_rules_leave_them() {
    let rules = "rule = [
        { path = '/set', request_headers.Accept-Language = 'en' },
        { path = '/removed', request_headers.Accept-Language = false },
    ]";
    for site in Site::each(rules) {
        for (path, language) in [("/set", "en"), ("/removed", "")] {
            site.pages
                .set(path, 200, &format!("{FRESH}\nVary: Accept-Language"));
            site.get(path, "Accept-Language: de");
            for response in site.get_each_way(path, "Accept-Language: fr") {
                assert!(
                    response.is_hit() && response.field("made-for") == language,
                    "{path}"
                );
            }
        }
    }
}

#[test]
fn credentials_that_a_rule_sets_do_not_make_a_response_private() {
    let rules = "default_lifetime = '1h'
    rule = [
        { path = '/authorization', request_headers.Authorization = 'Bearer own' },
        { path = '/cookie', request_headers.Cookie = 'Bearer own' },
    ]";
    for site in Site::each(rules) {
        for name in ["authorization", "cookie"] {
            assert!(
                site.keeps(&format!("/{name}"), &format!("{name}: a=1")),
                "{name}"
            );
            assert_eq!(site.pages.last().field(name), "Bearer own");
        }
        // The other of the two is still the client's.
        site.get("/cookie?a", "Authorization: Bearer ann");
        site.get("/authorization?a", "Cookie: user=ann");
        assert!(site.fetches("/cookie?a", "") && site.fetches("/authorization?a", ""));
    }
}

#[test]
fn a_responses_fields_change_as_it_leaves_and_have_no_say_in_what_is_stored() {
    let rules = "rule = [
        { response_headers = { Server = false, X-Frame = 'deny', Cache-Control = 'no-store' } },
        { path = '/private', response_headers.Cache-Control = 'max-age=600' },
    ]";
    for site in Site::each(rules) {
        let own = "Server: s\nX-Frame: a\nX-Frame: b\nCache-Control:";
        for (path, status, stated, sent) in [
            ("/a", 200, "max-age=600", "no-store"),
            ("/a.big", 200, "max-age=600", "no-store"),
            ("/private", 200, "private", "max-age=600"),
            ("/error", 503, "private", "private"),
        ] {
            site.pages.set(path, status, &format!("{own} {stated}"));
            // Enough hits for a long body to be sent from a file.
            let mut responses: Vec<_> = (0..3).flat_map(|_| site.get_each_way(path, "")).collect();
            responses.push(site.get(path, "If-None-Match: \"0\""));
            responses.push(site.cache.client().ask(&format!("HEAD {path}"), "").head());
            for response in responses {
                let fields =
                    ["server", "x-frame", "cache-control"].map(|name| response.field(name));
                assert_eq!(fields, ["", "deny", sent], "{path}: {}", response.head);
            }
            assert_eq!(site.keeps(path, ""), stated != "private");
        }
        assert_eq!(site.ask("POST /form", "").field("x-frame"), "deny");
        site.cache.reload("Server = false, X-Frame = 'deny', ", "");
        for response in site.get_each_way("/a", "") {
            assert!(response.is_hit() && response.has("server"));
            assert_eq!(response.field("x-frame"), "a, b");
        }
    }
}

#[test]
fn the_caches_own_errors_get_the_fields_too() {
    let site = Site::start(
        Shape::OneBox,
        "rule = [{ response_headers.X-Frame = 'deny' }]",
    );
    site.pages.set("/broken", 200, "no field");
    for (path, fields, status) in [
        ("/broken", "", 502),
        ("/a", "Cache-Control: only-if-cached", 504),
    ] {
        let response = site.get(path, fields);
        assert_eq!(
            (response.status(), &*response.field("x-frame")),
            (status, "deny")
        );
    }
}

#[test]
fn an_error_keeps_its_own_lifetime() {
    let rule = "rule = [{ response_headers = { Cache-Control = 'max-age=999', X-Site = 'a' } }]";
    let site = Site::start(Shape::OneBox, rule);
    for (path, status, control) in [("/here", 200, "max-age=999"), ("/gone", 404, "max-age=60")] {
        site.pages.set(path, status, "Cache-Control: max-age=60");
        site.get(path, "");
        for response in site.get_each_way(path, "") {
            assert_eq!(
                [response.field("cache-control"), response.field("x-site")],
                [control, "a"]
            );
        }
    }
}

#[test]
fn a_field_that_a_rule_sets_leaves_a_request_anonymous() {
    let site = Site::start(Shape::OneBox, "rule = [{ request_headers.X-Site = 'a' }]");
    site.pages.set("/a", 200, "Cache-Control: max-age=0");
    site.get("/a", "");
    // A private page removes the stale copy only if anyone would get it.
    site.pages.set("/a", 200, "Cache-Control: private");
    site.pages.change();
    site.get("/a", "");
    site.get("/a", "");
    assert!(!site.pages.last().has("if-none-match"));
}
