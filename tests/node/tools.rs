//! `serve`, `publish`, `get`, `which` and `check` as users run them.

use std::fs;
use std::time::{Duration, SystemTime};

use ndn::link::{Headers, nack};
use ndn::{Data, DataBuilder};
use tempfile::TempDir;
use testkit::{Admin, Cluster, Daemon, Peer, data, fails, free_address, name, succeeds};

use crate::support::{BINARY, hashroute};

#[test]
fn a_published_file_is_fetched_through_the_cache_and_then_from_it() {
    let folder = TempDir::new().unwrap();
    let path = |file: &str| folder.path().join(file);
    let mut content = vec![0; 2_000_001];
    fastrand::Rng::with_seed(1).fill(&mut content);
    fs::create_dir_all(path("files/a b")).unwrap();
    fs::write(path("files/a b/é.bin"), &content).unwrap();
    fs::write(path("files/empty"), "").unwrap();
    let [origin, node, admin] = [(); 3].map(|()| free_address());
    let _origin = Daemon::start(
        hashroute(&["publish", "--prefix=/p", &format!("--listen={origin}")]).arg(path("files")),
    );
    let mut serve = hashroute(&[
        "serve",
        &format!("--ndn-origin=udp://{origin}"),
        &format!("--ndn-listen={node}"),
    ]);
    let _node = Daemon::start(
        serve
            .arg(format!("--admin-listen={admin}"))
            .env("XDG_CACHE_HOME", folder.path()),
    );
    assert!(path("hashroute").is_dir());
    let get = |name| {
        let mut command = hashroute(&["get", name, &format!("--server={node}")]);
        command.current_dir(folder.path());
        command
    };
    let from_origin = || Admin(admin).metric("ndn_data_bytes_total{source=\"origin\"}");
    let totals = [(); 2].map(|()| {
        succeeds(get("/p/a b/é.bin").args(["-o", "copy"]));
        assert!(fs::read(path("copy")).unwrap() == content);
        from_origin()
    });
    assert!(
        totals[0] > 2_000_000 && totals[1] - totals[0] < 8000,
        "{totals:?}"
    );
    assert_eq!(succeeds(&mut get("/p/empty")), "");

    fs::write(path("files/empty"), "changed").unwrap();
    let later = SystemTime::now() + Duration::from_secs(9);
    fs::File::open(path("files/empty"))
        .unwrap()
        .set_modified(later)
        .unwrap();
    std::thread::sleep(Duration::from_millis(20));
    assert_eq!(succeeds(&mut get("/p/empty")), "changed");

    fails(
        get("/p/absent").args(["-o", "copy"]),
        1,
        "/p/absent was not found",
    );
    assert!(fs::read(path("copy")).unwrap() == content);
    assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 3);
}

#[test]
fn get_keeps_a_window_in_flight_and_mends_loss_and_damage() {
    let server = Peer::default();
    let segment = |number: u64| {
        let builder = DataBuilder {
            freshness_ms: None,
            final_segment: Some(8),
        };
        builder.encode(
            &name(&format!("/a/v=1/seg={number}")),
            number.to_string().as_bytes(),
        )
    };
    let mut get = Daemon::spawn(&mut hashroute(&[
        "get",
        "/a/v=1",
        "--timeout=30s",
        &format!("--server={}", server.address()),
    ]));
    let client = server.receive().from;
    server.send(client, &segment(0));
    let wait_for_ask = |number| {
        let wanted = name(&format!("/a/v=1/seg={number}"));
        while server.receive().interest().name != wanted.as_bytes() {}
    };
    wait_for_ask(8);
    let mut damaged = segment(3);
    let content_at = damaged.len() - 40;
    damaged[content_at] = b'X';
    server.send(client, &damaged);
    for number in [8, 7, 6, 5, 4, 2, 1, 1] {
        server.send(client, &segment(number));
    }
    wait_for_ask(3);
    server.send(client, &segment(3));
    assert!(get.wait().success());
    assert_eq!(get.log(), "012345678");
}

/// Runs `get NAME --output=copy` against a producer that has these packets and refuses the rest.
fn get_from(packets: &[Vec<u8>], text: &str, folder: &TempDir) -> (Option<i32>, String) {
    let server = Peer::default();
    let address = format!("--server={}", server.address());
    let mut command = hashroute(&["get", text, "--output=copy", "--timeout=30s", &address]);
    let mut get = Daemon::spawn(command.current_dir(folder));
    while get.is_running() {
        let Some(asked) = server.poll(Duration::from_millis(20)) else {
            continue;
        };
        let is_wanted = |wire: &&Vec<u8>| asked.interest().matches(&Data::parse(wire).unwrap());
        let refusal = Headers {
            nack: Some(nack::NO_ROUTE),
            ..Headers::default()
        };
        let reply = packets.iter().find(is_wanted).cloned();
        server.send(
            asked.from,
            &reply.unwrap_or_else(|| refusal.frame(&asked.wire)),
        );
    }
    (get.wait().code(), get.log())
}

