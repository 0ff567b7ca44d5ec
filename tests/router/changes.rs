//! Changes of the cluster under load.

use cluster::{ReplyMode, Routes};
use lab::Family;
use testkit::{fails, name, succeeds, wait_until};

use crate::support::Rig;

#[test]
fn no_request_is_lost_across_a_hundred_table_changes_and_router_restarts() {
    let Some(mut rig) = Rig::start(Family::V4, |config| config.reply = ReplyMode::ViaRouter) else {
        return;
    };
    rig.wait_for_next_hops();
    let requests = rig.under_load(|rig| {
        for round in 0..100_u8 {
            rig.reconfigure(&["r1"], |config| {
                let node = &mut config.nodes[usize::from(round % 3)];
                node.weight = Some(1.0 + f64::from(round % 7 + 1) + f64::from(round) / 1000.0);
                // A growing pin map has the program itself replaced.
                node.pins
                    .push(format!("/load/bytes/{}/{round}", usize::from(round) * 20));
                config.nodes[0].drained = round % 10 == 3;
            });
            match round {
                30 => rig.stop("r1").unwrap(),
                60 => drop(rig.running.remove("r1")),
                _ => continue,
            }
            rig.start("r1");
        }
    });
    assert!(requests > 1000);
    assert!(rig.in_kernel("r1", "steered") > 100);
}

#[test]
fn a_fourth_node_takes_a_quarter_of_the_names_from_their_previous_homes() {
    const NAMES: usize = 1200;
    let Some(mut rig) = Rig::start(Family::V4, |_| ()) else {
        return;
    };
    rig.fetch_many("/item", NAMES);
    let homes = |rig: &Rig| {
        let routes = Routes::new(rig.config().clone().into());
        let home = |item| routes.home(0, name(&format!("/item/{item}")).steering_hash(0));
        (0..NAMES).map(home).collect::<Vec<_>>()
    };
    let before = homes(&rig);
    rig.hosts
        .plug(Family::V4.node(4).listen.ip(), "eth0")
        .unwrap();
    rig.under_load(|rig| {
        rig.reconfigure(&["r1", "n1", "n2", "n3"], |config| {
            config.nodes.push(Family::V4.node(4));
        });
        rig.start("n4");
        rig.wait_for_health("r1", "n4", true);
    });
    let moved: Vec<_> = before
        .iter()
        .zip(homes(&rig))
        .filter(|(old, new)| *old != new)
        .collect();
    assert!(moved.iter().all(|(_, new)| *new == Some(3)));
    assert!((260..340).contains(&moved.len()), "{}", moved.len());
    rig.origin.take_asked();
    let steered = rig.steered()[3];
    assert!(rig.fetch_many("/item", NAMES).len() * 50 < moved.len());
    assert_eq!(rig.steered()[3] - steered, moved.len() as u64);

    rig.under_load(|rig| drop(succeeds(&mut rig.command(&["drain", "n1"]))));
    rig.origin.take_asked();
    let steered = rig.steered()[0];
    assert!(rig.fetch_many("/item", NAMES).len() * 50 < NAMES / 4);
    assert_eq!(rig.steered()[0], steered);
}

#[test]
fn a_router_that_was_down_or_cut_off_catches_up_on_drains() {
    let Some(mut rig) = Rig::start(Family::V4, |_| ()) else {
        return;
    };
    let steered_to_n1 = |rig: &Rig, drained: u64| {
        wait_until("the router to catch up", || {
            rig.metric("r1", "node_drained{node=\"n1\"}") == drained
        });
        rig.wait_for_health("r1", "n1", true);
        let before = rig.steered()[0];
        rig.fetch_many("/item", 60);
        rig.steered()[0] - before
    };
    rig.running.remove("r1");
    fails(&mut rig.command(&["drain", "n1"]), 1, "r1: ");
    rig.start("r1");
    assert_eq!(steered_to_n1(&rig, 1), 0);

    let block = "nft add table ip lab
        nft add chain ip lab in { type filter hook input priority 0 ; }
        nft add rule ip lab in iif eth0 ip protocol tcp drop";
    rig.host("r1").run(block).unwrap();
    fails(&mut rig.command(&["drain", "n1", "--undo"]), 1, "r1: ");
    assert_eq!(steered_to_n1(&rig, 1), 0);
    rig.host("r1").run("nft delete table ip lab").unwrap();
    assert!(steered_to_n1(&rig, 0) > 0);
}

#[test]
fn allow_changes_in_the_kernel_and_an_invalid_file_changes_nothing() {
    let Some(mut rig) = Rig::start(Family::V4, |_| ()) else {
        return;
    };
    std::fs::write(rig.path("cluster.toml"), "version = 1\nallow = [").unwrap();
    rig.running["r1"].wait_for_log("refused");
    rig.fetch_many("/item", 10);
    rig.reconfigure(&["r1"], |config| {
        config.allow = vec![Family::V4.ip(99).into()];
    });
    rig.peer.send(rig.router, &testkit::interest("/item/0"));
    wait_until("the client to be refused", || {
        rig.in_kernel("r1", "not_allowed") == 1
    });
}

#[test]
fn a_router_steers_to_its_own_cluster_and_to_pins() {
    let edit = |config: &mut cluster::Config| {
        for (node, cluster) in config.nodes.iter_mut().zip(["east", "west", "west"]) {
            node.cluster = cluster.into();
        }
        config.routers[0].cluster = Some("west".into());
        config.nodes[2].pins = (0..50).map(|item| format!("/pinned/{item}")).collect();
    };
    let Some(rig) = Rig::start(Family::V4, edit) else {
        return;
    };
    rig.fetch_many("/pinned", 50);
    assert_eq!(rig.steered(), [0, 0, 50]);
    rig.fetch_many("/item", 50);
    assert!(matches!(rig.steered()[..], [0, 10..40, _]));
    assert!(rig.in_kernel("r1", "steered") > 0);
}
