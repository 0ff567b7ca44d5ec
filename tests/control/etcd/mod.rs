//! Members and commands against a real etcd.

mod failover;
mod rebuilt;
mod server;

use std::process::Command;

use testkit::{Cluster, Daemon, Signal, fails, free_address, succeeds, wait_until};

use crate::{cluster, has, json, status};
use server::Server;

fn apply(cluster: &Cluster, text: &str) -> Command {
    cluster.write(text);
    let mut command = cluster.command(&["apply", "--json", "--wait=30s"]);
    command.arg(cluster.path("cluster.toml"));
    command
}

/// Runs a change, and gives its revision and the number of members that confirmed it.
fn confirmed(command: &mut Command) -> (String, usize) {
    let report = json(&succeeds(command));
    (
        report["revision"].to_string(),
        report["done"].as_array().unwrap().len(),
    )
}

fn wait_for_receipts(nodes: &[Daemon], mut command: Command) {
    wait_until("every member to report", || {
        confirmed(&mut command).1 == nodes.len()
    });
}

#[test]
fn members_follow_changes_and_drains_and_report_their_revision() {
    if !has("etcd") || !has("etcdctl") {
        return;
    }
    let mut cluster = cluster(2);
    let mut server = Server::new(&cluster, "http");
    let _etcd = server.start();
    // Nothing listens at the first endpoint.
    cluster.source = format!("etcd://{},{}/test", free_address(), server.address);
    let text = cluster.text(2);
    fails(
        &mut cluster.node(0),
        1,
        "publish one with `hashroute apply`",
    );
    let (first, _) = confirmed(apply(&cluster, &text).arg("--if-revision=0"));
    let nodes = cluster.start(2);
    wait_for_receipts(&nodes, apply(&cluster, &text));
    assert_eq!(status(cluster.admin(0))["revision"], first);

    let (drained, count) =
        confirmed(&mut cluster.command(&["drain", "n0", "--json", "--wait=30s"]));
    assert_eq!(count, 2);
    let heavier = format!("{text}weight = 3\n");
    fails(
        apply(&cluster, &heavier).args(["--if-revision", &first]),
        1,
        "nothing was changed",
    );
    fails(
        &mut apply(&cluster, &format!("{text}wieght = 3\n")),
        1,
        "did you mean",
    );
    let (third, count) = confirmed(apply(&cluster, &heavier).args(["--if-revision", &drained]));
    assert_eq!(count, 2);
    let overview = json(&succeeds(&mut cluster.command(&["status", "--json"])));
    assert_eq!(overview["members"][0]["state"], "drained");
    assert!((0..2).all(|node| overview["members"][node]["status"]["revision"] == third));

    fails(
        &mut apply(&cluster, &format!("{text}threads = 7\n")),
        1,
        "n1: refused revision",
    );
    succeeds(&mut server.etcdctl("put /test nonsense"));
    cluster.admin(0).wait_for_metric("config_refused", 1);
    assert_eq!(cluster.fetch(0, 10).len(), 10);
    assert_eq!(confirmed(&mut apply(&cluster, &text)).1, 2);
}

#[test]
fn of_writers_that_start_from_one_revision_only_one_wins() {
    if !has("etcd") {
        return;
    }
    let mut cluster = cluster(1);
    let mut server = Server::new(&cluster, "http");
    let _etcd = server.start();
    cluster.source = format!("etcd://{}", server.address);
    let mut writers = [1, 2, 3, 4, 5, 6].map(|weight| {
        let file = cluster.path(&format!("{weight}.toml"));
        std::fs::write(&file, format!("{}weight = {weight}\n", cluster.text(1))).unwrap();
        Daemon::spawn(cluster.command(&["apply", "--if-revision=0"]).arg(file))
    });
    assert_eq!(
        writers
            .iter_mut()
            .map(Daemon::wait)
            .filter(std::process::ExitStatus::success)
            .count(),
        1
    );
}

