//! Open connections, while the cluster changes under them.

use std::collections::BTreeSet;

use lab::Family;

use crate::site::Site;
use crate::web::{self, echo, reshuffle, tunnel_events};

#[test]
fn a_hundred_downloads_outlive_twenty_table_changes_a_drain_a_restart_and_another_router() {
    for family in [Family::V4, Family::V6] {
        let mut spare = None;
        let Some(site) = Site::routed(family, |config| spare = config.nodes.pop()) else {
            return;
        };
        let mut site = site.started();
        let mut downloads = site.web.slow_downloads(100, 25);
        let mut idle: Vec<_> = (0..10).map(|_| site.web.connect(None)).collect();
        for stream in &mut idle {
            echo(stream, 10);
        }
        let carried = web::carried(&site, "r1");
        for round in 0..=20 {
            site.change(|config| reshuffle(config, round));
            match round {
                3 => {
                    site.change(|config| config.nodes.extend(spare.take()));
                    site.start("n3");
                    site.wait_for_health("r1", "n3", true);
                }
                6 => {
                    assert_eq!(web::carried(&site, "r1"), carried);
                    site.stop("r1").unwrap();
                    web::advance(&mut downloads);
                    site.start("r1");
                }
                13 => {
                    site.running.remove("r2");
                    site.start("r2");
                    site.route_to("r2");
                }
                _ => {}
            }
            web::advance(&mut downloads);
        }
        // They have sent nothing through any of it, and now send full-size segments.
        for stream in &mut idle {
            echo(stream, 200_000);
        }
        site.route_to("r1");
        site.frozen(|| web::finish(downloads));
        assert!(tunnel_events(&site, "forwarded") > 1000);
        assert!(site.in_kernel("r2", "tcp_steered") > 1000);
    }
}

#[test]
fn a_node_takes_up_a_routers_new_address_with_no_restart() {
    let Some(mut site) = Site::switched(Family::V4, |_| ()) else {
        return;
    };
    let service = site.web.service;
    site.change(|config| config.routers[0].http = None);
    site.start_all();
    site.stop("r1").unwrap();
    site.change(|config| config.routers[0].http = Some(service));
    site.start("r1");
    site.wait_for_kernel();
    site.frozen(|| site.web.post(100_000));
}

#[test]
fn servers_that_are_both_router_and_node_hand_connections_over() {
    let Some(site) = Site::routed(Family::V4, |config| {
        // The second server has two nodes.
        for ((node, router), port) in config.nodes.iter_mut().zip([0, 1, 1]).zip(6400..) {
            node.listen = (config.routers[router].own_ip(), port).into();
        }
    }) else {
        return;
    };
    let mut site = site.started();
    let mut downloads = site.web.slow_downloads(40, 4);
    let nodes: BTreeSet<_> = downloads.iter().map(web::Download::node).collect();
    assert_eq!(nodes.len(), 3);
    for (round, router) in (8..).zip(["r2", "r1", "r2", "r1"]) {
        site.change(|config| reshuffle(config, round));
        site.route_to(router);
        web::advance(&mut downloads);
        site.web.post(100_000);
    }
    web::finish(downloads);
    assert_eq!(web::carried(&site, "r2"), 0);
}
