//! `follow_redirects`.

use tempfile::TempDir;
use testkit::free_address;

use super::site::{Pages, Shape, Site, version};
use crate::support::{Cache, FRESH, certify, has_program, pattern};

/// Another server than the origin, and a rule that follows redirects to both.
fn elsewhere() -> (Pages, String) {
    let other = Pages::at(([127, 0, 0, 2], 0).into());
    let rule = format!(
        "{{ follow_redirects = ['ORIGIN', '{}'] }}",
        other.origin.address
    );
    (other, rule)
}

fn location(pages: &Pages, target: &str) -> String {
    format!("Location: {}{target}", pages.origin.url())
}

#[test]
fn the_end_of_a_redirect_is_stored_as_the_first_url() {
    let (other, rule) = elsewhere();
    for site in Site::each(&format!("rule = [{rule}]")) {
        other.set("/file", 200, FRESH);
        for status in [301, 302, 303, 307, 308] {
            let (path, before) = (format!("/{status}"), other.origin.count());
            site.pages
                .set(&path, status, &location(&other, "/file?sig=1"));
            assert_eq!(version(&site.get(&path, "")), 0);
            assert!(site.keeps(&path, ""));
            assert_eq!(
                (other.origin.count(), other.last().word(1)),
                (before + 1, "/file?sig=1")
            );
            assert_eq!(site.ask(&format!("POST {path}"), "").status(), status);
            assert_eq!(
                site.cache
                    .client()
                    .ask(&format!("HEAD {path}"), "")
                    .head()
                    .status(),
                200
            );
        }
        site.pages.set("/choice", 300, &location(&other, "/file"));
        assert_eq!(site.get("/choice", "").status(), 300);

        other.set("/file.big", 200, FRESH);
        site.pages.set("/long", 302, &location(&other, "/file.big"));
        let part = site.get("/long", "Range: bytes=400000-400009");
        assert!(part.body == pattern(0, 400_000..400_010) && other.last().has("range"));
        assert_eq!(version(&site.get("/long", "")), 0);
        assert!(!site.fetches("/long", ""));
        assert_eq!(version(&site.get("/long", "Cache-Control: max-age=0")), 0);
        assert!(other.last().has("if-none-match"));
    }
}

#[test]
fn five_redirects_are_followed_and_a_sixth_is_an_error() {
    let site = Site::start(Shape::OneBox, "rule = [{ follow_redirects = ['ORIGIN'] }]");
    let absolute = location(&site.pages, "/d/4");
    let steps = [
        "Location: /d/1",
        "Location: 2",
        "Location: ../d/3#part",
        &absolute,
        "Location: 5",
        "Location: 6",
    ];
    for (number, step) in steps.into_iter().enumerate() {
        site.pages.set(&format!("/d/{number}"), 302, step);
    }
    assert_eq!(version(&site.get("/d/1", "")), 0);
    assert_eq!(
        (site.pages.origin.count(), site.pages.last().word(1)),
        (6, "/d/6")
    );
    assert_eq!(site.get("/d/0", "").status(), 502);
}

#[test]
fn a_redirect_to_a_place_that_is_not_listed_goes_to_the_client() {
    let port = free_address().port();
    let [named, listed, near, longer] =
        [1, 2, 3, 22].map(|host| Pages::at(([127, 0, 0, host], port).into()));
    let other_port = Pages::at(([127, 0, 0, 2], 0).into());
    let hosts = ["127.0.0.2", "ocalhost", "local", "*.host", "*.localhost"]
        .map(|host| format!("{host}:{port}"));
    let rules = format!(
        "rule = [{{ follow_redirects = {hosts:?} }},
        {{ path = '/portless', follow_redirects = ['127.0.0.2'] }},
        {{ path = '/undone', follow_redirects = [] }}]"
    );
    let site = Site::start(Shape::OneBox, &rules);
    let follow = |path, place: &str| {
        let place = place.replace("PORT", &port.to_string());
        site.pages.set(path, 302, &format!("Location: {place}"));
        let response = site.get(path, "");
        (response.status(), response.field("location") == place)
    };
    for (path, place) in [
        ("/a", "http://127.0.0.3:PORT/"),
        ("/a", "//127.0.0.3:PORT/"),
        ("/a", "http://127.0.0.22:PORT/"),
        ("/a", "http://localhost:PORT/"),
        ("/a", "http://127.0.0.2:PORT@127.0.0.3:PORT/"),
        ("/a", "http://127.0.0.3:PORT#@127.0.0.2:PORT/"),
        ("/a", "http://127.0.0.3:PORT?@127.0.0.2:PORT/"),
        ("/a", "http://127.0.0.3:PORT\\@127.0.0.2:PORT/"),
        ("/a", "ftp://127.0.0.2:PORT/"),
        ("/a", &other_port.origin.url()),
        ("/a", "/within-the-origin"),
        ("/portless", "http://127.0.0.2:PORT/"),
        ("/undone", "http://127.0.0.2:PORT/"),
    ] {
        assert_eq!(follow(path, place), (302, true), "{path} {place}");
    }
    // Nor may a listed server lead further.
    listed.set("/on", 307, &location(&near, "/"));
    assert_eq!(follow("/a", "http://127.0.0.2:PORT/on").0, 307);
    let counts = [listed, named, near, longer, other_port].map(|pages| pages.origin.count());
    assert_eq!(counts, [1, 0, 0, 0, 0]);
}