#[test]
fn without_etcd_members_serve_and_restart_on_the_last_good_copy() {
    if !has("etcd") {
        return;
    }
    let mut cluster = cluster(2);
    let mut server = Server::new(&cluster, "http");
    let etcd = server.start();
    cluster.source = format!("etcd://{}", server.address);
    succeeds(&mut apply(&cluster, &cluster.text(2)));
    let mut nodes = cluster.start(2);
    wait_for_receipts(&nodes, apply(&cluster, &cluster.text(2)));
    let (revision, _) = confirmed(&mut cluster.command(&["drain", "n1", "--json", "--wait=30s"]));

    drop(etcd);
    cluster.admin(1).wait_for_metric("etcd_up", 0);
    nodes[0].signal(Signal::SIGKILL);
    nodes[0].wait();
    nodes[0] = Daemon::start(&mut cluster.node(0));
    let restarted = status(cluster.admin(0));
    assert!(restarted["revision"] == revision && restarted["drained"][0] == "n1");
    assert_eq!(cluster.fetch(0, 10).len(), 10);
    fails(&mut cluster.command(&["status"]), 1, "cannot use etcd");

    let _etcd = server.start();
    assert_eq!(
        confirmed(&mut cluster.command(&["drain", "n1", "--undo", "--json", "--wait=30s"])).1,
        2
    );
    assert_eq!(cluster.admin(0).metric("etcd_up"), 1);
}

fn make_certificates(cluster: &Cluster) {
    let make = |name: &str, more: &str| {
        let words = format!(
            "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 \
             -subj /O={name} -keyout {name}.key -out {name}.pem {more}"
        );
        succeeds(
            Command::new("openssl")
                .current_dir(cluster.folder.path())
                .args(words.split_whitespace()),
        );
    };
    make("authority", "");
    make("stranger", "");
    for name in ["server", "client"] {
        make(
            name,
            "-CA authority.pem -CAkey authority.key -addext basicConstraints=CA:false -addext subjectAltName=IP:127.0.0.1",
        );
    }
}

#[test]
fn tls_a_client_certificate_and_a_password_are_all_checked() {
    if !has("etcd") || !has("etcdctl") || !has("openssl") {
        return;
    }
    let mut cluster = cluster(1);
    make_certificates(&cluster);
    let mut server = Server::new(&cluster, "https");
    server
        .command
        .args(["--cert-file=server.pem", "--key-file=server.key"]);
    server
        .command
        .args(["--client-cert-auth", "--trusted-ca-file=authority.pem"]);
    let etcd = server.start();
    cluster.source = format!("etcds://{}/test", server.address);
    let tls = [
        ("CACERT", "authority.pem"),
        ("CERT", "client.pem"),
        ("KEY", "client.key"),
    ];
    let tls = tls.map(|(name, file)| (format!("ETCDCTL_{name}"), cluster.path(file)));
    for words in [
        "user add root:root-secret",
        "user grant-role root root",
        "user add cache:secret",
        "role add cache",
        "role grant-permission cache --prefix readwrite /test",
        "user grant-role cache cache",
        "auth enable",
    ] {
        succeeds(server.etcdctl(words).envs(tls.clone()));
    }
    let secure = |mut command: Command| {
        command
            .envs(tls.clone())
            .env("ETCDCTL_USER", "cache:secret");
        command
    };
    let publish = |weight| {
        secure(apply(
            &cluster,
            &format!("{}weight = {weight}\n", cluster.text(1)),
        ))
    };
    fails(
        publish(1).env("ETCDCTL_CACERT", cluster.path("stranger.pem")),
        1,
        "certificate",
    );
    fails(
        publish(1)
            .env_remove("ETCDCTL_CERT")
            .env_remove("ETCDCTL_KEY"),
        1,
        "cannot use etcd",
    );
    fails(publish(1).env_remove("ETCDCTL_USER"), 1, "ETCDCTL_USER");
    fails(
        publish(1).env("ETCDCTL_USER", "cache:wrong"),
        1,
        "authentication failed",
    );
    succeeds(&mut publish(1));
    let nodes = [Daemon::start(&mut secure(cluster.node(0)))];
    wait_for_receipts(&nodes, publish(1));
    assert_eq!(confirmed(&mut publish(2)).1, 1);

    // A restart forgets every session.
    drop(etcd);
    let _etcd = server.start();
    assert_eq!(confirmed(&mut publish(3)).1, 1);
    assert!(!nodes[0].log().contains("secret"));
}
