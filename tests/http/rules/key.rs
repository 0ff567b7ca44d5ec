//! `ignore_query` and `key_host`.

use super::site::{Pages, Shape, Site, version};
use crate::support::{Cache, FRESH, Origin, pattern};

const RULES: &str = "purge_from = ['127.0.0.1']
rule = [
    { lifetime = '1h', ignore_query = ['token', 'utm_*'] },
    { path = '/whole/*', ignore_query = true },
    { host = '*.files.test', key_host = 'files.test' },
    { path = '/named', status = 404, lifetime = '1h' },
]";
const MIRRORS: [&str; 2] = ["Host: eu.files.test", "Host: us.files.test:8080"];

#[test]
fn ignored_parameters_are_no_part_of_the_key_but_the_origin_and_the_log_get_them() {
    for site in Site::each(RULES) {
        for (first, second, is_shared) in [
            ("/a?token=1", "/a?token=2", true),
            ("/b?token=1&utm_x=1", "/b", true),
            ("/c?x=1&token&y=2", "/c?utm_=&x=1&y=2", true),
            ("/d?x=1&token=1", "/d?x=2&token=1", false),
            ("/e?x=1&y=2", "/e?y=2&x=1", false),
            ("/f?tokens=1", "/f?tokens=2", false),
            ("/g?x=token", "/g", false),
            ("/h?token=1;x=1", "/h", false),
            ("/i?Token=1", "/i", false),
            ("/whole/a?x=1;y=2&z", "/whole/a?q", true),
        ] {
            site.get(first, "");
            assert_eq!(site.pages.last().word(1), first);
            assert_eq!(site.fetches(second, ""), !is_shared, "{first} {second}");
            assert!(site.keeps(second, ""));
        }
        assert!(
            site.logged("/a?token=2")
                .contains("http://a.test/a?token=2 ")
        );
    }
}

#[test]
fn hosts_under_one_key_host_share_variants_and_slices() {
    for site in Site::each(RULES) {
        site.pages.set("/a", 200, "Vary: Accept-Language");
        for language in ["de", "fr"] {
            let [first, second] =
                MIRRORS.map(|host| format!("{host}\nAccept-Language: {language}"));
            assert!(site.fetches("/a?token=1", &first));
            assert_eq!(site.pages.last().field("host"), "eu.files.test");
            for response in site.get_each_way("/a?token=2", &second) {
                assert!(response.is_hit() && response.field("made-for") == language);
            }
        }
        assert!(site.fetches("/a", "Accept-Language: de"));
        let part = site.get(
            "/a.big?token=1",
            &format!("{}\nRange: bytes=0-9", MIRRORS[0]),
        );
        assert!(part.body == pattern(0, 0..10));
        assert_eq!(version(&site.get("/a.big?token=2", MIRRORS[1])), 0);
        // The first token may have run out by now.
        let rest = site.pages.last();
        assert!(
            rest.word(1) == "/a.big?token=2" && rest.has("range"),
            "{}",
            rest.head
        );
        assert!(!site.fetches("/a.big", "Host: files.test"));
        site.logged("http://us.files.test:8080/a?token=2");
    }
}

#[test]
fn an_answer_about_a_token_is_not_stored_and_removes_nothing() {
    for site in Site::each(RULES) {
        for status in [301, 404, 410] {
            let (path, bad) = (format!("/{status}"), format!("/{status}?token=bad"));
            site.pages.set(&bad, status, FRESH);
            assert_eq!(site.get(&bad, "").status(), status);
            assert_eq!(site.get(&format!("{path}?token=good"), "").status(), 200);
            assert_eq!(site.get(&bad, "").status(), 200);
            site.get(&bad, "Cache-Control: no-cache");
            assert_eq!(site.pages.last().word(1), bad);
            assert!(status == 301 || !site.fetches(&path, ""), "{status}");
        }
        for target in ["/named?token=1", "/tokenless"] {
            site.pages.set(target, 404, FRESH);
            assert!(site.keeps(target, ""), "{target}");
        }
    }
}

#[test]
fn under_key_host_a_redirect_that_names_a_host_is_not_stored() {
    let rules = RULES.replacen("rule = [", "rule = [{ status = 301, lifetime = '1m' },", 1);
    for site in Site::each(&rules) {
        for (path, location, is_kept) in [
            ("/a", "http://eu.files.test/x", false),
            ("/b", "//eu.files.test/x", false),
            ("/c", "/x", true),
            ("/d", "/x?token=1", false),
        ] {
            site.pages
                .set(path, 301, &format!("{FRESH}\nLocation: {location}"));
            assert_eq!(site.keeps(path, MIRRORS[0]), is_kept, "{location}");
            assert!(site.keeps(path, ""));
        }
    }
}