#[test]
fn a_redirect_is_followed_to_https_and_not_back() {
    if !has_program("openssl") {
        return;
    }
    let ((other, _), folder, https) = (elsewhere(), TempDir::new().unwrap(), free_address());
    let (inner, [chain, key]) = (Pages::new(), certify(folder.path(), "a.test"));
    let flags = [
        &format!("--https-listen={https}"),
        "--tls-chain",
        &chain,
        "--tls-key",
        &key,
    ];
    let _secure = Cache::serve(&inner.origin.url(), &flags);
    let hosts = [https, other.origin.address].map(|address| address.to_string());
    let rules = format!("origin_ca = '{chain}'\nrule = [{{ follow_redirects = {hosts:?} }}]");
    let site = Site::start(Shape::Relayed, &rules);
    inner.set("/down", 307, &location(&other, "/"));
    for (path, status) in [("/up", 200), ("/down", 307)] {
        site.pages
            .set(path, 302, &format!("Location: https://{https}{path}"));
        assert_eq!(site.get(path, "").status(), status);
    }
    assert_eq!(other.origin.count(), 0);
}

#[test]
fn another_server_learns_nothing_of_the_client_and_sets_no_cookie() {
    let (other, rule) = elsewhere();
    let asked = "Authorization: Basic YTpi\nCookie: a=1\nX-Api-Key: k\nReferer: /r\nAccept-Language: de\nUser-Agent: u";
    for site in Site::each(&format!(
        "rule = [{rule}, {{ request_headers.X-Secret = 's' }}]"
    )) {
        other.set("/", 200, "Set-Cookie: theirs=1");
        site.pages.set("/away", 302, &location(&other, "/"));
        let response = site.get("/away", asked);
        assert!(response.status() == 200 && !response.has("set-cookie"));
        let request = other.last();
        let lines = request
            .head
            .lines()
            .skip(1)
            .filter_map(|line| line.split_once(':'));
        let mut names: Vec<_> = lines.map(|field| field.0.to_lowercase()).collect();
        names.sort();
        names.dedup();
        assert_eq!(
            names,
            ["accept-language", "cdn-loop", "host", "user-agent", "via"]
        );
        assert_eq!(request.field("host"), other.origin.address.to_string());

        site.pages.set("/within", 302, "Location: /end");
        site.pages.set("/end", 200, "Set-Cookie: ours=1");
        assert_eq!(site.get("/within", asked).field("set-cookie"), "ours=1");
        assert!(
            ["authorization", "cookie", "x-secret"]
                .iter()
                .all(|name| site.pages.last().has(name))
        );
    }
}

