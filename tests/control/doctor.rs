//! `doctor` finds what is wrong with a lab, and its cures work.

use std::process::Command;

use cluster::{ReplyMode, Size, XdpMode};
use lab::{Family, Lab};
use testkit::fails;

use crate::{cluster, has, json};

/// Each finding that is not `ok`, as `LEVEL CHECK: FACT => CURE`, except those of the whole machine.
fn complaints(command: &mut Command) -> Vec<String> {
    let output = command.arg("--json").output().unwrap();
    let findings = json(&String::from_utf8_lossy(&output.stdout));
    let mut found = Vec::new();
    for finding in findings.as_array().unwrap() {
        let text = |key: &str| finding[key].as_str().unwrap();
        if text("level") != "ok" && !["kernel", "buffers"].contains(&text("check")) {
            found.push(format!(
                "{} {}: {} => {}",
                text("level"),
                text("check"),
                text("fact"),
                text("cure")
            ));
        }
    }
    assert_eq!(
        output.status.success(),
        !found.iter().any(|one| one.starts_with("failure"))
    );
    found
}

fn on(lab: &Lab, member: &str) -> Vec<String> {
    complaints(&mut lab.command_on(&lab.host(member), &["doctor"]))
}

/// The cure of the finding that starts with `start`.
#[track_caller]
fn cure(found: &[String], start: &str) -> String {
    let finding = found.iter().find(|one| one.starts_with(start));
    let finding = finding.unwrap_or_else(|| panic!("no {start} in {found:#?}"));
    finding.split_once(" => ").unwrap().1.to_owned()
}

fn new_lab() -> Option<Lab> {
    let mut config = Family::V4.cluster(2);
    config.health.fall = 30;
    let build = || Lab::new(env!("CARGO_BIN_EXE_hashroute"), config, Family::V4.client()).unwrap();
    lab::available().then(build)
}

#[test]
fn a_sound_cluster_gets_no_complaint_and_a_blocked_node_is_named() {
    let Some(mut lab) = new_lab().filter(|_| has("nft")) else {
        return;
    };
    assert!(
        cure(&on(&lab, "r1"), "warning members: n2 gives no status")
            .contains("hashroute node --name n2")
    );
    lab.start_all();
    for member in ["r1", "n1"] {
        assert_eq!(on(&lab, member), [""; 0]);
    }
    let block = "nft add table ip lab
        nft add chain ip lab in { type filter hook input priority 0 ; }
        nft add rule ip lab in ip saddr 198.18.0.2 udp dport 6363 drop";
    lab.host("n2").run(block).unwrap();
    lab.wait_for_health("r1", "n2", false);
    let advice = cure(
        &on(&lab, "n1"),
        "failure members: n2 does not answer the probes of r1 ",
    );
    assert!(advice.starts_with("let UDP reach 198.18.0.12:6363"));
    lab.running.remove("r1");
    cure(&on(&lab, "r1"), "warning xdp: eth0 has an XDP program");
}

#[test]
fn each_fault_of_a_routers_machine_is_found_and_its_cure_works() {
    let Some(mut lab) = new_lab() else {
        return;
    };
    let (host, ip) = (lab.host("r1"), lab.address("r1").ip());
    host.run("ip link set eth0 mtu 9000").unwrap();
    host.sysctl("ipv4/ip_forward", "1").unwrap();
    host.sysctl("ipv4/conf/all/rp_filter", "1").unwrap();
    lab.hosts.at_port(ip, "ethtool -K PORT gro off").unwrap();
    let found = on(&lab, "r1");
    assert!(cure(&found, "warning driver").contains("ethtool -K PEER gro on"));
    lab.hosts.at_port(ip, "ethtool -K PORT gro on").unwrap();
    assert!(
        !found.iter().any(|one| one.starts_with("warning mtu")),
        "veth has multi-buffer XDP"
    );
    host.run(cure(&found, "warning rp_filter").split(',').next().unwrap())
        .unwrap();
    let is_cured = |lab: &Lab| {
        on(lab, "r1")
            .iter()
            .all(|one| one.contains("gives no status"))
    };
    assert!(is_cured(&lab));
    lab.edit(|config| config.reply = ReplyMode::ViaRouter)
        .unwrap();
    host.run(&cure(&on(&lab, "r1"), "warning offloads"))
        .unwrap();
    assert!(is_cured(&lab));

    host.run("ip link add br0 up type bridge\nip route add unreachable 198.18.0.12")
        .unwrap();
    let elsewhere = lab.path("pins");
    lab.edit(|config| {
        let router = &mut config.routers[0];
        (router.interface, router.xdp, router.pin_dir) =
            ("br0".into(), XdpMode::Native, Some(elsewhere));
    })
    .unwrap();
    let found = on(&lab, "r1");
    for start in [
        "failure driver: the driver of br0",
        "warning pinning",
        "failure members: there is no route to n2",
    ] {
        cure(&found, start);
    }
    lab.edit(|config| config.routers[0].interface = "eth9".into())
        .unwrap();
    cure(&on(&lab, "r1"), "failure interface");
    cure(
        &complaints(&mut lab.command(&["doctor", "--name=n1"])),
        "failure address",
    );
}

#[test]
fn an_interface_that_af_xdp_cannot_use_is_found() {
    let Some(mut lab) = new_lab() else {
        return;
    };
    let complaint = |lab: &mut Lab, interface: &str| {
        lab.edit(|config| config.nodes[0].af_xdp = Some(interface.into()))
            .unwrap();
        let found = on(lab, "n1");
        found.into_iter().find(|one| one.contains(" af_xdp: "))
    };
    assert!(complaint(&mut lab, "eth9").unwrap().contains("eth9"));
    assert!(complaint(&mut lab, "lo").unwrap().contains("not Ethernet"));
    assert_eq!(complaint(&mut lab, "eth0"), None);
    lab.start("n1");
    assert_eq!(complaint(&mut lab, "eth0"), None, "the program is its own");
}

#[test]
fn missing_privileges_and_unfit_stores_are_found() {
    let Some(mut lab) = new_lab().filter(|_| has("setpriv")) else {
        return;
    };
    lab.edit(|config| {
        let node = &mut config.nodes[0];
        (node.capacity, node.af_xdp) = (Size(1 << 60), Some("eth0".into()));
    })
    .unwrap();
    let powerless = |member| {
        let mut command = lab.host(member).command("setpriv");
        command.args([
            "--bounding-set=-all",
            env!("CARGO_BIN_EXE_hashroute"),
            "doctor",
            "--config",
        ]);
        complaints(
            command
                .arg(lab.path("cluster.toml"))
                .env("HASHROUTE_NO_IO_URING", "1"),
        )
    };
    cure(
        &powerless("r1"),
        "warning privileges: without CAP_BPF, CAP_PERFMON",
    );
    let found = powerless("n1");
    for start in [
        "warning privileges: without CAP_NET_RAW",
        "warning af_xdp: n1 uses its sockets: it lacks CAP_BPF",
        "warning store",
        "warning io_uring",
    ] {
        cure(&found, start);
    }
}

#[test]
fn a_failure_is_printed_with_its_cure_and_exits_with_1() {
    let cluster = cluster(1);
    std::fs::write(cluster.path("n0"), "a file where the store should be").unwrap();
    let table = fails(&mut cluster.command(&["doctor"]), 1, "1 check failed");
    assert!(
        table.contains("FAIL  store      n0 cannot write") && table.contains("cure: install -d"),
        "{table}"
    );
}
