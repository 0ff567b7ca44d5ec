//! Several nodes as one cache.

use std::fs;

use testkit::{Signal, wait_until};

use crate::support::{Cache, Client, FRESH, Origin, hashroute, pattern, reply, send_file};

const THREE: &[&str] = &["", "", ""];

/// The node that had the response, if any had.
fn holder(cache: &Cache, entry: usize, path: &str) -> Option<usize> {
    let response = cache.get_at(entry, path);
    assert_eq!(response.status(), 200);
    let status = response.field("cache-status");
    let hit = status
        .split(", ")
        .filter_map(|member| member.split_once("; hit"))
        .last()?;
    hit.0.strip_prefix("hashroute-n")?.parse().ok()
}

#[test]
fn each_url_is_fetched_once_and_kept_at_the_home_that_weights_and_pins_give() {
    let origin = Origin::echo();
    let cache = Cache::cluster(
        &origin.url(),
        "",
        &[
            "weight = 6",
            "",
            "weight = 1e-6\npins = ['HTTP://A.test:80/%30']",
        ],
    );
    let mut shares = [0; 3];
    for number in 0..70 {
        let path = format!("/{number}");
        assert_eq!(holder(&cache, number % 3, &path), None);
        let home = holder(&cache, 0, &path).unwrap();
        assert_eq!(
            [1, 2].map(|entry| holder(&cache, entry, &path)),
            [Some(home); 2]
        );
        shares[home] += 1;
    }
    assert!(
        shares[0] > 3 * shares[1] && shares[1] > 0 && shares[2] == 1,
        "{shares:?}"
    );
    assert_eq!((origin.count(), cache.metric("store_entries")), (70, 70));
    assert_eq!(holder(&cache, 0, &cache.path_at(1)), Some(1));
}

#[test]
fn each_cluster_has_a_home_and_asks_the_next_cluster() {
    let origin = Origin::echo();
    let settings =
        "tuning = { ask_each_cluster = true }\n[[cluster]]\nname = 'edge'\nnext = 'core'";
    let cache = Cache::cluster(
        &origin.url(),
        settings,
        &["cluster = 'edge'", "cluster = 'core'"],
    );
    assert_eq!(
        [1, 0, 0].map(|entry| holder(&cache, entry, "/a")),
        [None, Some(1), Some(0)]
    );
}

#[test]
fn a_client_cannot_pass_for_a_member() {
    let origin = Origin::echo();
    let cache = Cache::cluster(&origin.url(), "", THREE);
    let path = cache.path_at(1);
    let at_home = format!(
        "Hashroute-Errand: https get 0101{}\nHashroute-Note: 00",
        "0".repeat(44)
    );
    let response = cache.get(&path, &at_home);
    assert!(!response.head.contains("hashroute-note"));
    let request = &origin.requests()[0];
    assert!(!request.head.contains("hashroute-errand") && !request.has("hashroute-note"));
    assert_eq!(request.field("x-forwarded-proto"), "http");
    for errand in ["http invalidate", "http invalidate-at-home"] {
        let forged = format!("Hashroute-Errand: {errand}");
        assert!(
            cache
                .client_of(1)
                .ask(&format!("GET {path}"), &forged)
                .response()
                .is_hit()
        );
    }
    // The members' port takes nothing from another address, and no plain request from any.
    let stranger =
        socket2::Socket::new(socket2::Domain::IPV4, socket2::Type::STREAM, None).unwrap();
    stranger
        .bind(&std::net::SocketAddr::from(([127, 0, 0, 2], 0)).into())
        .unwrap();
    stranger.connect(&cache.nodes[1].listen.into()).unwrap();
    let _ = stranger.send(
        format!(
            "DELETE {path} HTTP/1.1\r\nHost: a.test\r\nHashroute-Errand: http invalidate\r\n\r\n"
        )
        .as_bytes(),
    );
    assert!(Client(std::io::BufReader::new(stranger.into())).gets_closed());
    assert_eq!(cache.count("dropped_not_a_member"), 1);
    assert_eq!(
        Client::new(cache.nodes[1].listen)
            .ask("GET /", "")
            .response()
            .status(),
        403
    );
    assert_eq!((holder(&cache, 0, &path), origin.count()), (Some(1), 1));
}

#[test]
fn no_request_fails_when_a_node_dies_or_hangs() {
    let origin = Origin::echo();
    let mut cache = Cache::cluster(&origin.url(), "", THREE);
    let paths = [1, 2].map(|home| cache.path_at(home));
    for (path, (home, signal)) in paths
        .iter()
        .zip([(1, Signal::SIGKILL), (2, Signal::SIGSTOP)])
    {
        cache.get(path, "");
        cache.nodes[home].daemon.signal(signal);
        assert_eq!(cache.get(path, "").text(), path);
    }
    cache.wait_until_down(&[1, 2]);
    assert_eq!(
        [0, 0].map(|entry| holder(&cache, entry, &paths[0]))[1],
        Some(0)
    );
    cache.nodes[2].daemon.signal(Signal::SIGCONT);
    cache.nodes[1].daemon = cache.start_node(1, "cluster.toml");
    cache.wait_until_down(&[]);
    assert_eq!(holder(&cache, 0, &paths[1]), Some(2));
}

#[test]
fn a_drained_node_hands_over_what_it_holds() {
    let origin = Origin::start(|request, out| send_file(request, out, 1, 1_000_000));
    let cache = Cache::cluster(&origin.url(), "", &["", ""]);
    let path = cache.path_at(1);
    cache.get(&path, "");
    cache.command(&["drain", "n1"]);
    assert!(cache.get(&path, "Range: bytes=500000-500009").body == pattern(1, 500_000..500_010));
    assert!(cache.get(&path, "").body == pattern(1, 0..1_000_000));
    assert_eq!((holder(&cache, 1, &path), origin.count()), (Some(0), 1));
    // The old copy must not come back either.
    cache
        .client_of(1)
        .ask(&format!("DELETE {path}"), "")
        .response();
    assert_eq!((holder(&cache, 0, &path), origin.count()), (None, 3));
}

