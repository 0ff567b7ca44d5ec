//! Attaching the program, keeping it across processes, and taking it off.

use cluster::{ReplyMode, XdpMode};
use lab::Family;
use testkit::{Signal, fails, succeeds, wait_until};

use crate::support::Rig;

fn has_xdp(rig: &Rig) -> bool {
    rig.host("r1")
        .run("ip link show eth0")
        .unwrap()
        .contains("prog/xdp")
}

fn serves_with_the_process_stopped(rig: &Rig, prefix: &str) {
    rig.wait_for_next_hops();
    rig.running["r1"].signal(Signal::SIGSTOP);
    assert_eq!(rig.fetch_many(prefix, 10).len(), 10);
    rig.running["r1"].signal(Signal::SIGCONT);
}

#[test]
fn a_veth_peer_without_gro_gets_generic_mode_and_the_cure() {
    let Some(mut rig) = Rig::new(Family::V4, |config| config.routers[0].xdp = XdpMode::Native)
    else {
        return;
    };
    rig.hosts
        .at_port(rig.router.ip(), "ethtool -K PORT gro off")
        .unwrap();
    rig.start_nodes();
    fails(&mut rig.member_command("r1"), 1, "gro on");
    rig.edit(|config| config.routers[0].xdp = XdpMode::Auto)
        .unwrap();
    rig.start("r1");
    rig.running["r1"].wait_for_log("ethtool -K PEER gro on");
    assert!(rig.is_attached("generic"));
    serves_with_the_process_stopped(&rig, "/generic");
    rig.hosts
        .at_port(rig.router.ip(), "ethtool -K PORT gro on")
        .unwrap();
    wait_until("native mode", || rig.is_attached("native"));
    serves_with_the_process_stopped(&rig, "/native");
}

#[test]
fn a_jumbo_mtu_keeps_native_mode_for_packets_of_any_size() {
    let Some(mut rig) = Rig::new(Family::V4, |config| config.reply = ReplyMode::ViaRouter) else {
        return;
    };
    rig.hosts.set_mtu(9000).unwrap();
    rig.start_all();
    assert!(rig.is_attached("native"));
    serves_with_the_process_stopped(&rig, "/bytes/8000");
    // It spans several buffers, and so takes the slow path.
    rig.fetch(&format!("/{}", "x".repeat(6000)));
    assert_eq!(
        (
            rig.in_kernel("r1", "over_bound"),
            rig.in_kernel("r1", "malformed")
        ),
        (1, 0)
    );
}

#[test]
fn a_program_that_is_detached_is_attached_again() {
    let edit = |config: &mut cluster::Config| {
        (config.routers[0].hot_entries, config.nodes[0].af_xdp) = (Some(4), Some("eth0".into()));
    };
    let Some(rig) = Rig::start(Family::V4, edit).filter(|_| testkit::has("bpftool")) else {
        return;
    };
    for (member, links) in [("r1", 2), ("n1", 1)] {
        let descriptors =
            std::fs::read_dir(format!("/proc/{}/fdinfo", rig.running[member].id())).unwrap();
        let facts: String = descriptors
            .filter_map(|file| std::fs::read_to_string(file.ok()?.path()).ok())
            .collect();
        for id in facts
            .lines()
            .filter_map(|line| line.strip_prefix("link_id:"))
        {
            rig.host(member)
                .run(&format!("bpftool link detach id {id}"))
                .unwrap();
        }
        wait_until("each link to be made anew", || {
            rig.running[member]
                .log()
                .matches("has been detached")
                .count()
                == links
                && rig
                    .host(member)
                    .run("ip link show eth0")
                    .unwrap()
                    .contains("prog/xdp")
        });
    }
    let before = rig.events("n1", "af_xdp_received");
    serves_with_the_process_stopped(&rig, "/again");
    assert!(rig.events("n1", "af_xdp_received") > before);
}

#[test]
fn a_pinned_program_steers_through_a_crash_until_it_is_unloaded() {
    let Some(mut rig) = Rig::start(Family::V4, |_| ()) else {
        return;
    };
    rig.wait_for_next_hops();
    let unload = |rig: &Rig| rig.command_on(&rig.host("r1"), &["unload", "--name=r1"]);
    fails(&mut unload(&rig), 1, "stop it first");
    rig.running.remove("r1");
    assert_eq!(rig.fetch_many("/crashed", 10).len(), 10);
    rig.start("r1");
    serves_with_the_process_stopped(&rig, "/replaced");
    rig.stop("r1").unwrap();
    assert_eq!(rig.fetch_many("/stopped", 10).len(), 10);
    assert!(succeeds(&mut unload(&rig)).contains("detached"));
    assert!(!has_xdp(&rig));
    assert!(succeeds(&mut unload(&rig)).contains("no XDP program"));
}

#[test]
fn without_a_bpffs_the_router_says_what_it_loses() {
    let elsewhere =
        |config: &mut cluster::Config| config.routers[0].pin_dir = Some("/proc/hashroute".into());
    let Some(mut rig) = Rig::start(Family::V4, elsewhere) else {
        return;
    };
    rig.running["r1"].wait_for_log("steering stops whenever this process does");
    serves_with_the_process_stopped(&rig, "/unpinned");
    rig.stop("r1").unwrap();
    assert!(!has_xdp(&rig));
}

#[test]
fn another_program_on_the_interface_is_left_alone() {
    let Some(mut rig) = Rig::new(Family::V4, |_| ()) else {
        return;
    };
    // To `r1`, another router's program is as foreign as any.
    let mut other = rig.config().clone();
    (other.routers[0].name, other.routers[0].admin) =
        ("other".into(), Some(([127, 0, 0, 1], 1).into()));
    other.routers[0].listen.set_port(7363);
    other.routers[0].pin_dir = Some("/proc/hashroute".into());
    other.health.fall = 1;
    std::fs::write(rig.path("other.toml"), other.to_toml().unwrap()).unwrap();
    let mut command = rig.command_on(&rig.host("r1"), &["router", "--name=other", "--config"]);
    let other = testkit::Daemon::start(command.arg(rig.path("other.toml")));
    let attached = || rig.host("r1").run("ip link show eth0").unwrap();
    let before = attached();
    assert!(before.contains("prog/xdp"));
    let host = rig.host("r1");
    rig.start_all();
    rig.running["r1"].wait_for_log("already has an XDP program");
    rig.fetch_many("/slow", 10);
    assert_eq!(rig.on_slow_path("r1", "steered"), 10);
    assert_eq!(host.run("ip link show eth0").unwrap(), before);
    drop(other);
    wait_until("the interface to be taken once it is free", || {
        rig.is_attached("native")
    });
}

#[test]
fn a_missing_interface_is_named() {
    let Some(mut rig) = Rig::new(Family::V4, |_| ()) else {
        return;
    };
    rig.edit(|config| config.routers[0].interface = "eht0".into())
        .unwrap();
    fails(
        &mut rig.member_command("r1"),
        1,
        "cannot find the interface \"eht0\"",
    );
}
