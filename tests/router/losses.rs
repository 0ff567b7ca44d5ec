//! Paths that lose packets while every probe is answered, broken in ways that the product knows nothing of.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use cache_policy::strategy::StrategyKind;
use cluster::{ReplyMode, XdpMode};
use lab::Family;
use testkit::{Origin, fails, has, interest, succeeds, wait_until};

use crate::support::Rig;

/// A client asks again after this. Twenty such tries are the two seconds that an outage may last.
const PATIENCE: Duration = Duration::from_millis(100);
const MOST_LOST: usize = 20;
/// The kind in a steering header, for nft.
const KIND: &str = "@th,64,8 0x48 @th,80,8";

fn start(family: Family, edit: impl FnOnce(&mut cluster::Config)) -> Option<Rig> {
    let rig = Rig::start(family, edit).filter(|_| has("nft"))?;
    rig.wait_for_next_hops();
    rig.fetch_many("/sound", 30);
    Some(rig)
}

/// Has the switch treat the frames from a machine so.
fn add_rule(rig: &Rig, from: IpAddr, rule: &str) {
    let script = format!(
        "nft add table bridge lab
        nft add chain bridge lab way {{ type filter hook forward priority 0 ; }}
        nft add rule bridge lab way iifname PORT {rule}"
    );
    rig.hosts.at_port(from, &script).unwrap();
}

fn drop_from(rig: &Rig, member: &str, matching: &str) {
    add_rule(rig, rig.address(member).ip(), &format!("{matching} drop"));
}

fn mend(rig: &Rig) {
    rig.hosts
        .at_port(rig.router.ip(), "nft delete table bridge lab")
        .unwrap();
}

/// Asks for new names until they are all answered for a while, which must be after some are lost.
#[track_caller]
fn is_served_again_in_time(rig: &Rig, server: SocketAddr) {
    let (mut lost, mut run) = (0, 0);
    for item in 0.. {
        let (peer, text) = (rig.another_peer(), format!("/again/{item}"));
        peer.send(server, &interest(&text));
        if let Some(reply) = peer.poll(PATIENCE) {
            assert_eq!((reply.from, reply.wire), (server, Origin::data(&text)));
            run += 1;
            std::thread::sleep(PATIENCE / 10);
        } else {
            (lost, run) = (lost + 1, 0);
        }
        assert!(lost <= MOST_LOST, "the outage has lasted over two seconds");
        if run == 100 {
            break;
        }
    }
    println!("{lost} tries were lost");
    assert!(lost > 0, "the path was never broken");
}

#[track_caller]
fn shows(rig: &Rig, member: &str, fault: &str, cause: &str) {
    assert_eq!(
        rig.metric(member, &format!("path_fault{{fault=\"{fault}\"}}")),
        1
    );
    assert!(rig.running[member].wait_for_log(cause).contains("WARN"));
    let status = succeeds(&mut rig.command(&["status"]));
    let is_it =
        |line: &str| line.starts_with(&format!("warning: {member}: ")) && line.contains(cause);
    assert!(status.lines().any(is_it), "{status}");
}

fn wait_for_recovery(rig: &Rig, member: &str, fault: &str) {
    wait_until("the path to be tried again", || {
        rig.fetch_many("/sound", 10);
        rig.metric(member, &format!("path_fault{{fault=\"{fault}\"}}")) == 0
    });
}

#[test]
fn lost_requests_go_by_the_slow_path_until_the_kernels_own_works_again() {
    let Some(rig) = start(Family::V4, |_| ()) else {
        return;
    };
    drop_from(&rig, "r1", &format!("udp sport != 6363 {KIND} 1"));
    is_served_again_in_time(&rig, rig.router);
    shows(
        &rig,
        "r1",
        "requests_lost",
        "requests that the kernel steers do not reach",
    );
    assert!(!rig.is_attached("native") && !rig.is_attached("generic"));
    mend(&rig);
    wait_for_recovery(&rig, "r1", "requests_lost");
    rig.wait_for_next_hops();
    assert!(rig.is_attached("native"));
}

#[test]
fn what_only_xdp_loses_is_sent_through_the_network_stack() {
    let Some(rig) = start(Family::V6, |_| ()) else {
        return;
    };
    // What the router's network stack sends leaves by a second cable, which XDP knows nothing of.
    let host = rig.host("r1");
    let cable = format!(
        "ip link add side up master br0 type veth peer name eth1 netns {}
        bridge link set dev side learning off flood off",
        host.path().unwrap().display()
    );
    rig.hosts.at_port(rig.router.ip(), &cable).unwrap();
    let diversion = "ip link set eth1 up
        tc qdisc add dev eth0 clsact
        tc filter add dev eth0 egress u32 match u8 0 0 action mirred egress redirect dev eth1";
    host.run(diversion).unwrap();
    drop_from(&rig, "r1", &format!("meta l4proto udp {KIND} 1"));
    is_served_again_in_time(&rig, rig.router);
    shows(
        &rig,
        "r1",
        "requests_lost",
        "so the kernel sends through the network stack",
    );
    assert!(rig.is_attached("generic"));
    rig.origin.take_asked();
    rig.running["r1"].signal(testkit::Signal::SIGSTOP);
    assert_eq!(rig.fetch_many("/bytes/8000", 10).len(), 10);
}

#[test]
fn replies_that_do_not_leave_the_routers_kernel_go_by_its_socket() {
    let Some(rig) = start(Family::V4, |config| config.reply = ReplyMode::ViaRouter) else {
        return;
    };
    // The process's socket sets "don't fragment", and the packets that nodes make do not.
    drop_from(&rig, "r1", "udp sport 6363 ip frag-off == 0");
    is_served_again_in_time(&rig, rig.router);
    shows(
        &rig,
        "r1",
        "replies_lost",
        "do not get through the router's kernel",
    );
}

