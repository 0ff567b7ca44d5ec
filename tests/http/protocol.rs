//! What goes over the wire, to origins and to clients.

use std::fs;
use std::io::{self, Read, Write};

use testkit::{free_address, wait_until};

use crate::support::{Cache, FRESH, Origin, hashroute, reply, run};

#[test]
fn each_hop_is_named_and_keeps_its_own_fields_to_itself() {
    let origin = Origin::start(|_, out| {
        reply(
            out,
            200,
            &format!("{FRESH}\nConnection: secret\nSecret: 1\nKeep-Alive: 5\nVia: 1.1 back"),
            "a",
        )
    });
    let cache = Cache::before(&origin);
    let own = "Connection: private\nPrivate: 1\nTE: gzip\nProxy-Authorization: x\nVia: 1.0 front\n\
               Forwarded: for=192.0.2.1\nX-Forwarded-Host: evil.test";
    let (miss, hit) = (cache.get("/a", own), cache.get("/a", ""));
    let request = &origin.requests()[0];
    assert!(
        !["private", "te", "proxy-authorization", "connection"]
            .iter()
            .any(|name| request.has(name))
    );
    assert_eq!(request.field("via"), "1.0 front, 1.1 hashroute-local");
    assert_eq!(
        request.field("forwarded"),
        "for=192.0.2.1, for=127.0.0.1;host=\"a.test\";proto=http"
    );
    assert_eq!(
        [request.field("host"), request.field("x-forwarded-host")],
        ["a.test"; 2]
    );
    for response in [&miss, &hit] {
        assert!(!response.has("secret") && !response.has("keep-alive") && response.has("date"));
        assert_eq!(response.field("via"), "1.1 back, 1.1 hashroute-local");
    }
    assert_eq!(
        miss.field("cache-status"),
        "hashroute-local; fwd=uri-miss; stored"
    );
    assert!(
        hit.field("cache-status")
            .starts_with("hashroute-local; hit; ttl=")
    );
}

#[test]
fn pipelined_requests_of_every_kind_are_answered_in_order() {
    let origin = Origin::start(|request, out| {
        reply(
            out,
            200,
            FRESH,
            [request.word(1).as_bytes(), &request.body].concat(),
        )
    });
    let cache = Cache::before(&origin);
    let get = |path: &str| format!("GET {path} HTTP/1.1\r\nHost: a.test\r\n\r\n");
    let smuggled = get("/smuggled");
    let post = format!(
        "POST /p HTTP/1.1\r\nHost: a.test\r\nContent-Length: {}\r\n\r\n{smuggled}",
        smuggled.len()
    );
    let chunked =
        "PUT /c HTTP/1.1\r\nHost: a.test\r\nTransfer-Encoding: chunked\r\n\r\n1\r\nx\r\n0\r\n\r\n";
    let all = [
        &get("/a"),
        &get("/a"),
        &get("/b"),
        &get("/a"),
        &post,
        chunked,
        &get("/b"),
    ]
    .concat();
    let mut random = fastrand::Rng::with_seed(1);
    for most in [all.len(), 40, 3] {
        let (mut client, mut left) = (cache.client(), all.as_bytes());
        client.0.get_ref().set_nodelay(true).unwrap();
        while !left.is_empty() {
            client.send(
                left.split_off(..random.usize(1..=most).min(left.len()))
                    .unwrap(),
            );
        }
        for body in [
            "/a",
            "/a",
            "/b",
            "/a",
            &format!("/p{smuggled}"),
            "/cx",
            "/b",
        ] {
            assert_eq!(client.response().text(), body);
        }
    }
    assert!(
        origin
            .requests()
            .iter()
            .all(|request| request.word(1) != "/smuggled")
    );
}

#[test]
fn a_connection_that_the_origin_closes_as_it_is_reused_fails_no_request() {
    thread_local!(static IS_USED: std::cell::Cell<bool> = const { std::cell::Cell::new(false) });
    let origin = Origin::start(|request, out| {
        if IS_USED.replace(true) {
            return Err(io::ErrorKind::Other.into());
        }
        reply(out, 200, "", &request.body)
    });
    let cache = Cache::before(&origin);
    let mut client = cache.client();
    for _ in 0..3 {
        assert_eq!(client.ask("GET /a", "").response().status(), 200);
    }
    for _ in 0..2 {
        std::thread::sleep(std::time::Duration::from_millis(1200));
        let response = client
            .ask("POST /a", "Content-Length: 4")
            .send("form")
            .response();
        assert_eq!(response.text(), "form");
    }
}

