//! What is copied and what is not.

use std::io::Read;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use testkit::{Signal, wait_until};

use super::{MAX_REQUESTS_TO_HEAT, PIN, cluster, fetches, heat, is_own_hit};
use crate::support::{Cache, FRESH, Http2Client, Origin, pattern, reply, send_file};

#[test]
fn a_copy_answers_each_variant_and_each_kind_of_request() {
    let origin = Origin::start(|request, out| {
        let fields = format!("{FRESH}\nVary: Accept-Language\nETag: \"1\"");
        reply(out, 200, &fields, request.field("accept-language"))
    });
    let cache = cluster(&origin, 2, "");
    for language in ["de", "fr"] {
        heat(&cache, &format!("Accept-Language: {language}"));
    }
    let mut client = cache.client_of(1);
    for (fields, status, body) in [
        ("Accept-Language: de", 200, "de"),
        ("Accept-Language: fr\nRange: bytes=1-", 206, "r"),
        ("Accept-Language: fr\nIf-None-Match: \"1\"", 304, ""),
    ] {
        let response = client.ask("GET /hot", fields).response();
        assert_eq!((response.status(), response.text()), (status, body));
    }
    let mut http2 = Http2Client::new(cache.nodes[1].http);
    let mut ask_by_http2 = || http2.ask("GET", "a.test", b"/hot", "Accept-Language: de", b"");
    wait_until("answers from the copy", || {
        is_own_hit(&client.ask("HEAD /hot", "Accept-Language: fr").head())
            && is_own_hit(&ask_by_http2())
    });
    assert_eq!(ask_by_http2().text(), "de");
    assert_eq!((origin.count(), cache.count("copied")), (2, 2));
}

#[test]
fn what_is_for_one_user_is_not_copied_even_of_a_hot_url() {
    let origin = Origin::start(|request, out| match &*request.field("cookie") {
        "" => reply(out, 200, &format!("{FRESH}\nVary: Cookie"), "public"),
        user => reply(out, 200, "Cache-Control: private\nVary: Cookie", user),
    });
    let cache = cluster(&origin, 3, "");
    heat(&cache, "");
    for turn in 0..60 {
        let user = format!("user={}", turn % 4);
        let mut client = cache.client_of(turn % 3);
        let response = client
            .ask("GET /hot", &format!("Cookie: {user}"))
            .response();
        assert_eq!(response.text(), user);
    }
    assert_eq!((origin.count(), cache.count("copied")), (61, 2));
}

#[test]
fn requests_for_a_hot_url_that_cannot_be_stored_do_not_wait_for_each_other() {
    static ARRIVED: AtomicUsize = AtomicUsize::new(0);
    let origin = Origin::start(|request, out| {
        if request.has("referer") {
            ARRIVED.fetch_add(1, SeqCst);
            wait_until("all to arrive", || ARRIVED.load(SeqCst) == 8);
        }
        let is_first = !request.has("user-agent");
        reply(
            out,
            200,
            if is_first {
                FRESH
            } else {
                "Cache-Control: no-store"
            },
            "",
        )
    });
    let cache = cluster(&origin, 2, "");
    heat(&cache, "");
    cache.purge_at(0, super::URL);
    cache
        .client_of(1)
        .ask("GET /hot", "User-Agent: a")
        .response();
    let mut clients = [1; 8].map(|node| cache.client_of(node));
    for client in &mut clients {
        client.ask("GET /hot", "User-Agent: a\nReferer: /");
    }
    assert!(clients.iter_mut().all(|one| one.response().status() == 200));
    assert_eq!((origin.count(), cache.metric("store_entries")), (10, 0));
}

#[test]
fn a_node_whose_store_is_too_small_goes_on_relaying() {
    let origin = Origin::start(|request, out| send_file(request, out, 1, 3 << 20));
    let cache = Cache::cluster(&origin.url(), "", &[PIN, "", "capacity = '4MiB'"]);
    let expected = pattern(1, 0..3 << 20);
    for turn in 0..MAX_REQUESTS_TO_HEAT / 4 {
        assert!(cache.get_at(1 + turn % 2, "/hot").body == expected);
    }
    let entries = testkit::Admin(cache.nodes[2].admin).metric("store_entries");
    assert_eq!(
        (fetches(&origin), cache.count("copied"), entries),
        (1, 1, 0)
    );
}

#[test]
fn a_download_goes_on_from_the_home_when_the_node_before_it_dies() {
    const LEN: u64 = 40 << 20;
    let origin = Origin::start(|request, out| send_file(request, out, 1, LEN));
    let mut cache = cluster(&origin, 3, "capacity = '96MiB'");
    for node in [0, 1] {
        cache.get_at(node, "/hot");
    }
    let (mut client, mut body) = (cache.client_of(2), vec![0; LEN as usize]);
    let status = client.ask("GET /hot", "").head().field("cache-status");
    assert!(status.starts_with("hashroute-n1; "), "{status}");
    cache.end_node(1, Signal::SIGKILL);
    client.0.read_exact(&mut body).unwrap();
    assert!(body == pattern(1, 0..LEN));
    assert_eq!(fetches(&origin), 1);
}
