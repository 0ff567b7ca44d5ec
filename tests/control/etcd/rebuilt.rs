//! An etcd that is rebuilt or restored, and so uses revision numbers again.

use std::fs;

use serde_json::Value;
use testkit::{Cluster, Daemon, Signal, fails, succeeds, wait_until};

use super::server::Server;
use super::{apply, confirmed, wait_for_receipts};
use crate::{cluster, has, json, status};

/// A member takes a change of threads only at a restart.
const REFUSED: &str = "threads = 7\n";

fn start(nodes: usize) -> (Cluster, Server, Daemon, Vec<Daemon>) {
    let mut cluster = cluster(nodes);
    let mut server = Server::new(&cluster, "http");
    let etcd = server.start();
    cluster.source = format!("etcd://{}/test", server.address);
    succeeds(&mut apply(&cluster, &cluster.text(nodes)));
    let members = cluster.start(nodes);
    wait_for_receipts(&members, apply(&cluster, &cluster.text(nodes)));
    (cluster, server, etcd, members)
}

fn destroy(cluster: &Cluster, etcd: Daemon) {
    drop(etcd);
    fs::remove_dir_all(cluster.path("default.etcd")).unwrap();
}

/// Rebuilds etcd with `text` as its first revision, too fast for the members to find it away.
fn rebuild(
    cluster: &Cluster,
    server: &mut Server,
    etcd: Daemon,
    nodes: &[Daemon],
    text: &str,
) -> Daemon {
    let signal = |signal| nodes.iter().for_each(|node| node.signal(signal));
    signal(Signal::SIGSTOP);
    destroy(cluster, etcd);
    let etcd = server.start();
    assert_eq!(confirmed(&mut apply(cluster, text)), ("2".to_owned(), 0));
    signal(Signal::SIGCONT);
    etcd
}

fn report(server: &Server, member: &str) -> Value {
    let mut get = server.etcdctl(&format!("get --print-value-only /test/members/{member}"));
    serde_json::from_str(&succeeds(&mut get)).unwrap_or_default()
}

#[test]
fn a_refused_file_is_not_confirmed_by_a_higher_number_from_before() {
    if !has("etcd") || !has("etcdctl") {
        return;
    }
    let (cluster, mut server, etcd, _nodes) = start(1);
    let text = cluster.text(1);
    for weight in 2..8 {
        succeeds(&mut apply(&cluster, &format!("{text}weight = {weight}\n")));
    }
    destroy(&cluster, etcd);
    let _etcd = server.start();
    wait_until("a report", || !report(&server, "n0").is_null());
    fails(
        &mut apply(&cluster, &format!("{text}{REFUSED}")),
        1,
        "n0: refused revision",
    );
    // The first release's `apply` compares this number alone.
    assert_eq!(report(&server, "n0")["revision"], 0);
    let (revision, count) = confirmed(&mut apply(&cluster, &text));
    assert!(count == 1 && status(cluster.admin(0))["revision"] == revision);
}

#[test]
fn a_number_used_again_is_followed_reported_and_saved() {
    if !has("etcd") {
        return;
    }
    let (cluster, mut server, mut etcd, mut nodes) = start(2);
    let text = format!("{}drained = true\n", cluster.text(2));
    // Other content, and then the same, for which only the reports are missing.
    for _ in 0..2 {
        etcd = rebuild(&cluster, &mut server, etcd, &nodes, &text);
        wait_for_receipts(&nodes, apply(&cluster, &text));
        assert_eq!(status(cluster.admin(0))["drained"][0], "n1");
    }
    drop(etcd);
    nodes[0].stop();
    nodes[0] = Daemon::start(&mut cluster.node(0));
    assert_eq!(status(cluster.admin(0))["drained"][0], "n1");
}

#[test]
fn status_tells_apart_two_files_of_one_number() {
    if !has("etcd") {
        return;
    }
    let (cluster, mut server, etcd, nodes) = start(2);
    let warning = "members run different files as revision 2";
    assert!(!succeeds(&mut cluster.command(&["status"])).contains(warning));
    let text = format!("{}{REFUSED}", cluster.text(2));
    let _etcd = rebuild(&cluster, &mut server, etcd, &nodes, &text);
    wait_until("the warning", || {
        succeeds(&mut cluster.command(&["status"])).contains(warning)
    });
    cluster.admin(1).wait_for_metric("config_refused", 1);
    wait_until("the refusal", || {
        !apply(&cluster, &text).output().unwrap().status.success()
    });
    fails(&mut apply(&cluster, &text), 1, "n1: refused revision 2");
}

#[test]
fn members_go_back_to_a_restored_snapshot_and_on_from_there() {
    if !has("etcd") || !has("etcdctl") {
        return;
    }
    let (cluster, mut server, etcd, _nodes) = start(2);
    let (text, folder) = (cluster.text(2), cluster.folder.path());
    succeeds(server.etcdctl("snapshot save snapshot").current_dir(folder));
    let mut drain = cluster.command(&["drain", "n0", "--json", "--wait=30s"]);
    let (drained, _) = confirmed(&mut drain);

    destroy(&cluster, etcd);
    succeeds(
        server
            .etcdctl("snapshot restore snapshot")
            .current_dir(folder),
    );
    let _etcd = server.start();
    wait_until("the snapshot's revision", || {
        status(cluster.admin(0))["revision"] == "2"
    });
    assert_eq!(status(cluster.admin(0))["drained"], json("[]"));
    let cause = format!("n1: refused revision {drained}");
    fails(&mut apply(&cluster, &format!("{text}{REFUSED}")), 1, &cause);
    assert_eq!(confirmed(&mut apply(&cluster, &text)).1, 2);
}

#[test]
fn reports_with_numbers_of_an_earlier_etcd_confirm_nothing() {
    if !has("etcd") || !has("etcdctl") {
        return;
    }
    let mut cluster = cluster(1);
    let mut server = Server::new(&cluster, "http");
    let _etcd = server.start();
    cluster.source = format!("etcd://{}/test", server.address);
    succeeds(&mut apply(&cluster, &cluster.text(1)));
    let confirm = |report: &str| {
        succeeds(server.etcdctl("put /test/members/n0").arg(report));
        let mut command = cluster.command(&["apply", "--wait=200ms"]);
        command.arg(cluster.path("cluster.toml"));
        command
    };
    // As members of the first release write them, or as they are copied from the old etcd.
    for (report, cause) in [
        (
            r#"{"revision":9,"refused":[2,"no"]}"#,
            "refused revision 2: no",
        ),
        (
            r#"{"revision":2,"refused":[2,"no"]}"#,
            "refused revision 2: no",
        ),
        (r#"{"revision":9,"refused":[0,"empty"]}"#, "an earlier etcd"),
        (r#"{"revision":3,"refused":null}"#, "an earlier etcd"),
        (r#"{"revision":99,"refused":null}"#, "an earlier etcd"),
    ] {
        fails(&mut confirm(report), 1, cause);
    }
    let said = succeeds(&mut confirm(r#"{"revision":2,"refused":null}"#));
    assert!(said.contains("confirmed by 1 member"), "{said}");
}
