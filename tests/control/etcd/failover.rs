//! Servers that hang, or that have no quorum.

use std::time::{Duration, Instant};

use testkit::{Cluster, Daemon, Signal, fails, succeeds, wait_until, wait_within};

use super::server::{READY, Server};
use super::{apply, confirmed, wait_for_receipts};
use crate::{cluster, has};

/// Several times what a failover takes, and less than the timeouts that it must not wait for.
const DEADLINE: Duration = Duration::from_secs(14);

fn start_three(cluster: &Cluster) -> ([Server; 3], [Daemon; 3]) {
    let mut servers = Server::three(cluster);
    let daemons = servers
        .each_mut()
        .map(|server| Daemon::spawn(&mut server.command));
    for daemon in &daemons {
        daemon.wait_for_log(READY);
    }
    (servers, daemons)
}

fn url<'a>(servers: impl IntoIterator<Item = &'a Server>) -> String {
    let addresses = servers.into_iter().map(|server| server.address.to_string());
    format!("etcd://{}/test", addresses.collect::<Vec<_>>().join(","))
}

#[test]
fn members_and_commands_get_past_whichever_server_hangs() {
    if !has("etcd") {
        return;
    }
    let mut cluster = cluster(2);
    let (servers, daemons) = start_three(&cluster);
    cluster.source = url(&servers);
    let text = cluster.text(2);
    succeeds(&mut apply(&cluster, &text));
    let mut nodes = cluster.start(2);
    wait_for_receipts(&nodes, apply(&cluster, &text));

    // The leader is among them, and so is the server that each member watches.
    for (place, daemon) in daemons.iter().enumerate() {
        daemon.signal(Signal::SIGSTOP);
        let (start, changed) = (Instant::now(), format!("{text}weight = {}\n", place + 2));
        assert_eq!(confirmed(&mut apply(&cluster, &changed)).1, 2);
        assert!(start.elapsed() < DEADLINE, "server {place}");
        let mut drain = cluster.command(&["drain", "n0", "--json", "--wait=30s"]);
        assert_eq!(confirmed(&mut drain).1, 2);
        assert_eq!(confirmed(drain.arg("--undo")).1, 2);
        succeeds(&mut cluster.command(&["check"]));

        nodes[1].stop();
        nodes[1] = Daemon::start(&mut cluster.node(1));
        assert!(!nodes[1].log().contains("last good copy"));
        succeeds(&mut cluster.command(&["status"]));
        assert_eq!(cluster.admin(0).metric("etcd_up"), 1);
        daemon.signal(Signal::SIGCONT);
        // The next round's quorum needs it, and its peers have closed their streams to it.
        let mut check = cluster.command(&["check"]);
        check.env("HASHROUTE_CONFIG", url([&servers[place]]));
        wait_until("it to rejoin", || check.output().unwrap().status.success());
    }
}

#[test]
fn etcd_is_not_up_while_its_server_hangs_or_has_no_quorum() {
    if !has("etcd") {
        return;
    }
    let mut cluster = cluster(1);
    let (servers, daemons) = start_three(&cluster);
    cluster.source = url(&servers[..1]);
    let text = cluster.text(1);
    succeeds(&mut apply(&cluster, &text));
    let nodes = cluster.start(1);
    wait_for_receipts(&nodes, apply(&cluster, &text));

    for (weight, hung) in [(2, &daemons[..1]), (3, &daemons[1..])] {
        let signal = |signal| hung.iter().for_each(|daemon| daemon.signal(signal));
        signal(Signal::SIGSTOP);
        wait_within(DEADLINE, "the member to miss etcd", || {
            (cluster.admin(0).metric("etcd_up") == 0).then_some(())
        });
        fails(&mut cluster.command(&["status"]), 1, "cannot use etcd");
        signal(Signal::SIGCONT);
        cluster.admin(0).wait_for_metric("etcd_up", 1);
        let changed = format!("{text}weight = {weight}\n");
        assert_eq!(confirmed(&mut apply(&cluster, &changed)).1, 1);
    }
}

#[test]
fn a_member_leaves_a_server_that_is_cut_off_from_its_quorum() {
    if !has("etcd") {
        return;
    }
    // The quorum is played by a second etcd, and the first server's own peers are gone.
    let mut cluster = cluster(1);
    let (servers, [_cut_off, second, third]) = start_three(&cluster);
    let mut quorum = Server::new(&cluster, "http");
    let _quorum = quorum.start();
    let text = cluster.text(1);
    cluster.source = url(&servers[..1]);
    succeeds(&mut apply(&cluster, &text));
    cluster.source = url([&servers[0], &quorum]);
    let nodes = cluster.start(1);

    drop((second, third));
    let start = Instant::now();
    wait_for_receipts(&nodes, apply(&cluster, &format!("{text}weight = 2\n")));
    assert!(start.elapsed() < DEADLINE);
    assert_eq!(cluster.admin(0).metric("etcd_up"), 1);
}
