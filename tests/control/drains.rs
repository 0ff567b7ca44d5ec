//! Drains reach the members that missed them.

use std::path::PathBuf;
use std::time::{SystemTime, UNIX_EPOCH};

use serde_json::json;
use testkit::{Cluster, Daemon, Signal, fails, succeeds, wait_until};

use crate::{cluster, json, status};

fn is_drained_at(cluster: &Cluster, member: usize) -> bool {
    cluster.admin(member).metric("node_drained{node=\"n2\"}") == 1
}

fn wait_for_all(cluster: &Cluster, members: usize, drained: bool) {
    wait_until(&format!("n2's drained to be {drained} everywhere"), || {
        (0..members).all(|member| is_drained_at(cluster, member) == drained)
    });
}

/// Drains n2, or puts it back, at one member. Gives the HTTP status.
fn post(cluster: &Cluster, member: usize, query: &str, drained: bool) -> u16 {
    let (request, body) = (
        format!("POST /v1/drain{query}"),
        json!({ "node": "n2", "drained": drained }).to_string(),
    );
    let admin = cluster.admin(member);
    (admin.send(&request, &["Content-Type: application/json"], &body)).0
}

fn kill(member: &mut Daemon) {
    member.signal(Signal::SIGKILL);
    member.wait();
}

/// Writes the file, and waits until these members run it.
fn reload(cluster: &Cluster, members: &[Daemon], text: &str) {
    cluster.write(text);
    for member in members {
        succeeds(&mut cluster.command(&["reload", "--pid", &member.id().to_string()]));
    }
}

fn state_file(cluster: &Cluster, member: &str) -> PathBuf {
    let files = std::fs::read_dir(cluster.path("state")).unwrap().flatten();
    let mut own = files.filter(|file| file.file_name().to_string_lossy().starts_with(member));
    own.next().unwrap().path()
}

#[test]
fn a_member_that_was_down_or_is_new_learns_the_last_drain_or_undo() {
    let cluster = cluster(4);
    cluster.write(&cluster.text(3));
    let mut nodes = cluster.start(3);
    for (command, drained) in [
        (&["drain", "n2"][..], true),
        (&["drain", "n2", "--undo"], false),
    ] {
        kill(&mut nodes[1]);
        let said = fails(&mut cluster.command(command), 1, "will catch up");
        assert!(said.ends_with(" at 2 members\n"), "{said}");
        nodes[1] = Daemon::start(&mut cluster.node(1));
        wait_for_all(&cluster, 3, drained);
    }
    succeeds(&mut cluster.command(&["drain", "n2"]));
    cluster.write(&cluster.text(4));
    let _new = Daemon::start(&mut cluster.node(3));
    wait_for_all(&cluster, 4, true);
}

#[test]
fn an_old_drain_does_not_overrule_an_undo_even_if_its_member_starts_first() {
    let cluster = cluster(3);
    let mut nodes = cluster.start(3);
    succeeds(&mut cluster.command(&["drain", "n2"]));
    kill(&mut nodes[0]);
    fails(&mut cluster.command(&["drain", "n2", "--undo"]), 1, "n0: ");
    nodes[1..].iter_mut().for_each(kill);
    nodes[0] = Daemon::start(&mut cluster.node(0));
    assert!(is_drained_at(&cluster, 0));
    nodes[1] = Daemon::start(&mut cluster.node(1));
    wait_for_all(&cluster, 2, false);
}

#[test]
fn a_drain_at_one_member_spreads_past_a_frozen_one_and_then_to_it() {
    let cluster = cluster(3);
    let nodes = cluster.start(3);
    nodes[2].signal(Signal::SIGSTOP);
    assert_eq!(post(&cluster, 0, "", true), 200);
    wait_for_all(&cluster, 2, true);
    nodes[2].signal(Signal::SIGCONT);
    wait_for_all(&cluster, 3, true);
}

#[test]
fn the_later_word_wins_over_a_clock_that_is_ahead() {
    let cluster = cluster(3);
    let _nodes = cluster.start(3);
    let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap();
    let days_ahead = |days: u128| format!("?stamp={}", now.as_millis() + days * 86_400_000);
    assert_eq!(post(&cluster, 0, &days_ahead(1), true), 200);
    succeeds(&mut cluster.command(&["drain", "n2", "--undo"]));
    wait_for_all(&cluster, 3, false);
    assert_eq!(post(&cluster, 0, &days_ahead(1), true), 409, "it is late");

    assert_eq!(post(&cluster, 0, &days_ahead(2), true), 200);
    wait_for_all(&cluster, 3, true);
    assert_eq!(post(&cluster, 1, "", false), 200);
    wait_for_all(&cluster, 3, false);
    for stamp in ["soon", "0", &u64::MAX.to_string()] {
        assert_eq!(post(&cluster, 0, &format!("?stamp={stamp}"), true), 400);
    }
}

#[test]
fn a_drain_that_the_file_has_ended_does_not_come_back_with_a_member() {
    let cluster = cluster(3);
    let mut nodes = cluster.start(3);
    kill(&mut nodes[2]);
    let (agreeing, without) = (cluster.text(3) + "drained = true\n", cluster.text(2));
    for settling in [agreeing, without] {
        fails(&mut cluster.command(&["drain", "n2"]), 1, "n2: ");
        kill(&mut nodes[1]);
        reload(&cluster, &nodes[..1], &settling);
        reload(&cluster, &nodes[..1], &cluster.text(3));
        nodes[1] = Daemon::start(&mut cluster.node(1));
        wait_for_all(&cluster, 2, false);
    }
}

#[test]
fn state_without_a_log_opens_and_what_is_saved_keeps_its_format() {
    let cluster = cluster(3);
    let mut nodes = cluster.start(3);
    succeeds(&mut cluster.command(&["drain", "n1"]));
    kill(&mut nodes[0]);
    let file = state_file(&cluster, "n0");
    let saved = json(&std::fs::read_to_string(&file).unwrap());
    assert!(saved["version"] == 1 && saved["drains"] == json!({ "n1": true }));

    std::fs::write(file, r#"{"version":1,"drains":{"n2":true},"copy":null}"#).unwrap();
    nodes[0] = Daemon::start(&mut cluster.node(0));
    wait_until("both drains to be in force", || {
        status(cluster.admin(0))["drained"] == json!(["n1", "n2"])
    });
    let said = succeeds(&mut cluster.command(&["status"]));
    assert!(said.contains("n2 is drained, but not at n1, n2;"), "{said}");
}
