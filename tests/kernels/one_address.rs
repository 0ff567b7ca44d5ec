//! The cluster's one address for HTTP, with members in the guest.

use cluster::Config;
use lab::Family;
use testkit::wait_until;

use crate::scripts::{as_unit, up};
use crate::site::{Machine, Site};
use crate::web::{self, ORIGIN_PORT, Web};

fn with_http(interface: &str, family: Family) -> impl FnOnce(&mut Config) {
    move |config| {
        config.routers[0].interface = interface.into();
        web::configure(
            config,
            (family.ip(2), 80).into(),
            (family.ip(1), ORIGIN_PORT).into(),
        );
    }
}

/// Both nodes take downloads and uploads that the router's process does not carry.
#[track_caller]
fn serves(site: &Site<'_>, family: Family) -> Web {
    let web = Web::start(site, (family.ip(1), ORIGIN_PORT).into());
    wait_until("the kernel to steer to both nodes", || {
        let before = web::carried(site, "r1");
        let nodes: Vec<_> = (0..8).map(|_| web.get(30_000)).collect();
        (0..8).for_each(|_| web.post(30_000));
        web::carried(site, "r1") == before && nodes.iter().any(|node| *node != nodes[0])
    });
    assert_eq!(site.in_kernel("r1", "tcp_slow_path"), 0);
    assert_eq!(
        site.metric("r1", "path_step_downs_total{fault=\"requests_lost\"}"),
        0
    );
    web
}

/// The router and one of the nodes are the guest's. The long run is for the oldest kernel.
pub(crate) fn downloads_outlive_changes(machine: &Machine) {
    let wiring = up("eth0", 2) + &up("eth0", 11);
    let mut site = machine
        .site(&["r1", "n1"], &wiring, with_http("eth0", Family::V4))
        .start();
    let web = serves(&site, Family::V4);
    let (count, rounds) = if machine.series == "6.1" {
        (100, 0..=20)
    } else {
        (10, 9..=12)
    };
    let mut downloads = web.slow_downloads(count, 6);
    for round in rounds {
        let deliver = |lab: &lab::Lab| {
            let (path, draft) = (lab.path("cluster.toml"), lab.path("draft"));
            (machine
                .guest
                .write(&draft, &std::fs::read_to_string(&path).unwrap()))
            .unwrap();
            let script = format!(
                "mv {} {}; kill -HUP $(cat /run/*.pid)",
                draft.display(),
                path.display()
            );
            machine.guest.run(&script).unwrap();
        };
        site.reconfigure_by(&["r1"], |config| web::reshuffle(config, round), deliver);
        if round == 11 {
            site.stop_inside("r1");
            site.start_inside("", "r1");
        }
        // An emulated node is slow, so each takes a step in every fourth round.
        let due = downloads.iter_mut().skip(usize::from(round % 4)).step_by(4);
        web::advance(due);
    }
    site.signal("r1", "STOP");
    web::finish(downloads);
    assert!(web::tunnel_events(&site, "forwarded") > 0);
}

/// Its card refuses native XDP, and passes on segments that senders have neither split nor finished.
/// All else is turned on too, which is the most that the verifier is asked to take.
pub(crate) fn in_generic_mode(machine: &Machine) {
    let (family, wiring) = if machine.series == "6.1" {
        (
            Family::V6,
            "ip address add 2001:db8::2/64 dev eth4; ip link set eth4 up".to_owned(),
        )
    } else {
        (Family::V4, up("eth4", 2))
    };
    let site = machine.site(&["r1"], &wiring, |config| {
        with_http("eth4", family)(config);
        let router = &mut config.routers[0];
        (router.hot_entries, router.reply_rate, router.ndn_ethernet) = (Some(4), Some(1000), true);
    });
    let site = site.start();
    serves(&site, family);
    assert!(site.is_attached("generic") && site.in_kernel("r1", "deferred") > 0);
}

pub(crate) fn a_node_as_the_unit_runs_it(machine: &Machine) {
    let wiring = "ip address add 2001:db8::b/64 dev eth2; ip link set eth2 up";
    let mut site = machine.site(&["n1"], wiring, with_http("eth0", Family::V6));
    site.start_outside();
    site.run("chown -R 999 /tmp");
    site.start_inside(&as_unit("node"), "n1");
    site.start_router();
    serves(&site, Family::V6);
    assert_eq!(web::tunnel_events(&site, "slow_path"), 0);
}
