//! The set-ups that labs have. The guest's cards are in [`crate::site::NICS`].

use cluster::{Config, ReplyMode};
use testkit::wait_until;

use crate::one_address;
use crate::scripts::{as_unit, up};
use crate::site::{Machine, Site};
use crate::station::{GROUP, Station};

type Case = (&'static str, fn(&Machine));

pub(crate) const ALL: &[Case] = &[
    ("virtio, and a detached link", virtio),
    ("vmxnet3 with a local node", vmxnet3),
    ("nodes behind an e1000", |machine| behind(machine, "eth2")),
    ("nodes behind a bridge", |machine| behind(machine, "br0")),
    (
        "generic mode with unfinished checksums",
        unfinished_checksums,
    ),
    ("a VLAN on an e1000", vlan),
    ("plain Ethernet on virtio", plain_ethernet),
    ("plain Ethernet on a VLAN", plain_ethernet_on_a_vlan),
    ("a router on a bond", bond),
    ("af_xdp on a bond, as the unit runs it", af_xdp_on_a_bond),
    ("af_xdp beside a router", af_xdp_beside_a_router),
    ("MTU 9000", jumbo_frames),
    ("root, and then the unit's user", root_and_then_a_user),
    (
        "HTTP through table changes",
        one_address::downloads_outlive_changes,
    ),
    ("HTTP in generic mode", one_address::in_generic_mode),
    (
        "HTTP to a node, as the unit runs it",
        one_address::a_node_as_the_unit_runs_it,
    ),
];

const BOND: &str = "ip link add bond0 type bond mode balance-xor
    ip link set eth0 master bond0; ip link set eth1 master bond0";

fn on(interface: &str, reply: ReplyMode) -> impl FnOnce(&mut Config) {
    move |config| {
        (config.routers[0].interface, config.reply) = (interface.into(), reply);
        config.routers[0].hot_entries = Some(4);
    }
}

/// The kernel comes to answer a hot name, and does so with the right bytes.
fn answers_hot_names(site: &Site<'_>) {
    for text in ["/hot/bytes/8", "/hot/bytes/1000"] {
        wait_until("a hot hit", || {
            let before = site.in_kernel("r1", "hot_hit");
            (0..40).for_each(|_| site.fetch(text));
            site.in_kernel("r1", "hot_hit") >= before + 40
        });
    }
}

fn virtio(machine: &Machine) {
    let site = machine.site(&["r1"], &up("eth0", 2), on("eth0", ReplyMode::ViaRouter));
    let site = site.start();
    site.serves_in_the_kernel("native");
    answers_hot_names(&site);
    assert!(!site.log("r1").contains("WARN"));

    site.run("echo 1 >/proc/sys/kernel/io_uring_disabled || true");
    let (is_well, findings) = site.attempt("", "doctor --name r1");
    let is_reserved = site.run("cat /proc/sys/kernel/io_uring_disabled || true") == "1\n";
    site.run("echo 0 >/proc/sys/kernel/io_uring_disabled || true");
    assert!(
        is_well && findings.contains("from n1 to 198.18.0.2:6363 were answered by 2 nodes"),
        "{findings}"
    );
    assert!(findings.contains("ok    kernel"), "{findings}");
    assert_eq!(
        findings.contains("io_uring_disabled is 1"),
        is_reserved,
        "{findings}"
    );

    site.run(r"bpftool link detach id $(bpftool link | awk -F: '/: xdp/ { print $1 }')");
    wait_until("the link to be back", || {
        site.run("ip link show eth0").contains("prog/xdp")
    });
    assert!(site.log("r1").contains("has been detached"));
    site.serves_in_the_kernel("native");

    site.stop_inside("r1");
    assert!(site.attempt("", "unload --name r1").0);
    wait_until("every program to go", || {
        !site.run("bpftool prog").contains("hashroute")
    });
}

fn vmxnet3(machine: &Machine) {
    let wiring = up("eth3", 2) + &up("eth3", 11);
    let site = machine.site(&["r1", "n1"], &wiring, on("eth3", ReplyMode::Direct));
    let mode = if machine.series == "6.1" {
        "generic"
    } else {
        "native"
    };
    site.start().serves_in_the_kernel(mode);
}

/// Clients are on virtio, and nodes and their replies on an interface that takes no redirects.
fn behind(machine: &Machine, exit: &str) {
    let bridge = "ip link add br0 type bridge; ip link set eth1 up master br0\n";
    let wiring = format!(
        "{}{}{}ip route add 198.18.0.8/29 dev {exit}",
        if exit == "br0" { bridge } else { "" },
        up("eth0", 2),
        up(exit, 3).replace("/24", "/32"),
    );
    let site = machine.site(&["r1"], &wiring, on("eth0", ReplyMode::ViaRouter));
    for node in ["n1", "n2"] {
        let route = "ip route add 198.18.0.2 via 198.18.0.3 dev eth0 onlink";
        site.host(node).run(route).unwrap();
    }
    let site = site.start();
    site.serves_in_the_kernel("native");
    assert!(
        site.log("r1")
            .contains(&format!("requests leave {exit} through the network stack"))
    );
}

/// The card's offloads are fixed, so it refuses native XDP, and passes on what senders leave unfinished.
fn unfinished_checksums(machine: &Machine) {
    let site = machine.site(&["r1"], &up("eth4", 2), on("eth4", ReplyMode::ViaRouter));
    let site = site.start();
    site.serves_in_the_kernel("generic");
    assert!(site.in_kernel("r1", "deferred") >= 40);
    answers_hot_names(&site);
    site.stop_inside("r1");
    site.start_inside("", "r1");
    let log = site.log("r1");
    assert!(
        log.contains("xdp=generic") && !log.contains("left alone"),
        "{log}"
    );
    assert!(
        log.contains("refuses native XDP: virtio_net: Can't set XDP while host"),
        "{log}"
    );
}

/// The guest's other end of the cable takes the tags off for the rest of the lab.
fn vlan_wiring(own: &str, far: &str) -> String {
    format!(
        "ip link add br0 up type bridge; ip link set eth1 up master br0
        ip link set {far} up; ip link add {far}.100 up master br0 link {far} type vlan id 100
        ip link set {own} up; ethtool -K eth5 rxvlan on
        ip link add {own}.100 link {own} type vlan id 100{}",
        up(&format!("{own}.100"), 2)
    )
}

fn vlan(machine: &Machine) {
    let wiring = vlan_wiring("eth5", "eth6");
    let site = machine.site(&["r1"], &wiring, on("eth5", ReplyMode::ViaRouter));
    let site = site.start();
    site.serves_in_the_kernel("generic");
    answers_hot_names(&site);
    let log = site.log("r1");
    assert!(
        log.contains("does not support XDP") && !log.contains("MTU"),
        "{log}"
    );
}

fn serves_stations(site: &Site<'_>) {
    let station = Station::on(&site.client);
    station.fetch_many("/stations", 3);
    let router = station.fetch(GROUP, "/who");
    wait_until("a hot hit", || {
        let before = site.in_kernel("r1", "hot_hit");
        (0..40).for_each(|_| _ = station.fetch(router, "/hot/bytes/1000"));
        site.in_kernel("r1", "hot_hit") >= before + 40
    });
    assert!(station.poll().is_none());
    site.outlasts_audits("r1");
}

fn with_ethernet(interface: &str) -> impl FnOnce(&mut Config) {
    move |config| {
        on(interface, ReplyMode::Direct)(config);
        config.routers[0].ndn_ethernet = true;
    }
}

fn plain_ethernet(machine: &Machine) {
    let mut site = machine.site(&["r1"], &up("eth0", 2), with_ethernet("eth0"));
    site.start_outside();
    site.run("mkdir -p /sys/fs/bpf/hashroute; chown -R 999 /tmp /sys/fs/bpf/hashroute");
    site.start_inside(&as_unit("router"), "r1");
    site.wait_for_next_hops();
    serves_stations(&site);
    assert!(site.is_attached("native"));
    assert_eq!(site.on_slow_path("r1", "replied"), 0);
}

/// First with tags that the card takes off, and then with tags that native XDP reads.
fn plain_ethernet_on_a_vlan(machine: &Machine) {
    for (own, far, mode) in [("eth5", "eth6", "generic"), ("eth6", "eth5", "native")] {
        let site = machine.site(&["r1"], &vlan_wiring(own, far), with_ethernet(own));
        let site = site.start();
        site.wait_for_next_hops();
        serves_stations(&site);
        assert!(site.is_attached(mode));
        assert_eq!(site.on_slow_path("r1", "replied") == 0, mode == "native");
    }
}

/// The switch knows nothing of bonds, so only one of its ports may flood to this one.
fn with_bond(machine: &Machine, case: impl FnOnce()) {
    let flood = |state| {
        let script = format!(
            "bridge link set dev tap1 bcast_flood {state} mcast_flood {state} flood {state} isolated {0}\nbridge link set dev tap0 isolated {0}",
            if state == "on" { "off" } else { "on" }
        );
        machine.guest.hypervisor.run(&script).unwrap();
    };
    flood("off");
    case();
    flood("on");
}

fn bond(machine: &Machine) {
    with_bond(machine, || {
        let mtu = if machine.series == "6.1" { 1500 } else { 9000 };
        let wiring = format!("{BOND}; ip link set bond0 mtu {mtu}{}", up("bond0", 2));
        let site = machine.site(&["r1"], &wiring, |config| {
            with_ethernet("bond0")(config);
            config.reply = ReplyMode::ViaRouter;
        });
        site.hosts.set_mtu(mtu).unwrap();
        let site = site.start();
        site.serves_in_the_kernel("native");
        assert_eq!(site.in_kernel("r1", "other_interface"), 0);
        // Only the ten replies of several buffers.
        assert_eq!(
            site.in_kernel("r1", "deferred"),
            if mtu == 9000 { 10 } else { 0 }
        );
        serves_stations(&site);
    });
}

fn uses_af_xdp(site: &Site<'_>) {
    site.wait_for_next_hops();
    let counts =
        || ["requests", "af_xdp_received", "af_xdp_sent"].map(|event| site.events("n1", event));
    wait_until("requests and replies to take af_xdp", || {
        let before = counts();
        site.fetch_many("/lane", 20);
        let [requests, received, sent] = std::array::from_fn(|at| counts()[at] - before[at]);
        requests > 0 && received >= requests && sent == requests
    });
    site.outlasts_audits("n1");
    assert_eq!(site.metric("n1", "ndn_af_xdp"), 1);
}

fn af_xdp_on_a_bond(machine: &Machine) {
    with_bond(machine, || {
        let wiring = BOND.to_owned() + &up("bond0", 11);
        let mut site = machine.site(&["n1"], &wiring, |config| {
            (config.nodes[0].af_xdp, config.nodes[0].threads) = (Some("bond0".into()), Some(2));
        });
        site.start_outside();
        site.run("chown -R 999 /tmp");
        site.start_inside(
            &format!(
                "/usr/bin/prlimit --memlock={0}:{0} {1}",
                8 << 20,
                as_unit("node")
            ),
            "n1",
        );
        site.start_router();
        uses_af_xdp(&site);
        assert!(!site.log("n1").contains("WARN"));
    });
}

/// With all that makes the program longer for the verifier.
fn af_xdp_beside_a_router(machine: &Machine) {
    let wiring = "ip link set eth0 up; ip address add 2001:db8::2/64 dev eth0; ip address add 2001:db8::b/64 dev eth0";
    let site = machine.site(&["r1", "n1"], wiring, |config| {
        let (router, node) = (&mut config.routers[0], &mut config.nodes[0]);
        (router.hot_entries, router.reply_rate) = (Some(4), Some(100_000));
        (router.address, node.pins) = (Some(node.listen.ip()), vec!["/pinned".into()]);
        (node.af_xdp, router.ndn_ethernet) = (Some("eth0".into()), true);
    });
    let site = site.start();
    uses_af_xdp(&site);
    site.serves_in_the_kernel("native");
}

fn jumbo_frames(machine: &Machine) {
    let wiring = "ip link set eth0 mtu 9000".to_owned() + &up("eth0", 2);
    let site = machine.site(&["r1"], &wiring, on("eth0", ReplyMode::ViaRouter));
    site.hosts.set_mtu(9000).unwrap();
    let site = site.start();
    // virtio-net has multi-buffer XDP from Linux 6.3.
    if machine.series == "6.1" {
        site.serves_in_the_kernel("generic");
        assert!(site.log("r1").contains("MTU too large"));
    } else {
        site.serves_in_the_kernel("native");
    }
}

fn root_and_then_a_user(machine: &Machine) {
    let wiring = up("eth0", 2) + &up("eth0", 11);
    let site = machine.site(&["r1", "n1"], &wiring, |_| ());
    let stores = site.path("stores");
    let made = format!("/sys/fs/bpf/hashroute /tmp/state {}", stores.display());
    site.run(&format!("mkdir -p {made}; chown 999 {made}"));
    let site = site.start();
    site.wait_for_next_hops();
    for (name, role, check) in [("n1", "node", "store"), ("r1", "router", "pinning")] {
        site.stop_inside(name);
        let (doctor, unit) = (format!("doctor --name {name}"), as_unit(role));
        let (findings, (is_well, own_findings)) =
            (site.attempt("", &doctor).1, site.attempt(&unit, &doctor));
        assert!(findings.contains(&format!("WARN  {check}")), "{findings}");
        assert!(
            !is_well && own_findings.contains(&format!("FAIL  {check}")),
            "{own_findings}"
        );
        let (has_run, refusal) =
            site.attempt(&format!("timeout 60 {unit}"), &site.member_arguments(name));
        let cure = refusal.split('`').find(|part| part.starts_with("chown"));
        assert!(!has_run && cure.is_some(), "{refusal}");
        site.run(cure.unwrap());
        site.start_inside(&unit, name);
    }
    site.serves_in_the_kernel("native");
    // With `-s`, since an idle thread of the admin API's pool may end once it has been listed.
    let capabilities = site.run("grep -hs CapPrm /proc/$(cat /run/n1.pid)/task/*/status | sort -u");
    assert_eq!(
        capabilities, "CapPrm:\t0000000000002400\n",
        "NET_RAW and NET_BIND_SERVICE"
    );
}
