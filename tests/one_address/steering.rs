//! Connections that the kernel steers.

use std::collections::BTreeMap;
use std::io::{ErrorKind, Read};
use std::net::Ipv4Addr;

use cluster::{Certificate, XdpMode};
use lab::Family;
use router_common::tcp::{Flow, flag};
use socket2::{Domain, Protocol, Socket, Type};
use testkit::{has, wait_until};

use crate::http_support::{certify, curl, pattern};
use crate::site::Site;
use crate::web::{self, tunnel_events};

#[test]
fn curl_fetches_over_tls_across_a_gateway_with_the_routers_process_frozen() {
    for family in [Family::V4, Family::V6] {
        let folder = tempfile::tempdir().unwrap();
        if !has("curl") || !testkit::available("openssl", testkit::find("openssl").is_some()) {
            return;
        }
        let [chain, key] = certify(folder.path(), "a.test");
        let service = (family.ip_on(9, 9), 443).into();
        let Some(site) = Site::routed(family, |config| {
            config.http.certificates = vec![Certificate {
                chain: chain.clone().into(),
                key: key.into(),
            }];
            config
                .routers
                .iter_mut()
                .for_each(|router| router.https = Some(service));
        }) else {
            return;
        };
        let site = site.started();
        site.frozen(|| {
            for (version, len) in [("--http1.1", 3_000_000), ("--http2", 3_000_001)] {
                let mut fetch = site.client.command("curl");
                fetch
                    .args(curl().get_args())
                    .args([version, "--cacert", &chain]);
                fetch.args([
                    "--connect-to",
                    &format!("a.test:443:{service}"),
                    &format!("https://a.test/{len}"),
                ]);
                let output = fetch.output().unwrap();
                assert!(
                    output.stdout == pattern(0, 0..len),
                    "{}",
                    output.stderr.escape_ascii()
                );
            }
            site.web.post(3_000_000);
        });
        let seen = site.web.origin.requests();
        let fetch = seen
            .iter()
            .find(|request| request.word(1) == "/3000000")
            .unwrap();
        assert_eq!(
            fetch.field("x-forwarded-for"),
            family.ip_on(1, 2).to_string()
        );
        assert_eq!(fetch.field("x-forwarded-proto"), "https");
        assert_eq!(site.in_kernel("r1", "tcp_slow_path"), 0);
        assert_eq!(tunnel_events(&site, "slow_path"), 0);
    }
}

#[test]
fn connections_are_spread_by_weight_in_either_mode_and_a_local_node_has_its_share() {
    for (family, xdp) in [
        (Family::V4, XdpMode::Native),
        (Family::V6, XdpMode::Native),
        (Family::V4, XdpMode::Generic),
        (Family::V6, XdpMode::Generic),
    ] {
        let Some(site) = Site::switched(family, |config| {
            config.routers[0].xdp = xdp;
            config.nodes[0].listen = (family.ip(2), 6400).into();
            config.nodes[1].weight = Some(2.0);
            // Its own port 80 takes nothing of the router's.
            config.nodes[2].http = Some((family.ip(13), 80).into());
        }) else {
            return;
        };
        let site = site.started();
        let mut shares = BTreeMap::<_, u32>::new();
        site.frozen(|| {
            (0..400).for_each(|_| *shares.entry(site.web.get(10)).or_default() += 1);
            (0..12).for_each(|_| site.web.post(300_000));
        });
        // Five standard deviations.
        for (node, mean) in [("n1", 100), ("n2", 200), ("n3", 100)] {
            assert!(shares[node].abs_diff(mean) < 50, "{xdp}: {shares:?}");
        }
        assert!(site.metric("r1", "steered_segments_total{node=\"n2\"}") > 400);
        assert_eq!(site.metric("r1", "steered_requests_total{node=\"n2\"}"), 0);
        assert_eq!(tunnel_events(&site, "slow_path"), 0);
    }
}

