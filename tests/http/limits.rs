//! Bounds and timeouts.

use std::io::{Read, Write};
use std::time::Duration;

use testkit::wait_until;

use crate::support::{Cache, FRESH, Gate, Origin, reply, send_file};

#[test]
fn a_bad_request_is_refused_and_counted() {
    let origin = Origin::echo();
    let cache = Cache::before(&origin);
    let get = |target: &str, fields: &str| format!("GET {target} HTTP/1.1\r\n{fields}\r\n");
    let host = "Host: a.test\r\n";
    let cases = [
        (get("/", ""), 400),
        (get("/", &host.repeat(2)), 400),
        (get("/", "Host: a.test/b\r\n"), 400),
        (get("/%zz", host), 400),
        (get("/", &format!("{host}Bad Name: 1\r\n")), 400),
        (
            get(
                "/",
                &format!("{host}Content-Length: 1\r\nContent-Length: 2\r\n"),
            ),
            400,
        ),
        (get(&"/a".repeat(5000), host), 414),
        (
            get("/", &format!("{host}Big: {}\r\n", "x".repeat(40_000))),
            431,
        ),
        (
            get("/", &format!("{host}{}", "Many: 1\r\n".repeat(200))),
            431,
        ),
    ];
    for (request, status) in &cases {
        assert_eq!(
            cache.client().send(request).response().status(),
            *status,
            "{request:.60}"
        );
    }
    wait_until("the count", || {
        cache.count("dropped_malformed") == cases.len() as u64
    });
    assert_eq!(origin.count(), 0);
}

#[test]
fn mangled_requests_never_bring_the_cache_down() {
    let origin = Origin::start(|request, out| {
        reply(out, 200, &format!("{FRESH}\nVary: A"), request.word(0))
    });
    let cache = Cache::before(&origin);
    let seed = b"GET /a/../%41?b HTTP/1.1\r\nHost: a.test:80\r\nRange: bytes=1-2,-1\r\nA: \"b\", c\r\n\
                 Forwarded: for=\"x\"\r\nCache-Control: max-stale=9\r\nIf-None-Match: W/\"1\"\r\n\r\n";
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..600 {
        let mut request = seed.to_vec();
        for _ in 0..random.usize(1..4) {
            let at = random.usize(..request.len() - 4);
            let piece = random.choice([
                &b""[..],
                b"\"",
                b"%",
                b",",
                b"\xff",
                b"-",
                b"\t",
                b"99999999999999999999",
            ]);
            request.splice(at..at + random.usize(..3), piece.unwrap().iter().copied());
        }
        let mut client = cache.client();
        client
            .send(&request)
            .0
            .get_ref()
            .shutdown(std::net::Shutdown::Write)
            .unwrap();
        assert!(client.gets_closed());
    }
    assert_eq!(cache.get("/z", "").text(), "GET");
    assert!(!cache.nodes[0].daemon.log().contains("panicked"));
}

#[test]
fn a_flood_of_idle_connections_stays_in_bounds_while_hits_are_served() {
    const MOST: u64 = 100;
    let origin = Origin::echo();
    let settings = format!("[http]\nmax_connections = {MOST}\nheader_timeout = '1m'");
    let cache = Cache::cluster(&origin.url(), &settings, &[""]);
    cache.get("/a", "");
    let descriptors = || {
        std::fs::read_dir(format!("/proc/{}/fd", cache.nodes[0].daemon.id()))
            .unwrap()
            .count() as u64
    };
    let (before, mut flood) = (descriptors(), Vec::new());
    for count in 0..5 * MOST {
        let mut idler = cache.client();
        idler.send(["", "GET /a HTTP/1.1\r\nHo"][count as usize % 2]);
        flood.push(idler);
        if count % 20 == 0 {
            assert!(cache.get("/a", "").is_hit());
            assert!(cache.metric("http_connections") <= MOST + 64);
        }
    }
    wait_until("the bound to hold", || descriptors() <= before + MOST + 4);
    assert!(cache.count("dropped_displaced") >= 4 * MOST - 64);
    assert!(flood[0].gets_closed());
}

#[test]
fn only_so_many_long_bodies_are_taken_in_at_once() {
    let origin = Origin::start(|request, out| send_file(request, out, 1, 30 << 20));
    let cache = Cache::cluster(
        &origin.url(),
        "[http]\nmax_connections = 32",
        &["threads = 1"],
    );
    let mut clients = [0, 1, 2].map(|number| (number, cache.client()));
    let is_stored = clients.each_mut().map(|(number, client)| {
        let head = client.ask(&format!("GET /{number}"), "").head();
        head.status() == 200 && head.field("cache-status").contains("stored")
    });
    assert_eq!(
        (is_stored, cache.count("unstored")),
        ([true, true, false], 1)
    );
}

#[test]
fn slow_clients_are_cut_off() {
    let origin = Origin::start(|request, out| {
        send_file(request, out, 1, request.word(1)[1..].parse().unwrap())
    });
    let cache = Cache::cluster(
        &origin.url(),
        "[http]\nheader_timeout = '1s'\nclient_timeout = '2s'",
        &[""],
    );
    let [mut idle, mut deaf, mut silent, mut dripping] = [(); 4].map(|()| cache.client());
    assert_eq!(idle.ask("GET /1", "").response().status(), 200);
    deaf.ask("GET /1000000000", "");
    dripping.send("GET /1 HTTP/1.1\r\nSlow: ");
    wait_until("the dripping to be ended", || {
        dripping.0.get_mut().write(b"x").is_err()
    });
    wait_until("all to time out", || cache.count("dropped_timed_out") == 4);
    assert!(silent.gets_closed() && idle.gets_closed() && deaf.gets_closed());
    assert!(cache.metric("from_origins") < 64 << 20);
}

#[test]
fn a_slow_origin_is_given_up_but_not_while_it_still_sends() {
    let origin = Origin::start(|request, out| {
        if request.word(1) != "/silent" {
            write!(
                out,
                "HTTP/1.1 200 OK\r\n{FRESH}\r\nContent-Length: 30\r\n\r\nx"
            )?;
        }
        if request.word(1) != "/trickle" {
            return out.read(&mut [0]).map(drop);
        }
        (1..30).try_for_each(|_| {
            std::thread::sleep(Duration::from_millis(100));
            out.write_all(b"x")
        })
    });
    let cache = Cache::cluster(&origin.url(), "[http]\norigin_timeout = '2s'", &[""]);
    let [mut silent, mut stalled, mut trickle] = ["silent", "stalled", "trickle"].map(|path| {
        let mut client = cache.client();
        client.ask(&format!("GET /{path}"), "");
        client
    });
    assert_eq!(silent.response().status(), 504);
    assert!(!stalled.response().is_whole);
    assert!(trickle.response().is_whole);
}

#[test]
fn a_stopping_cache_finishes_what_it_has_begun() {
    let gate = Gate::default();
    let held = gate.clone();
    let origin = Origin::start(move |_, out| {
        held.wait();
        reply(out, 200, FRESH, "done")
    });
    let mut cache = Cache::before(&origin);
    let mut client = cache.client();
    client.ask("GET /a", "");
    wait_until("the fetch", || origin.count() == 1);
    cache.nodes[0].daemon.signal(testkit::Signal::SIGTERM);
    wait_until("the port to close", || {
        std::net::TcpStream::connect(cache.nodes[0].http).is_err()
    });
    gate.open();
    assert_eq!(client.response().text(), "done");
    assert!(cache.nodes[0].daemon.wait().success());
}