#[test]
fn one_hosts_error_is_not_that_of_all_that_share_its_key() {
    for site in Site::each(RULES) {
        site.pages.set("/a", 200, FRESH);
        assert!(site.keeps("/a", MIRRORS[0]));
        site.pages.set("/a", 404, FRESH);
        let reload = format!("{}\nCache-Control: no-cache", MIRRORS[1]);
        assert_eq!(site.get("/a", &reload).status(), 404);
        assert_eq!(site.get("/a", MIRRORS[0]).status(), 200);
    }
}

#[test]
fn a_host_with_a_final_dot_has_the_origin_of_its_rules() {
    let own = Pages::new();
    let http = format!(
        "rule = [{{ host = 'a.test', request_headers.X-Secret = 's' }}]\n\
         [[origin]]\nhost = 'a.test'\nprefix = '/'\nurl = '{}'",
        own.origin.url()
    );
    let site = Site::start(Shape::OneBox, &http);
    assert!(!site.fetches("/", "Host: a.test."));
    assert!(own.last().has("x-secret"));
}

#[test]
fn purges_and_unsafe_requests_follow_the_key() {
    const PREFIX: &str = "http://us.files.test/";
    const URL: &str = "http://us.files.test/a?token=2";
    for site in Site::each(RULES) {
        let removals: [&dyn Fn(); 6] = [
            &|| _ = site.cache.command(&["purge", URL]),
            &|| _ = site.cache.command(&["purge", "--prefix", PREFIX]),
            &|| site.cache.purge_at(0, URL),
            &|| _ = site.ask("PURGE /a?token=2", MIRRORS[1]),
            &|| _ = site.ask("DELETE /a?token=2", MIRRORS[1]),
            &|| _ = site.ask("POST /form", MIRRORS[1]),
        ];
        site.pages.set("/form", 303, "Location: /a?token=3");
        for (number, remove) in removals.iter().enumerate() {
            assert!(site.keeps("/a?token=1", MIRRORS[0]));
            remove();
            assert!(site.fetches("/a?token=1", MIRRORS[0]), "{number}");
        }
    }
}

#[test]
fn steering_pins_which_and_demand_follow_the_key() {
    let origin = Origin::echo();
    let pinned = "weight = 1e-6\npins = ['http://files.test/a', 'http://eu.files.test/b?token=0']";
    let cache = Cache::cluster(
        &origin.url(),
        &format!("[http]\n{RULES}"),
        &["", "", pinned],
    );
    for (path, number) in ["/a", "/b"]
        .into_iter()
        .flat_map(|path| (0..6).map(move |number| (path, number)))
    {
        let (target, host) = (
            format!("{path}?token={number}"),
            format!("m{number}.files.test"),
        );
        let mut client = cache.client_of(number % 3);
        let response = client
            .ask(&format!("GET {target}"), &format!("Host: {host}"))
            .response();
        assert!(
            response.field("cache-status").starts_with("hashroute-n2"),
            "{target}"
        );
        let said = cache.command(&["which", &format!("http://{host}{target}")]);
        assert!(
            said.lines().next().unwrap().ends_with("n2 (pinned)"),
            "{said}"
        );
    }
    for number in 0..9 {
        cache.get_at(number % 3, &format!("/c?token={number}"));
    }
    assert_eq!(origin.count(), 3);
    // Each thread adds its requests to the demand a few times a second.
    testkit::wait_until("the demand to be counted", || {
        let listed = testkit::Admin(cache.nodes[0].admin).get("/v1/demand");
        listed.contains("files.test/a")
    });
    let demand = cache.command(&["demand"]);
    assert!(
        demand.contains("http://files.test/a,") && !demand.contains("token"),
        "{demand}"
    );
}

#[test]
fn after_a_change_of_the_key_no_request_gets_what_another_key_stored() {
    let site = Site::start(Shape::Copies, RULES);
    assert!(site.keeps("/a?x=1", ""));
    site.cache.reload("'token'", "'x'");
    assert_eq!(
        ["/a?x=1", "/a?x=2"].map(|target| site.fetches(target, "")),
        [true, false]
    );
    assert_eq!(
        ["/a?token=1", "/a?token=2"].map(|target| site.fetches(target, "")),
        [true; 2]
    );
}