#[test]
fn an_upgrade_becomes_a_tunnel() {
    let origin = Origin::start(|request, out| {
        write!(
            out,
            "HTTP/1.1 101 Go\r\nConnection: upgrade\r\nUpgrade: {}\r\n\r\n",
            request.field("upgrade")
        )?;
        io::copy(&mut out.try_clone()?, out).and(Err(io::ErrorKind::Other.into()))
    });
    let cache = Cache::before(&origin);
    let mut client = cache.client();
    let switched = client
        .ask("GET /socket", "Connection: Upgrade\nUpgrade: websocket")
        .head();
    assert_eq!(
        (switched.status(), &*switched.field("upgrade")),
        (101, "websocket")
    );
    client
        .send("there and back")
        .0
        .get_ref()
        .shutdown(std::net::Shutdown::Write)
        .unwrap();
    let mut echo = String::new();
    client.0.read_to_string(&mut echo).unwrap();
    assert_eq!(echo, "there and back");
}

#[test]
fn a_url_goes_to_the_origin_of_its_host_and_longest_prefix_or_nowhere() {
    let (origin, bystander) = (Origin::echo(), Origin::echo());
    let table = |host: &str, prefix: &str, base: &str| {
        format!(
            "[[origin]]\nhost = '{host}'\nprefix = '{prefix}'\nurl = '{}/{base}'\n",
            origin.url()
        )
    };
    let dead = format!(
        "[[origin]]\nhost = 'a.test'\nprefix = '/'\nurl = 'http://{}'\n",
        free_address()
    );
    let tables = [
        dead,
        table("A.test", "/", "a"),
        table("a.test", "/img/", "img"),
        table("*.b.test", "/pub", "b"),
    ];
    let cache = Cache::from_file(&tables.concat(), &[""]);
    for (host, target, fetched) in [
        ("a.test:8080", "/x", Some("/a/x")),
        ("a.test", "/img/x", Some("/img/img/x")),
        ("a.test", "/imgs", Some("/a/imgs")),
        ("x.y.b.test", "/pub/x", Some("/b/pub/x")),
        ("x.b.test", "/pub/%2e%2e/secret", None),
        ("b.test", "/pub/x", None),
        (&bystander.address.to_string(), "/x", None),
        ("a.test", &format!("{}/x", bystander.url()), None),
    ] {
        let response = cache.get(target, &format!("Host: {host}"));
        match fetched {
            Some(path) => assert_eq!(response.text(), path),
            None => assert_eq!(response.status(), 404, "{host}{target}"),
        }
    }
    let tunnel = format!("CONNECT {}", bystander.address);
    assert_eq!(cache.client().ask(&tunnel, "").response().status(), 501);
    assert_eq!(bystander.count(), 0);
}

#[test]
fn an_origin_that_leads_back_to_the_cache_is_found_out() {
    let address = free_address();
    let flags = ["--allow", "127.0.0.1"];
    let first = Cache::serve(&format!("http://{address}"), &flags);
    let folder = tempfile::tempdir().unwrap();
    let _second = testkit::Daemon::start(
        hashroute()
            .args(["serve", "--http-origin", &first.url(""), "--store"])
            .arg(folder.path())
            .args([
                format!("--http-listen={address}"),
                format!("--admin-listen={}", free_address()),
            ]),
    );
    assert_eq!(first.get("/a", "").status(), 508);
}

#[test]
fn a_client_outside_allow_is_refused() {
    let origin = Origin::echo();
    let cache = Cache::serve(&origin.url(), &["--allow", "198.18.0.0/24"]);
    assert_eq!(cache.client().response().status(), 403);
    assert_eq!(cache.count("dropped_not_allowed"), 1);
}

#[test]
fn the_access_log_keeps_text_as_text_follows_rotation_and_feeds_the_planner() {
    let (origin, folder) = (Origin::echo(), tempfile::tempdir().unwrap());
    let (log, rotated) = (
        folder.path().join("access.log"),
        folder.path().join("access.log.1"),
    );
    let cache = Cache::serve(&origin.url(), &["--access-log", log.to_str().unwrap()]);
    let lines = |count| {
        let read = || fs::read_to_string(&log).unwrap_or_default();
        wait_until("the log", || read().lines().count() == count);
        read()
    };
    for _ in 0..20 {
        cache.get("/a?b", "User-Agent: \" 200 é\\\nReferer: /r");
    }
    for line in lines(20).lines() {
        let (start, end) = line.split_once(" +0000] ").unwrap();
        assert!(start.starts_with("127.0.0.1 - - ["), "{line}");
        assert_eq!(
            end,
            r#""GET http://a.test/a?b HTTP/1.1" 200 4 "/r" "\x22 200 \xC3\xA9\x5C""#
        );
    }
    fs::rename(&log, &rotated).unwrap();
    cache.get("/c", "");
    assert!(lines(1).contains("/c "));
    let map = testkit::checkout().join("examples/maps/campus.csv");
    let mut simulate = hashroute();
    simulate
        .args([
            "sim",
            "--json",
            "--cache-fraction=20",
            "--warmup=1",
            "--topology",
        ])
        .arg(map);
    let runs: serde_json::Value =
        serde_json::from_str(&run(simulate.arg("--trace").arg(rotated))).unwrap();
    assert_eq!(runs[0]["hit_ratio"], 1.0);
    assert!(cache.command(&["demand"]).contains("http://a.test/a?b"));
}
