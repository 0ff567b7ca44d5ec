//! Servers that are each a router and a node, alone and behind one address.

use std::net::IpAddr;

use cluster::{Config, ReplyMode, Router};
use lab::{Family, Hosts, Namespace};
use testkit::{Signal, checkout, succeeds, wait_until};

use crate::support::{Rig, patient};

/// `n1` shares the router's machine, on another port of its address.
fn beside_the_router(family: Family, edit: impl FnOnce(&mut Config)) -> Option<Rig> {
    Rig::start(family, |config| {
        config.nodes[0].listen = (family.ip(2), 6364).into();
        edit(config);
    })
}

#[track_caller]
fn serves_with_routers_stopped(rig: &Rig, prefix: &str) {
    let signal = |signal| {
        rig.config()
            .routers
            .iter()
            .for_each(|one| rig.running[&one.name].signal(signal));
    };
    signal(Signal::SIGSTOP);
    for size in [100, 8000] {
        assert_eq!(
            rig.fetch_many(&format!("{prefix}/bytes/{size}"), 20).len(),
            20
        );
    }
    signal(Signal::SIGCONT);
}

#[test]
fn a_node_on_the_routers_machine_is_reached_in_the_kernel() {
    for family in [Family::V4, Family::V6] {
        for reply in [ReplyMode::Direct, ReplyMode::ViaRouter] {
            let Some(rig) = beside_the_router(family, |config| config.reply = reply) else {
                return;
            };
            rig.host("r1")
                .sysctl("ipv4/conf/all/rp_filter", "1")
                .unwrap();
            // Clients can be reached only from the router's address, as on a machine with several uplinks.
            let (ip, own, client) = (
                if family == Family::V4 { "ip" } else { "ip -6" },
                rig.router.ip(),
                family.client(),
            );
            let routes = format!(
                "{ip} route add unreachable {client}\n{ip} rule add from {own} lookup 9\n{ip} route add {client} dev eth0 table 9"
            );
            rig.host("r1").run(&routes).unwrap();
            rig.wait_for_next_hops();
            let before = rig.events("n1", "requests");
            serves_with_routers_stopped(&rig, "");
            assert!(rig.events("n1", "requests") > before + 5 && rig.is_attached("native"));
        }
    }
}

/// Waits until all of a node's share of 30 requests comes through `AF_XDP`.
#[track_caller]
fn wait_for_af_xdp(rig: &Rig, node: &str) {
    let counts =
        || ["requests", "af_xdp_received", "af_xdp_sent"].map(|event| rig.events(node, event));
    wait_until("requests and replies to take af_xdp", || {
        let (before, deferred) = (counts(), rig.in_kernel("r1", "deferred"));
        rig.fetch_many("/lane", 30);
        let [requests, received, sent] = std::array::from_fn(|at| counts()[at] - before[at]);
        requests > 0
            && received >= requests
            && sent == requests
            && rig.in_kernel("r1", "deferred") == deferred
    });
    rig.origin.take_asked();
}

#[test]
fn its_af_xdp_shares_the_routers_program_through_restarts_and_changes() {
    for family in [Family::V4, Family::V6] {
        let edit = |config: &mut Config| config.nodes[0].af_xdp = Some("eth0".into());
        let Some(mut rig) = beside_the_router(family, edit) else {
            return;
        };
        rig.wait_for_next_hops();
        wait_for_af_xdp(&rig, "n1");
        serves_with_routers_stopped(&rig, "");
        for member in ["n1", "r1"] {
            rig.stop(member).unwrap();
            rig.start(member);
            rig.wait_for_health("r1", "n1", true);
            wait_for_af_xdp(&rig, "n1");
        }
        // This takes a new program.
        rig.edit(|config| config.routers[0].hot_entries = Some(4))
            .unwrap();
        rig.running["r1"].wait_for_log("applied the cluster file");
        wait_for_af_xdp(&rig, "n1");
        assert!(!rig.running["n1"].log().contains("WARN") && rig.is_attached("native"));
    }
}

#[test]
fn a_restarted_node_does_not_miss_what_was_redirected_to_its_last_process() {
    let edit = |config: &mut Config| config.nodes[0].af_xdp = Some("eth0".into());
    let Some(mut rig) = beside_the_router(Family::V4, edit) else {
        return;
    };
    rig.wait_for_next_hops();
    wait_for_af_xdp(&rig, "n1");
    rig.stop("n1").unwrap();
    // So the node takes its first readings before it has the program's maps.
    rig.running["r1"].signal(Signal::SIGSTOP);
    rig.start("n1");
    std::thread::sleep(2 * datapath::ROUND);
    rig.running["r1"].signal(Signal::SIGCONT);
    rig.running["n1"].wait_for_log("af_xdp is fed");
    // An arrival would excuse them, so no request is sent while a loss could be found.
    std::thread::sleep(10 * datapath::ROUND);
    let log = rig.running["n1"].log();
    assert!(!log.contains("WARN"), "{log}");
    wait_for_af_xdp(&rig, "n1");
}

/// The blocks of this language in the recipe, in order.
fn recipe(language: &str) -> Vec<String> {
    let page = std::fs::read_to_string(checkout().join("docs/shared-address.md")).unwrap();
    let blocks = page
        .split("```")
        .filter_map(|block| block.strip_prefix(language));
    blocks.map(str::to_owned).collect()
}