#[test]
fn the_result_is_no_more_public_and_no_longer_fresh_than_the_redirect() {
    let (other, rule) = elsewhere();
    let rules = format!(
        "rule = [{rule}, {{ path = '/timed/*', lifetime = '1h' }}, {{ path = '/shared/*', share_private = true }}]"
    );
    other.set("/", 200, "Cache-Control: public, max-age=600");
    for site in Site::each(&rules) {
        let cases = [
            ("plain", "max-age=120", "", Some(2)),
            ("plain", "max-age=9000", "", Some(10)),
            ("plain", "private", "", None),
            ("plain", "no-store", "", None),
            ("plain", "no-cache", "", None),
            ("plain", "max-age=600", "Cookie: a=1", None),
            ("plain", "max-age=600", "Authorization: Basic YTpi", None),
            ("plain", "public", "Cookie: a=1", Some(10)),
            ("timed", "no-store", "", Some(60)),
            ("timed", "max-age=120", "", Some(60)),
            ("timed", "private", "", None),
            ("timed", "no-store", "X-Api-Key: k", None),
            ("timed", "max-age=600", "Cookie: a=1", None),
            ("shared", "private", "", Some(10)),
            ("shared", "max-age=600", "Cookie: a=1", Some(10)),
        ];
        for (number, case @ (folder, control, asked, minutes)) in cases.into_iter().enumerate() {
            let path = format!("/{folder}/{number}");
            site.pages.set(
                &path,
                302,
                &format!("Cache-Control: {control}\n{}", location(&other, "/")),
            );
            assert_eq!(site.get(&path, asked).status(), 200);
            assert_eq!(site.minutes(&path), minutes, "{case:?}");
        }
    }
}

#[test]
fn the_result_has_the_redirects_vary_and_tags() {
    let (other, rule) = elsewhere();
    other.set("/", 200, &format!("{FRESH}\nSurrogate-Key: last"));
    for site in Site::each(&format!("rule = [{rule}]")) {
        let fields = format!(
            "Vary: X-Region\nCache-Tag: first\n{}",
            location(&other, "/")
        );
        site.pages.set("/a", 302, &fields);
        for tag in ["first", "last"] {
            assert!(site.keeps("/a", "X-Region: eu"));
            site.cache.command(&["purge", "--tag", tag]);
            assert!(site.fetches("/a", "X-Region: eu"), "{tag}");
        }
        assert!(site.fetches("/a", "X-Region: us"));
    }
}

#[test]
fn a_result_that_the_origin_must_confirm_is_never_served_stale() {
    let (other, rule) = elsewhere();
    let site = Site::start(Shape::Relayed, &format!("rule = [{rule}]"));
    other.set(
        "/",
        200,
        "Cache-Control: public, max-age=600, stale-while-revalidate=600",
    );
    let fields = format!("Cache-Control: public, no-cache\n{}", location(&other, "/"));
    site.pages.set("/paid", 302, &fields);
    assert_eq!(site.get("/paid", "Authorization: Basic YTpi").status(), 200);
    site.pages.set("/paid", 403, "");
    assert_eq!(site.get("/paid", "Cache-Control: max-stale").status(), 403);
}

#[test]
fn a_cookie_that_comes_with_a_redirect_reaches_its_client_alone() {
    let (other, rule) = elsewhere();
    let site = Site::start(
        Shape::Relayed,
        &format!("rule = [{rule}, {{ lifetime = '1h' }}]"),
    );
    for (place, status) in [
        ("Location: /home".to_owned(), 302),
        (location(&other, "/"), 200),
    ] {
        site.pages
            .set("/in", 302, &format!("Set-Cookie: s=1\n{place}"));
        let response = site.get("/in", "");
        assert_eq!(
            (response.status(), &*response.field("set-cookie")),
            (status, "s=1")
        );
        assert!(site.fetches("/in", ""));
    }
}

#[test]
fn a_304_at_the_end_of_a_redirect_keeps_the_stored_tags() {
    let (other, rule) = elsewhere();
    let site = Site::start(
        Shape::OneBox,
        &format!("rule = [{rule}, {{ lifetime = '1h' }}]"),
    );
    site.pages.set(
        "/a",
        302,
        &format!("xkey: first\n{}", location(&other, "/")),
    );
    other.set("/", 200, "xkey: last");
    site.get("/a", "");
    other.set("/", 200, "");
    assert!(site.fetches("/a", "Cache-Control: max-age=0"));
    site.cache.command(&["purge", "--tag", "last"]);
    assert!(site.fetches("/a", ""));
}

#[test]
fn a_dead_end_of_a_redirect_is_no_failure_of_the_origin() {
    let dead = free_address();
    let http = format!("stale_if_error = '1h'\nrule = [{{ follow_redirects = '{dead}' }}]");
    let site = Site::start(Shape::OneBox, &http);
    site.pages.set("/page", 200, "Cache-Control: max-age=0");
    site.pages
        .set("/away", 302, &format!("Location: http://{dead}/"));
    site.get("/page", "");
    assert_eq!(site.get("/away", "").status(), 502);
    let new = site.pages.change();
    assert_eq!(version(&site.get("/page", "")), new);
}
