//! The admin API, its guards, and the commands that use it.

use std::io::Read;
use std::net::TcpStream;

use testkit::{Daemon, Signal, fails, free_address, succeeds, wait_until};

use crate::{cluster, json};

const JSON: &str = "Content-Type: application/json";
const PURGE_ALL: &str = r#"{"name": "/", "prefix": true}"#;

#[test]
fn commands_act_on_every_member_and_name_those_out_of_reach() {
    let cluster = cluster(3);
    let mut nodes = cluster.start(3);
    cluster.fetch(0, 30);
    cluster.fetch(1, 10);
    let through = format!("--admin={}", cluster.admin(1).0);
    let overview = json(&succeeds(
        &mut cluster.command(&["status", "--json", &through]),
    ));
    assert_eq!(overview["hit_ratio"], 0.25);
    assert_eq!(overview["hot_names"][0][1], 2);
    assert!((0..3).all(|node| overview["members"][node]["state"] == "up"));
    let demand = succeeds(&mut cluster.command(&["demand"]));
    let requests = demand
        .lines()
        .skip(1)
        .map(|row| row.split(',').nth(2).unwrap().parse::<u64>().unwrap());
    assert_eq!(requests.sum::<u64>(), 40);

    assert_eq!(
        json(&succeeds(
            &mut cluster.command(&["purge", "/item/7", "--json"])
        ))["purged"],
        1
    );
    assert_eq!(cluster.fetch(0, 30), ["/item/7"]);

    nodes[2].signal(Signal::SIGKILL);
    nodes[2].wait();
    let absent = "1 member could not be reached or refused:\n  n2: ";
    for command in [
        &["purge", "/item", "--prefix", "--json"][..],
        &["drain", "n2", "--json"],
    ] {
        let report = json(&fails(&mut cluster.command(command), 1, absent));
        assert_eq!(report["done"], serde_json::json!(["n0", "n1"]));
        assert_eq!(report["failed"][0]["name"], "n2");
    }
    assert_eq!(cluster.admin(0).metric("store_entries"), 0);
    cluster.wait_for_health(0, 2, false);
    let table = fails(&mut cluster.command(&["status"]), 1, absent);
    assert!(
        table
            .lines()
            .any(|row| row.starts_with("n2") && row.contains("down")),
        "{table}"
    );
}

#[test]
fn what_another_site_can_make_a_browser_send_is_refused() {
    let cluster = cluster(1);
    let (_node, admin) = (cluster.start(1), cluster.admin(0));
    cluster.fetch(0, 1);
    for (headers, refusal) in [
        (&["Content-Type: text/plain"][..], 415),
        (&[], 415),
        (&[JSON, "Origin: http://a.test"], 403),
        (&[JSON, "Origin: null"], 403),
        (&[JSON, "Sec-Fetch-Site: same-site"], 403),
        (&[JSON, "Host: a.test", "Origin: http://a.test"], 403),
        (&[JSON, "Hashroute-Member: n1"], 421),
    ] {
        assert_eq!(
            admin.send("POST /v1/purge", headers, PURGE_ALL).0,
            refusal,
            "{headers:?}"
        );
    }
    assert_eq!(admin.send("GET /v1/purge?name=/item/0", &[], "").0, 405);
    assert_eq!(
        admin
            .send("GET /v1/demand", &["Host: localhost.a.test"], "")
            .0,
        403
    );
    assert_eq!(
        admin.send("POST /v1/purge", &[JSON], PURGE_ALL),
        (200, "{\"purged\":1}\n".to_owned())
    );
}

#[test]
fn a_token_is_needed_beyond_loopback_and_then_for_everything() {
    let cluster = cluster(1);
    cluster.write(&format!(
        "{}admin = \"0.0.0.0:{}\"\n",
        cluster.text(1),
        free_address().port()
    ));
    fails(&mut cluster.node(0), 1, "needs a token");

    let file = cluster.path("token");
    std::fs::write(&file, "\u{feff}first-token\r\n").unwrap();
    cluster.write(&format!(
        "admin.token_file = \"{}\"\n{}",
        file.display(),
        cluster.text(1)
    ));
    let (node, admin) = (Daemon::start(&mut cluster.node(0)), cluster.admin(0));
    let offer = |value: &str| {
        admin
            .send("GET /metrics", &[&format!("Authorization: {value}")], "")
            .0
    };
    for path in [
        "/",
        "/live",
        "/metrics",
        "/v1/status",
        "/v1/demand",
        "/absent",
    ] {
        assert_eq!(admin.send(&format!("GET {path}"), &[], "").0, 401);
    }
    // The second is `me:first-token`, as a browser sends it.
    let offers = [
        "Bearer first-token",
        "Basic bWU6Zmlyc3QtdG9rZW4=",
        "Bearer first-toke",
        "Bearer",
    ];
    assert_eq!(offers.map(offer), [200, 200, 401, 401]);
    succeeds(&mut cluster.command(&["status"]));
    fails(
        cluster
            .command(&["status"])
            .env("HASHROUTE_ADMIN_TOKEN", "wrong-token"),
        1,
        "missing or wrong",
    );

    std::fs::write(&file, "second-token").unwrap();
    node.signal(Signal::SIGHUP);
    wait_until("the new token", || offer("Bearer second-token") == 200);
    assert_eq!(offer("Bearer first-token"), 401);
    assert!(!node.log().contains("-token"));
}

#[test]
fn bad_requests_get_a_cause_and_idle_connections_are_bounded() {
    let cluster = cluster(1);
    let (node, admin) = (cluster.start(1), cluster.admin(0));
    for (path, body, refusal, cause) in [
        ("purge", "{", 400, "line 1"),
        ("purge", r#"{"name": "/a", "prefx": true}"#, 400, "prefx"),
        ("purge", r#"{"name": ""}"#, 400, "empty"),
        ("purge", &" ".repeat(66_000), 413, "64 KiB"),
        ("drain", r#"{"node": "n9", "drained": true}"#, 409, "n9"),
    ] {
        let (code, reply) = admin.send(&format!("POST /v1/{path}"), &[JSON], body);
        assert!(
            code == refusal && json(&reply)["error"].as_str().unwrap().contains(cause),
            "{code} {reply}"
        );
    }
    let idle: Vec<_> = (0..200)
        .map(|_| TcpStream::connect(admin.0).unwrap())
        .collect();
    node[0].wait_for_log("too many admin connections");
    cluster.fetch(0, 3);
    for mut stream in idle {
        stream.read_to_end(&mut Vec::new()).unwrap();
    }
    assert_eq!(admin.metric("store_entries"), 3);
    assert!(node[0].log().matches("too many admin").count() < 40);
}
