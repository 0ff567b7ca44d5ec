//! Connections that the router's process carries, where the kernel's way does not work.

use std::io::{ErrorKind, Read};

use cluster::{ReplyMode, XdpMode};
use lab::Family;
use testkit::{Daemon, has, succeeds, wait_until};

use crate::site::Site;
use crate::web::{self, carried};

/// Every node serves, and sees the client's own address.
#[track_caller]
fn serves(site: &Site) {
    let mut nodes: Vec<_> = (0..40).map(|_| site.web.get(100_000)).collect();
    nodes.sort_unstable();
    nodes.dedup();
    assert_eq!(nodes, ["n1", "n2", "n3"]);
    (0..6).for_each(|_| site.web.post(300_000));
    let client = site.family().client().to_string();
    let posts = site
        .web
        .origin
        .requests()
        .into_iter()
        .filter(|one| one.word(0) == "POST");
    posts.for_each(|post| assert_eq!(post.field("x-forwarded-for"), client));
}

#[track_caller]
fn says(site: &Site, member: &str, words: &str) {
    site.running[member].wait_for_log(words);
    let status = site.command(&["status"]).output().unwrap();
    let status = String::from_utf8_lossy(&status.stdout) + String::from_utf8_lossy(&status.stderr);
    assert!(status.contains(words), "{status}");
}

#[test]
fn without_xdp_the_router_carries_connections_and_says_so() {
    for family in [Family::V4, Family::V6] {
        let Some(mut site) = Site::switched(family, |config| config.routers[0].xdp = XdpMode::Off)
        else {
            return;
        };
        site.start_all();
        serves(&site);
        says(
            &site,
            "r1",
            "carries the HTTP connections, since XDP does not steer",
        );
        assert_eq!(carried(&site, "r1"), 46);

        // Before the router knows that it is down, too.
        let mut download = std::iter::repeat_with(|| site.web.start_download(30 << 20, Some(4096)))
            .find(|one| one.node() == "n1")
            .unwrap();
        site.running.remove("n1");
        (0..20).for_each(|_| drop(site.web.get(10)));
        let mut rest = Vec::new();
        let outcome = download
            .stream
            .read_to_end(&mut rest)
            .map_err(|error| error.kind());
        assert!(
            matches!(outcome, Ok(_) | Err(ErrorKind::ConnectionReset)) && rest.len() < 30 << 20
        );
        drop(download);
        wait_until("the router to close what has ended", || {
            site.metric("r1", "carried_connections_open") == 0
        });
    }
}

#[test]
fn open_connections_stay_as_they_are_when_the_reply_mode_changes() {
    let Some(site) = Site::switched(Family::V4, |_| ()) else {
        return;
    };
    let mut site = site.started();
    let (before, mut downloads) = (carried(&site, "r1"), site.web.slow_downloads(10, 3));
    site.change(|config| config.reply = ReplyMode::ViaRouter);
    says(&site, "r1", "since reply is");
    downloads.extend(site.web.slow_downloads(10, 100));
    assert_eq!(carried(&site, "r1"), before + 10);
    web::advance(&mut downloads);
    serves(&site);
    site.change(|config| config.reply = ReplyMode::Direct);
    site.wait_for_kernel();
    web::finish(downloads);
}

#[test]
fn a_node_whose_direct_replies_are_filtered_has_its_connections_carried_until_they_are_not() {
    for (family, source) in [(Family::V4, "ip saddr"), (Family::V6, "ip6 saddr")] {
        let Some(site) = Site::switched(family, |_| ()).filter(|_| has("nft")) else {
            return;
        };
        let site = site.started();
        let answers = format!("{source} {} tcp sport 80", site.web.service.ip());
        let mend = site.drop_from("n2", &answers);
        site.wait_for_fault("tcp_handshakes_lost", true);
        says(&site, "r1", "direct replies to TCP do not come from n2,");
        let before = carried(&site, "r1");
        let at_n2 = (0..40).filter(|_| site.web.get(1000) == "n2").count();
        assert_eq!(carried(&site, "r1") - before, at_n2 as u64);
        serves(&site);
        // A second node's loss is the same fault, and one mending ends both.
        let _mend = site.drop_from("n3", &answers);
        says(
            &site,
            "r1",
            "direct replies to TCP do not come from n2, n3,",
        );
        mend(&site);
        site.wait_for_fault("tcp_handshakes_lost", false);
        let step_downs = "path_step_downs_total{fault=\"tcp_handshakes_lost\"}";
        assert_eq!(site.metric("r1", step_downs), 1);
        site.frozen(|| serves(&site));
    }
}

#[test]
fn steered_segments_that_do_not_arrive_are_found_out_by_audits() {
    let Some(site) = Site::switched(Family::V4, |_| ()).filter(|_| has("nft")) else {
        return;
    };
    let site = site.started();
    let mut downloads = site.web.slow_downloads(10, 3);
    // Only what the kernel wraps has no checksum.
    let _mend = site.drop_from("r1", "udp checksum 0");
    web::advance(&mut downloads);
    site.wait_for_fault("requests_lost", true);
    serves(&site);
    assert!(carried(&site, "r1") > 0);
    web::finish(downloads);
}

#[test]
fn a_node_without_privileges_says_so_and_passes_on_the_segments_of_others() {
    let Some(mut site) = Site::switched(Family::V6, |_| ()).filter(|_| has("setpriv")) else {
        return;
    };
    for member in ["n1", "n2", "r1"] {
        site.start(member);
    }
    site.wait_for_kernel();
    let downloads = site.web.slow_downloads(30, 3);
    let (own, mut command) = (
        site.member_command("n3"),
        site.host("n3").command("setpriv"),
    );
    command
        .args(["--bounding-set=-all", "--inh-caps=-all"])
        .arg(own.get_program())
        .args(own.get_args());
    command.env("HASHROUTE_CONFIG", site.path("cluster.toml"));
    site.running
        .insert("n3".into(), Daemon::start(&mut command));
    site.wait_for_health("r1", "n3", true);
    says(&site, "n3", "takes no steered TCP connections");
    serves(&site);
    web::finish(downloads);
    assert!(site.metric("n3", "tunnel_events_total{event=\"forwarded\"}") > 0);
}

#[test]
fn the_routers_own_machine_is_served_too() {
    let Some(site) = Site::switched(Family::V4, |config| {
        config.allow.push(Family::V4.ip(2).into());
    })
    .filter(|_| has("curl")) else {
        return;
    };
    let site = site.started();
    let mut fetch = site.host("r1").command("curl");
    fetch.args(crate::http_support::curl().get_args()).args([
        "--data",
        "hello",
        &format!("http://{}/echo", site.web.service),
    ]);
    assert_eq!(succeeds(&mut fetch), "hello");
}