#[test]
fn get_needs_no_metadata_and_only_the_last_final_block_id() {
    let folder = TempDir::new().unwrap();
    let last = DataBuilder {
        freshness_ms: None,
        final_segment: Some(1),
    };
    let packets = [
        data("/a/v=7/seg=0", None, b"first "),
        last.encode(&name("/a/v=7/seg=1"), b"last"),
    ];
    assert_eq!(get_from(&packets, "/a", &folder), (Some(0), String::new()));
    assert_eq!(fs::read(folder.path().join("copy")).unwrap(), b"first last");
}

#[test]
fn get_leaves_no_file_for_what_is_not_the_content() {
    let folder = TempDir::new().unwrap();
    // Data named /a with a key signature, whose ContentType is the byte given.
    let typed = |kind| {
        let head = [6, 20, 7, 3, 8, 1, b'a', 20, 3, 24, 1, kind];
        [&head[..], &[21, 1, b'x', 22, 3, 27, 1, 3, 23, 0]].concat()
    };
    for (packet, cause) in [
        (typed(3), "ContentType NACK"),
        (typed(1), "ContentType LINK"),
        (data("/a/b/v=1/seg=0", None, b"x"), "another object"),
        (data("/a/v=1/seg=0", None, b"x"), "no FinalBlockId"),
    ] {
        let (code, said) = get_from(&[packet], "/a", &folder);
        assert!(code == Some(1) && said.contains(cause), "{code:?}: {said}");
        assert_eq!(fs::read_dir(&folder).unwrap().count(), 0);
    }
}

#[test]
fn a_get_that_is_interrupted_leaves_no_file() {
    let (server, folder) = (Peer::default(), TempDir::new().unwrap());
    let address = format!("--server={}", server.address());
    let mut command = hashroute(&["get", "/a/v=1", "--output=copy", &address]);
    let mut get = Daemon::spawn(command.current_dir(&folder));
    server.receive();
    assert!(!get.stop().success());
    assert_eq!(fs::read_dir(&folder).unwrap().count(), 0);
}

#[test]
fn mistakes_get_a_cause_and_a_conventional_exit_code() {
    let (folder, taken) = (TempDir::new().unwrap(), Peer::default());
    let at = taken.address();
    let serve = |arguments: &[&str]| {
        let mut command = hashroute(&["serve", &format!("--admin-listen={}", free_address())]);
        command
            .arg(format!("--ndn-listen={at}"))
            .arg("--store")
            .arg(folder.path())
            .args(arguments);
        command
    };
    let origin = format!("--ndn-origin={}", free_address());
    fails(&mut serve(&[]), 2, "--ndn-origin");
    fails(
        &mut serve(&[&origin, "--capacity=much"]),
        2,
        "is not a size",
    );
    fails(&mut serve(&[&origin, "--capacity=256"]), 1, "at least 1MiB");
    fails(
        &mut serve(&[&format!("--ndn-origin=udp://{at}")]),
        1,
        "this cache itself",
    );
    fails(
        &mut serve(&[&origin]),
        1,
        &format!("cannot listen on UDP {at}"),
    );
    fails(&mut hashroute(&["get", "a.txt"]), 2, "must start with /");
    fails(
        &mut hashroute(&["get", "/a", "--timeout=100ms", &format!("--server={at}")]),
        1,
        "no answer for /a",
    );
    fails(
        hashroute(&["publish"]).arg(folder.path().join("absent")),
        1,
        "cannot serve",
    );
    let cluster = Cluster::new(BINARY, 2);
    fails(
        &mut cluster.node(7),
        1,
        "no node named \"n7\"; it has n0, n1",
    );
}

#[test]
fn check_and_which_read_the_cluster_file() {
    let cluster = Cluster::new(BINARY, 2);
    cluster.write(&format!("{}pins = [\"/pinned\"]\n", cluster.text(2)));
    let said = succeeds(&mut hashroute(&["check", &cluster.source]));
    assert!(
        said.contains("is valid: 0 routers, 2 nodes, 1 origin, 1 pin"),
        "{said}"
    );
    let hash = format!("{:016x}", name("/pinned").steering_hash(0));
    assert_eq!(
        succeeds(&mut cluster.command(&["which", "/pinned"])),
        format!("{hash} n1 (pinned)\n")
    );
    let json = succeeds(&mut cluster.command(&["which", "ndn:/pinned", "--json"]));
    assert_eq!(
        serde_json::from_str::<serde_json::Value>(&json).unwrap()["homes"][0]["node"],
        "n1"
    );
    cluster.write(&cluster.text(2).replacen("capacity", "capcity", 1));
    let cause = "cluster.toml:13: unknown key \"capcity\"; did you mean \"capacity\"?";
    fails(&mut cluster.command(&["check"]), 1, cause);
}

#[test]
fn a_restarted_node_waits_for_the_kernel_to_let_go_of_its_address() {
    let cluster = Cluster::new(BINARY, 1);
    let lingering = Peer::at(cluster.addresses[0]);
    let node = Daemon::spawn(&mut cluster.node(0));
    testkit::wait_until("its store", || cluster.path("n0").exists());
    std::thread::sleep(Duration::from_millis(200));
    drop(lingering);
    node.wait_for_log("INFO  ready");
    assert_eq!(cluster.fetch(0, 1), ["/item/0"]);
}
