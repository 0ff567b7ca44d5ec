//! The one address in a cluster that has a secret.

use std::fs;
use std::io::{Read, Write};
use std::net::SocketAddr;

use cluster::ReplyMode;
use lab::Family;
use socket2::{Domain, Socket, Type};
use testkit::wait_until;

use crate::site::Site;
use crate::web::{self, carried, reshuffle};

const SECRETS: [&str; 2] = [
    "q1Zr8mV0c2Jd7hXw4nLk9sTy3uBe6gPa5fRi",
    "Yk3vT7eWq0Lx5Hn2Rb8Jc4Mz6Gd1Fs9UaPi7",
];

/// Gives every member these lines, and waits until each sends with the first and has no others.
fn set_secrets(site: &Site, lines: &[&str]) {
    let listed = |member: &String| {
        let scrape = site.metrics(member);
        let series = scrape
            .lines()
            .filter(|line| line.starts_with("hashroute_secret_sends"));
        series.collect::<String>()
    };
    let before: Vec<_> = site.running.keys().map(listed).collect();
    fs::write(site.path("draft"), lines.join("\n")).unwrap();
    fs::rename(site.path("draft"), site.path("secret")).unwrap();
    for (member, before) in site.running.keys().zip(before) {
        wait_until("a member to take up its secrets", || {
            listed(member) != before
        });
    }
}

fn start(first_line: &str) -> Option<Site> {
    let mut site = Site::switched(Family::V4, |_| ())?;
    set_secrets(&site, &[first_line]);
    let path = site.path("secret");
    site.change(|config| config.secret_file = Some(path));
    Some(site.started())
}

#[test]
fn steered_and_carried_downloads_outlive_a_rotation_and_table_changes() {
    let Some(mut site) = start(SECRETS[0]) else {
        return;
    };
    let (before, mut downloads) = (carried(&site, "r1"), site.web.slow_downloads(20, 6));
    site.change(|config| config.reply = ReplyMode::ViaRouter);
    downloads.extend(site.web.slow_downloads(10, 400));
    assert_eq!(carried(&site, "r1"), before + 10);
    site.change(|config| config.reply = ReplyMode::Direct);
    let [old, new] = SECRETS;
    for (round, lines) in (0..).zip([&[old, new][..], &[new, old], &[new]]) {
        set_secrets(&site, lines);
        site.change(|config| reshuffle(config, round));
        web::advance(&mut downloads);
    }
    web::finish(downloads);
    assert!(web::tunnel_events(&site, "forwarded") > 0);
}

/// What a node answers to one who has the router's address, and names the lab's client.
fn answer_to_impostor(site: &Site) -> Vec<u8> {
    let open = || Socket::new(Domain::IPV4, Type::STREAM, None);
    let mut socket = site.host("r1").enter(open).unwrap();
    socket.connect(&site.address("n1").into()).unwrap();
    let client = SocketAddr::new(Family::V4.client(), 40_000);
    let mut header = Vec::new();
    let ends = proxy_header::ProxiedAddress::stream(client, site.web.service);
    (proxy_header::ProxyHeader::with_address(ends).encode_v2(&mut header)).unwrap();
    socket.write_all(&header).unwrap();
    let mut answer = vec![0];
    if socket.read_exact(&mut answer).is_err() {
        return Vec::new();
    }
    socket
        .write_all(b"GET /10 HTTP/1.1\r\nConnection: close\r\nHost: a.test\r\n\r\n")
        .unwrap();
    socket.read_to_end(&mut answer).unwrap();
    answer
}

#[test]
fn a_routers_address_names_a_client_only_with_the_secret() {
    let Some(site) = start("plain") else {
        return;
    };
    let answer = answer_to_impostor(&site);
    assert!(
        answer.starts_with(b"\x01HTTP/1.1 200"),
        "{}",
        answer.escape_ascii()
    );
    for lines in [
        &["plain", SECRETS[0]][..],
        &[SECRETS[0], "plain"],
        &[SECRETS[0]],
    ] {
        set_secrets(&site, lines);
    }
    assert_eq!(answer_to_impostor(&site), b"");
    assert_eq!(
        site.metric("n1", "http_dropped_total{reason=\"not_a_member\"}"),
        1
    );
}
