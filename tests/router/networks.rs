//! Nodes on another interface, behind a gateway, and behind a next hop that changes.

use cluster::{Config, ReplyMode};
use lab::{Family, Hosts, Namespace};
use testkit::Signal;

use crate::support::{Rig, patient};

/// The client, the router and the nodes each on a subnet of their own, around one gateway. The
/// router has a second link to the gateway, which its route to the nodes takes.
fn routed(family: Family, config: &mut Config) -> (Hosts, std::net::IpAddr) {
    let ip = |subnet, host| family.ip_on(subnet, host);
    let bits = if family == Family::V4 { 24 } else { 64 };
    let (gateway, mut hosts) = (Namespace::gateway().unwrap(), Hosts::default());
    let wire = |host: &Namespace, interface: &str, subnet: u8| {
        host.connect(interface, &gateway, &format!("g{subnet}"))
            .unwrap();
        gateway
            .run(&format!(
                "ip address add {}/{bits} dev g{subnet}",
                ip(subnet, 1)
            ))
            .unwrap();
        host.run(&format!(
            "ip address add {}/{bits} dev {interface}",
            ip(subnet, 2)
        ))
        .unwrap();
    };
    for subnet in 1..=5 {
        let host = Namespace::new().unwrap();
        host.sysctl("ipv4/conf/all/rp_filter", "0").unwrap();
        wire(&host, "eth0", subnet);
        host.run(&format!("ip route add default via {}", ip(subnet, 1)))
            .unwrap();
        hosts.insert(ip(subnet, 2), &host);
    }
    hosts.insert(ip(1, 1), &gateway);
    let router = hosts.get(ip(2, 2));
    wire(&router, "eth1", 6);
    router
        .run(&format!("ip route add {} via {}", ip(5, 2), ip(6, 1)))
        .unwrap();
    gateway
        .run(
            &format!(
                "ip rule add from {} to {} lookup 9\nip route add {1} via {} table 9",
                ip(5, 2),
                ip(2, 2),
                ip(6, 2)
            )
            .replace("ip rule", if bits == 24 { "ip rule" } else { "ip -6 rule" }),
        )
        .unwrap();
    config.allow = vec![ip(1, 2).into()];
    config.routers[0].listen.set_ip(ip(2, 2));
    config.origins[0].url = cluster::OriginUrl::Udp((ip(3, 2), 7000).into());
    config.nodes[0].listen.set_ip(ip(4, 2));
    config.nodes[1].listen.set_ip(ip(5, 2));
    (hosts, ip(1, 2))
}

#[test]
fn both_reply_modes_work_across_a_gateway_and_a_second_interface() {
    if !lab::available() {
        return;
    }
    for family in [Family::V4, Family::V6] {
        for reply in [ReplyMode::Direct, ReplyMode::ViaRouter] {
            let mut config = Config {
                reply,
                ..patient(family, 2)
            };
            let (hosts, client) = routed(family, &mut config);
            let mut rig = Rig::on(hosts, config, client);
            rig.start_all();
            rig.wait_for_next_hops();
            assert!(rig.is_attached("native"));
            rig.running["r1"].signal(Signal::SIGSTOP);
            assert_eq!(rig.fetch_many("/bytes/100", 20).len(), 20);
            assert_eq!(rig.fetch_many("/bytes/8000", 20).len(), 20);
            rig.running["r1"].signal(Signal::SIGCONT);
            assert!(rig.steered().iter().all(|&count| count > 10));
        }
    }
}

#[test]
fn the_router_follows_a_node_to_its_new_mac_address() {
    let Some(rig) = Rig::start(Family::V4, |_| ()) else {
        return;
    };
    rig.wait_for_next_hops();
    rig.host("n2")
        .sysctl("ipv4/conf/eth0/arp_notify", "1")
        .unwrap();
    rig.host("n2")
        .run("ip link set eth0 address 02:00:00:00:00:77")
        .unwrap();
    let before = rig.events("n2", "requests");
    rig.wait_for_next_hops();
    assert!(rig.events("n2", "requests") > before);
    assert!(!rig.running["r1"].log().contains("is down"));
}

#[test]
fn other_traffic_reaches_the_routers_machine() {
    for family in [Family::V4, Family::V6] {
        let Some(rig) = Rig::start(family, |_| ()) else {
            return;
        };
        let (host, ssh) = (
            rig.host("r1"),
            std::net::SocketAddr::new(rig.router.ip(), 22),
        );
        let _listener = host.enter(|| std::net::TcpListener::bind(ssh)).unwrap();
        // This needs ARP or neighbour discovery first.
        rig.client
            .enter(|| std::net::TcpStream::connect(ssh))
            .unwrap();
        let other = host.enter(|| testkit::Peer::at(ssh));
        rig.peer.send(ssh, &testkit::interest("/a")[..9]);
        assert_eq!(other.receive().wire, testkit::interest("/a")[..9]);
        assert!(rig.in_kernel("r1", "other_traffic") >= 3);
    }
}
