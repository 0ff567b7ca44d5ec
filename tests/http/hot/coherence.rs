//! No copy outlasts what its home would serve.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use testkit::{Signal, wait_until};

use super::{URL, cluster, fetches, heat, is_own_hit};
use crate::support::{Cache, FRESH, Origin, pattern, reply, send_file_with};

/// Long enough to go along a chain.
const LEN: u64 = 300_000;

/// Serves `/hot` in the present version, or as gone in version 0.
struct Site {
    origin: Origin,
    version: Arc<AtomicU64>,
}

impl Site {
    fn new(fields: &'static str) -> Self {
        let version = Arc::new(AtomicU64::new(1));
        let own = version.clone();
        let origin = Origin::start(move |request, out| {
            let version = own.load(SeqCst);
            let tag = format!("\"{version}\"");
            let fields = format!("{fields}\nSurrogate-Key: news\nETag: {tag}");
            match request.word(0) {
                "PUT" => reply(out, 200, "", ""),
                _ if version == 0 => reply(out, 410, "", ""),
                _ if request.field("if-none-match") == tag => reply(out, 304, &fields, ""),
                _ => send_file_with(request, out, &fields, version, LEN),
            }
        });
        Self { origin, version }
    }

    fn change(&self) {
        self.version.fetch_add(1, SeqCst);
    }

    fn is_current_at(&self, cache: &Cache, node: usize) -> bool {
        cache.get_at(node, "/hot").body == pattern(self.version.load(SeqCst), 0..LEN)
    }
}

#[test]
fn every_kind_of_invalidation_reaches_the_copies() {
    let site = Site::new(FRESH);
    let cache = cluster(&site.origin, 4, "");
    let ask = |start, fields| _ = cache.client_of(2).ask(start, fields).response();
    let purge = |words: &[&str]| _ = cache.command(&[&["purge"], words].concat());
    let kinds: [(&str, &dyn Fn()); 8] = [
        ("URL", &|| purge(&[URL])),
        ("prefix", &|| purge(&["--prefix", "http://a.test/h"])),
        ("tag", &|| purge(&["--tag", "news"])),
        ("soft", &|| purge(&["--soft", URL])),
        ("soft tag", &|| purge(&["--soft", "--tag", "news"])),
        ("PUT", &|| ask("PUT /hot", "Content-Length: 0")),
        ("reload", &|| ask("GET /hot", "Cache-Control: no-cache")),
        ("reload at home", &|| {
            cache.get("/hot", "Cache-Control: max-age=0");
        }),
    ];
    for ((kind, invalidate), earlier) in kinds.into_iter().zip(1..) {
        heat(&cache, "");
        site.change();
        invalidate();
        for node in (0..4).rev() {
            assert!(site.is_current_at(&cache, node), "{kind} at n{node}");
        }
        assert_eq!(fetches(&site.origin), earlier + 1, "{kind}");
    }
    heat(&cache, "");
    site.version.store(0, SeqCst);
    ask("GET /hot", "Cache-Control: no-cache");
    assert!((0..4).all(|node| cache.get_at(node, "/hot").status() == 410));
}

#[test]
fn a_copy_keeps_its_age_and_is_revalidated_through_the_home() {
    let site = Site::new("Cache-Control: max-age=1000\nAge: 997");
    let cache = cluster(&site.origin, 3, "");
    heat(&cache, "");
    wait_until("a revalidation", || {
        for node in [2, 1] {
            let response = cache.get_at(node, "/hot");
            let age: u64 = response.field("age").parse().unwrap();
            // A hit may turn 1000 while it is laid out, and a fetch adds however long it took.
            assert!(
                age >= 997 && (age <= 1000 || !is_own_hit(&response)),
                "{age}"
            );
        }
        fetches(&site.origin) > 1
    });
    heat(&cache, "");
    let requests = site.origin.requests();
    assert!(requests[1..].iter().all(|one| one.has("if-none-match")));
    // The body was not sent again, and only the home has asked the origin.
    assert_eq!(cache.count("copied"), 2);
    let at_home =
        testkit::Admin(cache.nodes[0].admin).metric("http_events_total{event=\"origin_fetches\"}");
    assert_eq!(at_home, requests.len() as u64);
}

#[test]
fn a_copier_that_missed_a_purge_serves_and_lends_nothing_old() {
    let site = Site::new(FRESH);
    let mut cache = cluster(&site.origin, 3, "");
    heat(&cache, "");
    cache.nodes[1].daemon.signal(Signal::SIGSTOP);
    site.change();
    cache.purge_at(0, URL);
    let mut next_in_chain = cache.client_of(2);
    next_in_chain.ask("GET /hot", "");
    cache.nodes[1].daemon.signal(Signal::SIGCONT);
    assert!(next_in_chain.response().body == pattern(2, 0..LEN));
    assert!(site.is_current_at(&cache, 1));

    heat(&cache, "");
    cache.end_node(1, Signal::SIGTERM);
    site.change();
    cache.purge_at(0, URL);
    assert!(site.is_current_at(&cache, 2));
    cache.start_again(1);
    cache.wait_until_down(&[]);
    heat(&cache, "");
    assert!(site.is_current_at(&cache, 1));
    assert_eq!(fetches(&site.origin), 3);
}

#[test]
fn a_copy_follows_a_home_that_has_forgotten_it() {
    let site = Site::new(FRESH);
    let mut cache = cluster(&site.origin, 2, "");
    heat(&cache, "");
    cache.end_node(0, Signal::SIGTERM);
    cache.start_again(0);
    site.change();
    cache.get("/hot", "Cache-Control: no-cache");
    wait_until("the copy to give way", || site.is_current_at(&cache, 1));
}

#[test]
fn a_url_that_cools_is_relayed_again_and_its_leftover_is_never_served() {
    let site = Site::new(FRESH);
    let cache = cluster(&site.origin, 3, "");
    heat(&cache, "");
    let (other, mut client) = (cache.path_at(0), cache.client_of(2));
    wait_until("the URL to cool", || {
        for _ in 0..200 {
            client.ask(&format!("GET {other}"), "").response();
        }
        let status = cache.get_at(2, "/hot").field("cache-status");
        status.ends_with("hashroute-n2; fwd=bypass")
    });
    // Nothing has touched the older copy at `n1`, which now becomes the home.
    cache.command(&["drain", "n0"]);
    cache.command(&["drain", "n2"]);
    site.change();
    let response = cache.get_at(1, "/hot");
    assert!(!is_own_hit(&response) && response.body == pattern(2, 0..LEN));
}
