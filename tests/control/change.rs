//! Changing a running cluster through its file, and with `drain`.

use testkit::{Cluster, Daemon, Origin, Peer, Signal, fails, interest, succeeds, wait_until};

use crate::{cluster, json, status};

const APPLIED: &str = "config_changes_total{result=\"applied\"}";
const NONE: [&str; 0] = [];

fn home(cluster: &Cluster, name: &str) -> serde_json::Value {
    json(&cluster.admin(0).get(&format!("/v1/which?name={name}")))["homes"][0]["node"].take()
}

#[test]
fn a_new_node_takes_its_names_from_their_previous_homes() {
    let cluster = cluster(4);
    cluster.write(&cluster.text(3));
    let _nodes = cluster.start(3);
    assert_eq!(cluster.fetch(0, 400).len(), 400);
    cluster.write(&cluster.text(4));
    (0..3).for_each(|node| cluster.admin(node).wait_for_metric(APPLIED, 1));
    let _new = Daemon::start(&mut cluster.node(3));
    for node in 0..3 {
        cluster.wait_for_health(node, 3, true);
        cluster.wait_for_health(3, node, true);
    }
    let refetched = cluster.fetch(0, 400).len();
    let moved = cluster.admin(3).metric("store_entries");
    assert!(
        (80..120).contains(&moved) && refetched <= 1,
        "{moved} {refetched}"
    );
    assert!(cluster.admin(3).events("handed_over") >= moved - 1);
}

#[test]
fn a_drain_and_its_undo_cause_no_miss_and_outlast_reloads_and_restarts() {
    let cluster = cluster(3);
    let mut nodes = cluster.start(3);
    cluster.fetch(0, 90);
    let said = succeeds(&mut cluster.command(&["drain", "n2"]));
    assert_eq!(said, "n2 is drained at 3 members\n");
    assert!(cluster.fetch(0, 90).len() <= 1);
    assert_eq!(cluster.admin(2).events("hits"), 0);
    assert_eq!(
        (0..2)
            .map(|node| cluster.admin(node).metric("store_entries"))
            .sum::<u64>(),
        90
    );

    cluster.write(&format!("handover = \"1h\"\n{}", cluster.text(3)));
    cluster.admin(0).wait_for_metric(APPLIED, 2);
    nodes[1].signal(Signal::SIGKILL);
    nodes[1].wait();
    nodes[1] = Daemon::start(&mut cluster.node(1));
    for node in 0..3 {
        assert_eq!(status(cluster.admin(node))["drained"][0], "n2");
        cluster.wait_for_health(1, node, true);
    }
    cluster.fetch(0, 90);

    let undone = json(&succeeds(
        &mut cluster.command(&["drain", "n2", "--undo", "--json"]),
    ));
    assert_eq!(undone["done"].as_array().unwrap().len(), 3);
    assert_eq!(cluster.fetch(0, 90), NONE);
    assert!(cluster.admin(2).events("hits") > 20);
    fails(
        &mut cluster.command(&["drain", "n9"]),
        1,
        "no node is named \"n9\"",
    );
}

#[test]
fn pins_origins_and_allow_change_together() {
    let (cluster, other) = (cluster(2), Origin::default());
    let _nodes = cluster.start(2);
    let name = (0..100)
        .map(|number| format!("/{number}"))
        .find(|name| home(&cluster, name) == "n0")
        .unwrap();
    let text = cluster
        .text(2)
        .replace("[\"127.0.0.1\"]", "[\"127.0.0.2\"]");
    let text = text.replace(
        &cluster.origin.address.to_string(),
        &other.address.to_string(),
    );
    cluster.write(&format!("{text}pins = [\"{name}\"]\n"));
    (0..2).for_each(|node| cluster.admin(node).wait_for_metric(APPLIED, 1));
    Peer::default().send(cluster.addresses[0], &interest(&name));
    cluster.admin(0).wait_for_drops("not_allowed", 1);
    Peer::at(([127, 0, 0, 2], 0).into()).fetch(cluster.addresses[0], &name);
    assert_eq!(other.take_asked(), [name]);
    assert_eq!(cluster.admin(1).metric("store_entries"), 1);
}

#[test]
fn a_file_that_cannot_be_run_is_refused_and_the_old_one_stays() {
    let cluster = cluster(1);
    let (node, admin) = (cluster.start(1), cluster.admin(0));
    let revision = status(admin)["revision"].take();
    let expect_refusal = |cause: &str| {
        wait_until(cause, || {
            status(admin)["refused"]
                .as_str()
                .is_some_and(|text| text.contains(cause))
        });
        assert_eq!(status(admin)["revision"], revision);
        cluster.fetch(0, 3);
    };
    for (text, cause) in [
        (
            cluster.text(1) + "wieght = 2\n",
            "cluster.toml:14: unknown key",
        ),
        (String::new(), "\"version\" is missing"),
        (cluster.text(1).replace("8MiB", "9MiB"), "restart n0"),
        (
            cluster.text(1).replace("\"n0\"", "\"n1\""),
            "no node named \"n0\"",
        ),
    ] {
        cluster.write(&text);
        expect_refusal(cause);
    }
    assert!(
        succeeds(&mut cluster.command(&["status", "--admin", &admin.0.to_string()]))
            .contains("warning: n0 refused")
    );
    std::fs::remove_file(&cluster.source).unwrap();
    expect_refusal("No such file");
    node[0].signal(Signal::SIGHUP);
    admin.wait_for_metric("config_changes_total{result=\"refused\"}", 6);
    cluster.write(&format!("# Only a comment is new.\r\n{}", cluster.text(1)));
    admin.wait_for_metric("config_refused", 0);
    assert_eq!(
        (admin.metric(APPLIED), &status(admin)["revision"]),
        (0, &revision)
    );
}

#[test]
fn no_request_is_lost_while_weights_change() {
    let cluster = cluster(3);
    let nodes = cluster.start(3);
    std::thread::scope(|scope| {
        let changes = scope.spawn(|| {
            for change in 1..=20 {
                cluster.write(&format!(
                    "{}weight = {}\n",
                    cluster.text(3),
                    [4.0, 0.25][change % 2]
                ));
                for node in &nodes {
                    node.signal(Signal::SIGHUP);
                }
                (0..3).for_each(|node| cluster.admin(node).wait_for_metric(APPLIED, change as u64));
            }
        });
        while !changes.is_finished() {
            cluster.fetch(0, 100);
        }
    });
}

#[test]
fn a_reload_fails_with_the_cause_when_the_file_is_refused() {
    let cluster = cluster(1);
    let nodes = cluster.start(1);
    let reload = || cluster.command(&["reload", "--pid", &nodes[0].id().to_string()]);
    for (right, wrong, cause) in [
        ("capacity", "capcity", "did you mean"),
        ("8MiB", "9MiB", "restart n0"),
    ] {
        cluster.write(&cluster.text(1).replace(right, wrong));
        fails(&mut reload(), 1, cause);
    }
    cluster.write(&format!("handover = \"1h\"\n{}", cluster.text(1)));
    succeeds(&mut reload());
    assert_eq!(cluster.admin(0).metric(APPLIED), 1);
    fails(
        &mut cluster.command(&["reload", "--pid=1"]),
        1,
        "no router or node is process 1",
    );
}