/// The recipe's two servers and its origin on a switch, and the client behind their gateway.
fn behind_one_address(edit: impl FnOnce(&mut Config)) -> Option<(Rig, Namespace)> {
    let mut config = Config::from_bytes(recipe("toml")[0].as_bytes()).unwrap();
    (config.health, config.admin.port) = (patient(Family::V4, 0).health, None);
    config.health.fall = 20;
    edit(&mut config);
    let (gateway_ip, client_ip): (IpAddr, IpAddr) =
        ([198, 18, 0, 254].into(), [198, 18, 1, 100].into());
    let mut hosts = lab::available().then(|| Hosts::for_cluster(&config, gateway_ip).unwrap())?;
    let (gateway, client) = (hosts.get(gateway_ip), Namespace::new().unwrap());
    gateway.connect("eth1", &client, "eth0").unwrap();
    gateway.sysctl("ipv4/ip_forward", "1").unwrap();
    gateway
        .run("ip address add 198.18.1.1/24 dev eth1")
        .unwrap();
    client
        .run("ip address add 198.18.1.100/24 dev eth0\nip route add default via 198.18.1.1")
        .unwrap();
    hosts.insert(client_ip, &client);
    let on_the_lan = "ip route add 198.18.0.0/24 dev eth0";
    let [on_servers, _, on_gateway] = &recipe("sh")[..3] else {
        unreachable!();
    };
    for server in config.routers.iter().map(Router::own_ip) {
        let routes = format!("{on_the_lan}\nip route replace default via {gateway_ip}");
        hosts
            .get(server)
            .run(&format!("{routes}\n{on_servers}"))
            .unwrap();
    }
    gateway.run(on_the_lan).unwrap();
    gateway
        .sysctl("ipv4/fib_multipath_hash_policy", "1")
        .unwrap();
    gateway.run(on_gateway).unwrap();
    let mut rig = Rig::on(hosts, config, client_ip);
    rig.start_all();
    Some((rig, gateway))
}

#[test]
fn two_servers_behind_one_address_serve_through_either_and_with_one_gone() {
    for (reply, af_xdp) in [
        (ReplyMode::Direct, None),
        (ReplyMode::ViaRouter, None),
        (ReplyMode::Direct, Some("eth0")),
    ] {
        let edit = |config: &mut Config| {
            config.reply = reply;
            config
                .nodes
                .iter_mut()
                .for_each(|node| node.af_xdp = af_xdp.map(str::to_owned));
        };
        let Some((mut rig, gateway)) = behind_one_address(edit) else {
            return;
        };
        let in_kernel = |rig: &Rig| ["r1", "r2"].map(|router| rig.in_kernel(router, "steered"));
        wait_until("the gateway to use both routers", || {
            rig.another_peer().fetch(rig.router, "/spread");
            !in_kernel(&rig).contains(&0)
        });
        let through = |server: &str| {
            gateway
                .run(&format!(
                    "ip route replace {} via {server}",
                    rig.router.ip()
                ))
                .unwrap()
        };
        for (index, server) in ["198.18.0.11", "198.18.0.12"].into_iter().enumerate() {
            through(server);
            wait_until("the kernel to steer everything", || {
                let before = in_kernel(&rig)[index];
                rig.fetch_many("/warm", 20);
                in_kernel(&rig)[index] == before + 20
            });
            let before = in_kernel(&rig)[index];
            serves_with_routers_stopped(&rig, &format!("/{server}"));
            assert_eq!(in_kernel(&rig)[index], before + 40);
        }
        let status = succeeds(&mut rig.command(&["status"]));
        assert!(
            status.matches("XDP native").count() == 2 && !status.contains("warning"),
            "{status}"
        );

        through("198.18.0.11");
        if af_xdp.is_some() {
            wait_for_af_xdp(&rig, "n1");
            assert!(rig.in_kernel("r2", "af_xdp") > 0);
        }
        rig.host("n2").run("ip link set eth0 down").unwrap();
        for watcher in ["r1", "n1"] {
            rig.wait_for_health(watcher, "n2", false);
        }
        rig.running.remove("n2");
        rig.running.remove("r2");
        rig.origin.take_asked();
        rig.running["r1"].signal(Signal::SIGSTOP);
        assert_eq!(rig.fetch_many("/alone/bytes/8000", 20).len(), 20);
    }
}

#[test]
fn a_router_with_an_address_of_its_own_serves_by_every_path() {
    for (family, xdp) in [
        (Family::V6, cluster::XdpMode::Auto),
        (Family::V4, cluster::XdpMode::Off),
    ] {
        for reply in [ReplyMode::Direct, ReplyMode::ViaRouter] {
            let Some(mut rig) = Rig::new(family, |config| {
                let router = &mut config.routers[0];
                (router.address, router.xdp, config.reply) = (Some(family.ip(3)), xdp, reply);
            }) else {
                return;
            };
            rig.host("r1")
                .run(&format!("ip address add {} dev eth0", family.ip(2)))
                .unwrap();
            rig.start("r1");
            rig.fetch("/with/no/node/bytes/8000");
            rig.running.remove("r1");
            rig.start_all();
            rig.origin.take_asked();
            if xdp == cluster::XdpMode::Off {
                assert_eq!(rig.fetch_many("/bytes/8000", 20).len(), 20);
            } else {
                rig.wait_for_next_hops();
                serves_with_routers_stopped(&rig, "");
            }
        }
    }
}
