//! Content that was replaced, purged or deleted never comes back.

mod absence;
mod document;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use testkit::{Signal, wait_until};

use self::document::{Document, HOME, LOCAL_COPIES, URL, put};
use crate::support::{Cache, Client, FRESH, Gate, Origin, reply};

/// Time for a node to reach a state that cannot be seen from outside. Too little makes a test
/// weaker, and never fails it.
const MOMENT: Duration = Duration::from_millis(300);

#[test]
fn busy_readers_do_not_bring_a_replaced_body_back_into_local_copies() {
    let document = Document::new();
    let cache = document.cached_by(LOCAL_COPIES, &[HOME, "", ""]);
    for _ in 0..50 {
        let is_over = AtomicBool::new(false);
        thread::scope(|scope| {
            for node in [1, 2] {
                let (mut client, is_over) = (cache.client_of(node), &is_over);
                client.ask("GET /doc", "").response();
                scope.spawn(move || {
                    for _ in (0..2000).take_while(|_| !is_over.load(SeqCst)) {
                        client.ask("GET /doc", "").response();
                    }
                });
            }
            put(&cache, 0, "/doc");
            is_over.store(true, SeqCst);
        });
        document.assert_current_everywhere(&cache);
    }
}

#[test]
fn a_request_that_waited_through_a_purge_does_not_revalidate_the_purged_body() {
    let (gate, is_mended) = (Gate::default(), Arc::new(AtomicBool::new(false)));
    let shared = (gate.clone(), is_mended.clone());
    let origin = Origin::start(move |request, out| {
        if request.has("slow") {
            shared.0.wait();
            return reply(out, 503, "", "");
        }
        if request.has("if-none-match") {
            return reply(out, 304, &format!("{FRESH}\nETag: \"1\""), "");
        }
        let body = if shared.1.load(SeqCst) { "good" } else { "bad" };
        reply(out, 200, "Cache-Control: max-age=2\nETag: \"1\"", body)
    });
    let cache = Cache::cluster(&origin.url(), "", &[""]);
    assert_eq!(cache.get("/doc", "").text(), "bad");
    thread::sleep(Duration::from_secs(2) + MOMENT);
    is_mended.store(true, SeqCst);
    let (mut first, mut second) = (cache.client(), cache.client());
    first.ask("GET /doc", "Slow: 1");
    wait_until("the revalidation", || origin.count() == 2);
    second.ask("GET /doc", "");
    thread::sleep(MOMENT);
    cache.command(&["purge", URL]);
    gate.open();
    first.response();
    second.response();
    assert_eq!(cache.get("/doc", "").text(), "good");
}

#[test]
fn a_purge_at_one_node_clears_them_all() {
    let document = Document::new();
    let cache = document.cached_by(LOCAL_COPIES, &[HOME, "", ""]);
    for node in 0..3 {
        document.mend();
        cache.purge_at(node, URL);
        document.assert_current_everywhere(&cache);
    }
    assert_eq!(document.requests_for_other().len(), 1);
}

#[test]
fn a_404_or_410_clears_every_local_copy() {
    for (status, node) in [(404, 1), (410, 0)] {
        let document = Document::new();
        let cache = document.cached_by(LOCAL_COPIES, &[HOME, "", ""]);
        document.delete(status);
        let mut client = cache.client_of(node);
        client.ask("GET /doc", "Cache-Control: no-cache");
        assert_eq!(client.response().status(), status);
        document.assert_current_everywhere(&cache);
    }
}

/// Sends `n0` a PUT, and gives its client once the origin holds it back.
fn begin_put(document: &Document, cache: &Cache) -> Client {
    let (mut client, before) = (cache.client(), document.origin.count());
    client
        .ask("PUT /doc", "Slow: 1\nContent-Length: 3")
        .send("new");
    wait_until("the PUT to arrive", || document.origin.count() > before);
    client
}

fn finish_put(document: &Document) {
    document.gate.open();
    wait_until("the PUT to be carried out", || document.version() == 1);
}

#[test]
fn a_put_invalidates_though_its_client_has_hung_up() {
    // With a close, and with a reset.
    for linger in [None, Some(Duration::ZERO)] {
        let document = Document::new();
        let cache = document.cached_by("", &["", HOME]);
        let client = begin_put(&document, &cache);
        socket2::SockRef::from(client.0.get_ref())
            .set_linger(linger)
            .unwrap();
        drop(client);
        thread::sleep(MOMENT);
        finish_put(&document);
        for node in [0, 1] {
            wait_until("the new body", || document.is_current_at(&cache, node));
        }
    }
}

#[test]
fn a_node_that_was_killed_during_a_put_invalidates_when_it_starts() {
    for keys in [["", HOME], [HOME, ""]] {
        let document = Document::new();
        let mut cache = document.cached_by("", &keys);
        let _client = begin_put(&document, &cache);
        cache.end_node(0, Signal::SIGKILL);
        finish_put(&document);
        cache.start_again(0);
        document.assert_current(&cache.get_at(0, "/doc"));
        cache.wait_until_down(&[]);
        wait_until("the new body", || document.is_current_at(&cache, 1));
    }
}

#[test]
fn an_unsafe_request_invalidates_though_its_body_breaks_off() {
    let origin = Origin::echo();
    let cache = Cache::before(&origin);
    cache.get("/a", "");
    assert!(cache.get("/a", "").is_hit());
    let mut client = cache.client();
    // The cache says this only when the origin has the head.
    client.ask("DELETE /a", "Content-Length: 1\nExpect: 100-continue");
    assert_eq!(client.head().status(), 100);
    drop(client);
    wait_until("the copy to go", || !cache.get("/a", "").is_hit());
}