#[test]
fn once_a_killed_node_is_down_every_connection_succeeds_and_its_own_are_reset() {
    let Some(site) = Site::switched(Family::V4, |_| ()) else {
        return;
    };
    let mut site = site.started();
    let mut downloads = site.web.slow_downloads(30, 4);
    let (lost, kept): (Vec<_>, Vec<_>) = downloads.drain(..).partition(|one| one.node() == "n2");
    site.host("n2").run("ip link set eth0 down").unwrap();
    site.running.remove("n2");
    site.wait_for_health("r1", "n2", false);
    for _ in 0..100 {
        assert_ne!(site.web.get(10), "n2");
    }
    web::finish(kept);
    assert!(!lost.is_empty());
    std::thread::scope(|scope| {
        for mut download in lost {
            scope.spawn(move || {
                let outcome = download.stream.read_to_end(&mut Vec::new());
                assert_eq!(outcome.unwrap_err().kind(), ErrorKind::ConnectionReset);
            });
        }
    });
    assert_eq!(
        site.metric("r1", "path_step_downs_total{fault=\"tcp_handshakes_lost\"}"),
        0
    );
}

/// Sends bare segments from `count` addresses that nobody has.
fn flood(site: &Site, flags: u8, count: u32) {
    let open = || {
        Socket::new(
            Domain::IPV4,
            Type::RAW,
            Some(Protocol::from(libc::IPPROTO_RAW)),
        )
    };
    let socket = site.client.enter(open).unwrap();
    for number in 0..count {
        let source = (
            Ipv4Addr::from_bits(0xC613_0000 + number),
            40_000 + u16::from(flags),
        )
            .into();
        let mut packet = Vec::new();
        Flow::new(source, site.web.service)
            .bare_segment(flags, number, |part| packet.extend_from_slice(part));
        socket.send_to(&packet, &site.web.service.into()).unwrap();
    }
}

#[test]
fn floods_fill_no_table_and_clients_get_in_by_syn_cookies() {
    let Some(site) = Site::routed(Family::V4, |_| ()) else {
        return;
    };
    site.gateway()
        .run("ip route add blackhole 198.19.0.0/16")
        .unwrap();
    let site = site.started();
    let cookies_taken = || -> u64 {
        let of = |node| {
            let counters = site
                .host(node)
                .run("nstat -asz TcpExtSyncookiesRecv")
                .unwrap();
            counters
                .split_whitespace()
                .nth(2)
                .unwrap()
                .parse::<u64>()
                .unwrap()
        };
        ["n1", "n2", "n3"].map(of).iter().sum()
    };
    flood(&site, flag::SYN, 30_000);
    (0..30).for_each(|_| drop(site.web.get(10)));
    assert!(cookies_taken() >= 30);
    assert!(site.in_kernel("r1", "tcp_steered") > 20_000);
    assert_eq!(site.metric("r1", "carried_connections_open"), 0);
    let searches = tunnel_events(&site, "searches");
    assert!(searches < 30, "{searches}");

    flood(&site, flag::ACK, 3000);
    wait_until("the strangers to be reset", || {
        tunnel_events(&site, "reset") > 1000
    });
    site.web.get(10);
    for node in ["n1", "n2", "n3"] {
        assert_eq!(site.metric(node, "tunnel_forwarded_connections"), 0);
    }
}

#[test]
fn a_client_outside_allow_is_refused_by_its_own_address() {
    for xdp in [XdpMode::Auto, XdpMode::Off] {
        let Some(mut site) = Site::switched(Family::V4, |config| {
            config.routers[0].xdp = xdp;
            config.allow = vec![Family::V4.ip(2).into()];
        }) else {
            return;
        };
        site.start_all();
        let mut refusal = String::new();
        site.web.connect(None).read_to_string(&mut refusal).unwrap();
        assert!(refusal.starts_with("HTTP/1.1 403"), "{xdp}: {refusal}");
    }
}

#[test]
fn doctor_and_replay_are_clients_of_the_address() {
    let Some(site) = Site::switched(Family::V4, |_| ()).filter(|_| has("nft")) else {
        return;
    };
    let site = site.started();
    std::fs::write(
        site.path("trace.csv"),
        "name\nhttp://a.test/100\nhttp://a.test/100\n",
    )
    .unwrap();
    testkit::succeeds(
        site.command(&["replay", "--parallel=1", "--trace"])
            .arg(site.path("trace.csv")),
    );
    assert!(
        site.web
            .origin
            .requests()
            .iter()
            .any(|one| one.word(1) == "/100")
    );

    let findings =
        || String::from_utf8(site.command(&["doctor"]).output().unwrap().stdout).unwrap();
    assert!(findings().contains("198.18.0.2:80 has taken 16 connections"));
    // The router's own test does not pass this.
    let _mend = site.drop_from("n1", "ip daddr 198.18.0.100 tcp sport 80");
    wait_until("doctor to connect to n1", || {
        findings().contains("a connection to 198.18.0.2:80 failed")
    });
}