#[test]
fn direct_replies_that_are_filtered_go_through_the_router_until_they_are_not() {
    let Some(rig) = start(Family::V4, |_| ()) else {
        return;
    };
    drop_from(&rig, "n2", "ip saddr 198.18.0.2");
    is_served_again_in_time(&rig, rig.router);
    shows(
        &rig,
        "r1",
        "direct_replies_lost",
        "replies that n2 sends from the router's address",
    );
    assert!(rig.is_attached("native") && rig.in_kernel("r1", "replied") > 0);
    mend(&rig);
    wait_for_recovery(&rig, "r1", "direct_replies_lost");
}

fn with_af_xdp(config: &mut cluster::Config) {
    config.nodes[0].af_xdp = Some("eth0".into());
}

#[test]
fn a_node_whose_af_xdp_loses_replies_uses_its_sockets_and_tries_again() {
    let Some(rig) = start(Family::V4, with_af_xdp) else {
        return;
    };
    let node = rig.address("n1");
    wait_until("replies to take af_xdp", || {
        (0..30).for_each(|item| rig.peer.fetch(node, &format!("/sound/{item}")));
        rig.events("n1", "af_xdp_sent") > 20
    });
    drop_from(&rig, "n1", "udp sport 6363 ip frag-off == 0");
    is_served_again_in_time(&rig, node);
    shows(
        &rig,
        "n1",
        "af_xdp_replies_lost",
        "what the node sends through af_xdp does not arrive",
    );
    assert_eq!(rig.metric("n1", "ndn_af_xdp"), 0);
    mend(&rig);
    wait_until("af_xdp to be tried again", || {
        rig.metric("n1", "ndn_af_xdp") == 1
    });
}

#[test]
fn a_node_whose_af_xdp_loses_requests_uses_its_sockets() {
    let Some(rig) = start(Family::V4, with_af_xdp) else {
        return;
    };
    // The network stack has a note that this field means nothing yet, and AF_XDP has none.
    add_rule(
        &rig,
        Family::V4.client(),
        "udp dport 6363 udp checksum set 1",
    );
    is_served_again_in_time(&rig, rig.address("n1"));
    shows(
        &rig,
        "n1",
        "af_xdp_requests_lost",
        "what XDP hands to af_xdp does not reach the node",
    );
}

#[test]
fn doctor_sends_real_requests_and_fails_where_only_they_are_lost() {
    let Some(rig) = start(Family::V4, |_| ()) else {
        return;
    };
    let doctor = |host: &lab::Namespace| rig.command_on(host, &["doctor"]);
    for (host, from) in [
        (rig.host("r1"), "n1"),
        (rig.host("n3"), "this machine"),
        (rig.client.clone(), "this machine"),
    ] {
        let (before, findings) = (rig.in_kernel("r1", "steered"), succeeds(&mut doctor(&host)));
        let proof = format!(
            "requests from {from} to {} were answered by 3 nodes\n",
            rig.router
        );
        assert!(findings.contains(&proof), "{findings}");
        assert!(rig.in_kernel("r1", "steered") >= before + 3);
    }
    assert_eq!(rig.origin.take_asked(), [""; 0]);

    drop_from(&rig, "r1", &format!("udp sport != 6363 {KIND} 1"));
    let findings = succeeds(&mut doctor(&rig.host("r1")));
    assert!(
        findings.contains("WARN  path       r1: requests that the kernel steers"),
        "{findings}"
    );
    drop_from(
        &rig,
        "r1",
        &format!("ip daddr 198.18.0.12 udp dport 6363 {KIND} 1"),
    );
    let findings = fails(&mut doctor(&rig.client), 1, "1 check failed");
    assert!(
        findings.contains("for the names of n2 get no answer"),
        "{findings}"
    );
}

#[test]
fn doctors_requests_are_answered_under_every_strategy() {
    for strategy in StrategyKind::ALL {
        let edit = |config: &mut cluster::Config| {
            (config.strategy, config.routers[0].xdp) = (strategy, XdpMode::Off);
            if !strategy.is_hash_routing() {
                config.nodes[0].parent = Some("n2".into());
            }
        };
        let Some(rig) = Rig::start(Family::V4, edit) else {
            return;
        };
        let findings = succeeds(&mut rig.command(&["doctor"]));
        assert!(
            findings.contains(", on the slow path"),
            "{strategy}: {findings}"
        );
        assert_eq!(rig.origin.take_asked(), [""; 0], "{strategy}");
    }
}

#[test]
fn damaged_requests_never_cost_a_router_its_kernel_and_a_strangers_cost_a_node_nothing() {
    let Some(rig) = start(Family::V4, with_af_xdp) else {
        return;
    };
    let ip = Family::V4.origin().ip();
    let stranger = rig
        .hosts
        .get(ip)
        .enter(|| testkit::Peer::at((ip, 0).into()));
    for sender in [ip, Family::V4.client()] {
        rig.hosts.get(sender).run("ethtool -K eth0 tx off").unwrap();
        add_rule(&rig, sender, "udp dport 6363 udp checksum set 1");
    }
    for _ in 0..40 {
        stranger.send(rig.address("n1"), &interest("/damaged"));
        assert!(stranger.poll(PATIENCE / 2).is_none());
    }
    assert_eq!(
        rig.metric("n1", "ndn_dropped_total{reason=\"malformed\"}"),
        40
    );
    assert_eq!(rig.metric("n1", "ndn_af_xdp"), 1);
    // The switch had checked them before it damaged them, so the router's network stack takes them.
    is_served_again_in_time(&rig, rig.router);
    assert!(rig.is_attached("generic") && rig.on_slow_path("r1", "steered") >= 100);
}