#[test]
fn nodes_that_disagree_on_who_is_serving_make_no_loop() {
    let origin = Origin::echo();
    let mut cache = Cache::cluster(&origin.url(), "", &["", ""]);
    let file = fs::read_to_string(cache.path("cluster.toml")).unwrap();
    for index in 0..2 {
        // Each takes the other to be the home of everything.
        let (own, name) = (format!("own{index}.toml"), format!("name = 'n{index}'"));
        fs::write(
            cache.path(&own),
            file.replace(&name, &format!("{name}\ndrained = true")),
        )
        .unwrap();
        cache.nodes[index].daemon.signal(Signal::SIGKILL);
        cache.nodes[index].daemon.wait();
        cache.nodes[index].daemon = cache.start_node(index, &own);
    }
    cache.wait_until_down(&[]);
    for number in 0..10 {
        let mut clients = [0, 1].map(|entry| cache.client_of(entry));
        for client in &mut clients {
            client.ask(&format!("GET /{number}"), "");
        }
        assert!(
            clients
                .iter_mut()
                .all(|client| client.response().status() == 200)
        );
    }
    assert!(
        origin
            .requests()
            .iter()
            .all(|request| request.field("via").split(',').count() == 2)
    );
}

#[test]
fn local_copies_are_kept_and_are_cleared_with_the_homes() {
    let origin = Origin::start(|request, out| {
        reply(
            out,
            200,
            &format!("{FRESH}\nVary: Accept"),
            pattern(
                1,
                0..if request.word(0) == "GET" {
                    1_500_000
                } else {
                    0
                },
            ),
        )
    });
    let cache = Cache::cluster(&origin.url(), "tuning = { local_fraction = 0.5 }", THREE);
    let path = cache.path_at(2);
    let clear: [&dyn Fn(); 3] = [
        &|| _ = cache.command(&["purge", &format!("http://a.test{path}")]),
        &|| _ = cache.command(&["purge", "--prefix", "http://a.test"]),
        &|| {
            _ = cache
                .client_of(1)
                .ask(&format!("POST {path}"), "")
                .response();
        },
    ];
    for clear in clear {
        let holders = [0, 0, 1, 1].map(|entry| holder(&cache, entry, &path));
        assert_eq!(holders, [None, Some(0), Some(2), Some(1)]);
        clear();
    }
    assert_eq!(holder(&cache, 0, &path), None);
}

#[test]
fn tiers_leave_copies_where_their_strategy_says() {
    let origin = Origin::echo();
    let tiers = ["parent = 'n1'", "parent = 'n2'", ""];
    for (strategy, holders) in [
        ("lce", [None, Some(0), Some(0), Some(0)]),
        ("lcd", [None, Some(2), Some(1), Some(0)]),
        // One request gives no rate to go by.
        ("mc3", [None, None, Some(0), Some(0)]),
    ] {
        let cache = Cache::cluster(&origin.url(), &format!("strategy = '{strategy}'"), &tiers);
        assert_eq!(
            [0; 4].map(|entry| holder(&cache, entry, "/a")),
            holders,
            "{strategy}"
        );
    }
}

#[test]
fn a_new_origin_is_taken_up_without_a_restart() {
    let [old, new] =
        ["old", "new"].map(|name| Origin::start(move |_, out| reply(out, 200, "", name)));
    let cache = Cache::cluster(&old.url(), "", &[""]);
    let mut client = cache.client();
    assert_eq!(client.ask("GET /", "").response().text(), "old");
    let file = cache.path("cluster.toml");
    fs::write(
        &file,
        fs::read_to_string(&file)
            .unwrap()
            .replace(&old.url(), &new.url()),
    )
    .unwrap();
    wait_until("the new origin", || {
        client.ask("GET /", "").response().text() == "new"
    });
}

#[test]
fn check_names_what_http_cannot_do() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("cluster.toml");
    for (top, origin, node, cause) in [
        (
            "strategy = 'asymmetric'",
            "",
            "",
            "HTTP does not support the strategy asymmetric",
        ),
        ("strategy = 'multicast'", "", "", "strategy multicast"),
        ("strategy = 'random-walk'", "", "", "strategy random-walk"),
        ("strategy = 'big'", "", "", "strategy big"),
        (
            "http = { origin_timeout = '0s' }",
            "",
            "",
            "origin_timeout must be",
        ),
        ("", "host = 'http://a.test'", "", "no scheme or port"),
        (
            "",
            "",
            "https = '127.0.0.1:443'",
            "needs an [[http.certificate]]",
        ),
        ("", "", "http = '0.0.0.0:6363'", "another port"),
        ("", "", "pins = ['http://a.test/100%']", "%25"),
    ] {
        let text = format!(
            "version = 1\nallow = ['127.0.0.1']\n{top}\n[[origin]]\nprefix = '/'\nurl = 'http://127.0.0.1:9'\n{origin}\n\
             [[node]]\nname = 'n'\nlisten = '127.0.0.1:6363'\nstore = 's'\ncapacity = '1MiB'\n{node}"
        );
        fs::write(&path, text).unwrap();
        let output = hashroute().arg("check").arg(&path).output().unwrap();
        let error = String::from_utf8_lossy(&output.stderr);
        assert!(
            !output.status.success() && error.contains(cause),
            "{cause}: {error}"
        );
    }
}
