//! Packets that are too big, for the way to a node or for the way back.

use lab::{Family, Namespace};

use crate::site::Site;
use crate::web::tunnel_events;

#[test]
fn a_gateways_word_that_a_reply_is_too_big_reaches_the_node() {
    for family in [Family::V4, Family::V6] {
        let Some(mut site) = Site::switched(family, |config| {
            config.allow = vec![family.ip_on(1, 2).into()];
        }) else {
            return;
        };
        // The lab's client becomes the gateway of another, and alone knows that the way there is narrow.
        let (gateway, client) = (site.client.clone(), Namespace::new().unwrap());
        let ([near, far], via) = ([2, 1].map(|host| family.ip_on(1, host)), family.client());
        client.connect("eth0", &gateway, "g1").unwrap();
        client.run(&format!("ip address add {near} dev eth0\nip route add {far} dev eth0\nip route add default via {far}")).unwrap();
        gateway
            .run(&format!(
                "ip address add {far} dev g1\nip route add {near} dev g1 mtu lock 1280"
            ))
            .unwrap();
        for key in ["ipv4/ip_forward", "ipv6/conf/all/forwarding"] {
            gateway.sysctl(key, "1").unwrap();
        }
        for member in ["r1", "n1", "n2", "n3"] {
            (site.host(member).run(&format!(
                "ip route add {via} dev eth0\nip route add {near} via {via}"
            )))
            .unwrap();
        }
        site.web.client = client;
        let site = site.started();
        site.frozen(|| (0..40).for_each(|_| drop(site.web.get(100_000))));
        let learnt = site
            .host("n1")
            .run(&format!("ip route get {near}"))
            .unwrap();
        assert!(learnt.contains("mtu 1280"), "{learnt}");
    }
}

#[test]
fn segments_that_do_not_fit_once_wrapped_go_in_fragments() {
    for family in [Family::V4, Family::V6] {
        let Some(site) = Site::switched(family, |_| ()) else {
            return;
        };
        // Only the router knows, so the nodes ask for full-size segments.
        for node in &site.config().nodes {
            (site.host("r1").run(&format!(
                "ip route add {} dev eth0 mtu 1300",
                node.listen.ip()
            )))
            .unwrap();
        }
        let site = site.started();
        (0..6).for_each(|_| site.web.post(200_000));
        assert!(site.on_slow_path("r1", "tcp_steered") > 500);
        assert!(tunnel_events(&site, "slow_path") > 500);
    }
}

#[test]
fn a_narrow_link_that_neither_end_knows_of_cuts_steered_segments_up() {
    let Some(site) = Site::routed(Family::V4, |_| ()) else {
        return;
    };
    for node in &site.config().nodes {
        let (ip, subnet) = (node.listen.ip(), 3 + node.name[1..].parse::<u8>().unwrap());
        (site
            .gateway()
            .run(&format!("ip route add {ip} dev g{subnet} mtu lock 1200")))
        .unwrap();
    }
    let site = site.started();
    site.frozen(|| (0..6).for_each(|_| site.web.post(200_000)));
    assert!(tunnel_events(&site, "slow_path") > 500);
}

#[test]
fn jumbo_frames_are_steered_whole() {
    let Some(site) = Site::switched(Family::V4, |_| ()) else {
        return;
    };
    site.hosts.set_mtu(9000).unwrap();
    let site = site.started();
    site.frozen(|| (0..6).for_each(|_| site.web.post(500_000)));
    assert_eq!(site.in_kernel("r1", "tcp_slow_path"), 0);
}
