//! Who the client is, behind a proxy that says so in fields.

use std::fs;
use std::net::TcpStream;
use std::process::Command;

use testkit::{Daemon, free_address, wait_until};

use super::site::{Shape, Site};
use crate::support::{Client, FRESH, Http2Client, Message, has_program};

/// Of these addresses, `allow` has none. It has 127.0.0.1 and 198.18.1.0/24.
pub(super) const TRUST: &str = "trusted_proxies = ['127.0.0.2', '198.18.9.0/24']
purge_from = ['198.18.2.1']";

pub(super) fn proxy(site: &Site) -> Client {
    Client::from_host(2, site.cache.nodes[0].http)
}

/// The client and the scheme that the origin was told of, or else the status.
pub(super) fn seen_as(site: &Site, response: &Message) -> String {
    if response.status() != 200 {
        return response.status().to_string();
    }
    let request = site.pages.last();
    let clients = request.field("x-forwarded-for");
    let client = clients.rsplit(',').next().unwrap().trim();
    format!("{client} {}", request.field("x-forwarded-proto"))
}

#[test]
fn a_trusted_proxy_names_the_client_of_each_request() {
    for site in Site::each(TRUST) {
        let mut connection = proxy(&site);
        let mut multiplexed = Http2Client::over(proxy(&site));
        for (fields, expected) in [
            ("For: 198.18.1.1", "198.18.1.1 http"),
            ("For: 198.18.1.2\nProto: https", "198.18.1.2 https"),
            ("For: 198.18.3.1, 198.18.1.1", "198.18.1.1 http"),
            ("For: 198.18.1.1, 198.18.9.1", "198.18.1.1 http"),
            ("For: 198.18.3.1\nFor: 198.18.1.1", "198.18.1.1 http"),
            ("For: 198.18.1.1, unknown", "0.0.0.0 http"),
            ("Forwarded: for=198.18.1.1;proto=https", "198.18.1.1 https"),
            ("Forwarded: For=\"198.18.1.1:99\"", "198.18.1.1 http"),
            (
                "Forwarded: for=198.18.1.1\nProto: https",
                "198.18.1.1 https",
            ),
            ("Forwarded: proto=https, for=198.18.1.1", "198.18.1.1 http"),
            (
                "Forwarded: for=198.18.1.1, for=198.18.9.1",
                "198.18.1.1 http",
            ),
            ("Forwarded: for=198.18.1.1, for=_hidden", "0.0.0.0 http"),
            (
                "Forwarded: for=198.18.1.2\nFor: 198.18.1.1",
                "198.18.1.1 http",
            ),
            ("For: 198.18.3.1", "403"),
            ("For: 198.18.1.1, 198.18.3.1", "403"),
            ("For: 198.18.1.1, 2001:db8::1", "403"),
            ("Forwarded: for=198.18.1.1, for=\"[2001:db8::1]\"", "403"),
            ("Forwarded: for=198.18.1.1\nFor: 198.18.3.1", "403"),
        ] {
            let fields = fields
                .replace("For:", "X-Forwarded-For:")
                .replace("Proto:", "X-Forwarded-Proto:");
            let response = connection.ask("GET /", &fields).response();
            assert_eq!(seen_as(&site, &response), expected, "{fields}");
            if response.field("connection") == "close" {
                connection = proxy(&site);
            }
            let response = multiplexed.ask("GET", "a.test", b"/", &fields, b"");
            assert_eq!(seen_as(&site, &response), expected, "HTTP/2 {fields}");
        }
    }
}

#[test]
fn the_word_of_any_other_peer_counts_for_nothing() {
    for site in Site::each(TRUST) {
        for fields in [
            "X-Forwarded-For: 198.18.2.1\nX-Forwarded-Proto: https",
            "X-Forwarded-For: 198.18.1.1, 127.0.0.2",
            "Forwarded: for=198.18.2.1;proto=https",
        ] {
            assert_eq!(seen_as(&site, &site.get("/", fields)), "127.0.0.1 http");
            assert_eq!(site.ask("PURGE /", fields).status(), 403);
            let mut stranger = Client::from_host(5, site.cache.nodes[0].http);
            assert_eq!(stranger.ask("GET /", fields).response().status(), 403);
        }
    }
}

#[test]
fn the_proxys_word_counts_for_the_key_hits_purges_and_the_log() {
    for site in Site::each(TRUST) {
        let ask = |start, client: &str, scheme: &str| {
            let fields = format!("X-Forwarded-For: {client}\nX-Forwarded-Proto: {scheme}");
            let response = proxy(&site).ask(start, &fields).response();
            (response.status(), response.is_hit())
        };
        site.pages
            .set("/a", 301, &format!("{FRESH}\nLocation: https://a.test/a"));
        assert_eq!(ask("GET /a", "198.18.1.1", "http"), (301, false));
        site.pages.set("/a", 200, FRESH);
        for (start, client, scheme, expected) in [
            ("GET /a", "198.18.1.7", "https", (200, false)),
            ("GET /a", "198.18.1.8", "https", (200, true)),
            ("GET /a", "198.18.1.1", "http", (301, true)),
            ("GET /a", "198.18.3.1", "https", (403, false)),
            ("GET /a", "198.18.2.1", "https", (403, false)),
            ("PURGE /a", "198.18.2.1, 198.18.1.1", "http", (403, false)),
            ("PURGE /a", "198.18.2.1", "http", (200, false)),
            ("GET /a", "198.18.1.1", "https", (200, false)),
            ("GET /a", "198.18.1.1", "http", (200, false)),
        ] {
            assert_eq!(
                ask(start, client, scheme),
                expected,
                "{start} {client} {scheme}"
            );
        }
        for client in ["198.18.1.7 ", "198.18.1.8 "] {
            let line = site.logged(client);
            assert!(
                line.starts_with(client) && line.contains("https://a.test/a"),
                "{line}"
            );
        }
    }
}

#[test]
fn a_request_that_names_no_client_is_the_proxys_own() {
    let site = Site::start(
        Shape::OneBox,
        "trusted_proxies = ['127.0.0.1', '127.0.0.2']",
    );
    let field = "X-Forwarded-Proto: https";
    assert_eq!(seen_as(&site, &site.get("/", field)), "127.0.0.1 https");
    assert_eq!(proxy(&site).ask("GET /", field).response().status(), 403);
}

#[test]
fn a_reload_ends_the_trust_in_a_proxy_that_is_connected() {
    let site = Site::start(Shape::OneBox, "trusted_proxies = ['127.0.0.1']");
    let mut connection = site.cache.client();
    let mut ask = || {
        seen_as(
            &site,
            &connection
                .ask("GET /", "X-Forwarded-For: 198.18.1.1")
                .response(),
        )
    };
    assert_eq!(ask(), "198.18.1.1 http");
    site.cache.reload("['127.0.0.1']", "[]");
    assert_eq!(ask(), "127.0.0.1 http");
}

#[test]
fn nginx_names_the_client_in_a_field_and_by_the_proxy_protocol() {
    const STREAM: &str = "/usr/lib/nginx/modules/ngx_stream_module.so";
    if !has_program("nginx") || !has_program(STREAM) {
        return;
    }
    let site = Site::start(Shape::Relayed, TRUST);
    let (cache, by_field, by_protocol) = (site.cache.nodes[0].http, free_address(), free_address());
    let temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
        .map(|kind| format!("{kind}_temp_path {kind};"));
    let text = format!(
        "load_module {STREAM}; daemon off; master_process off; pid pid; events {{}}
        http {{
            access_log off; {} proxy_bind 127.0.0.2; proxy_http_version 1.1;
            proxy_set_header X-Forwarded-For $proxy_add_x_forwarded_for;
            proxy_set_header X-Forwarded-Proto $scheme;
            server {{ listen {by_field}; location / {{ proxy_pass http://{cache}; }} }}
        }}
        stream {{
            server {{ listen {by_protocol}; proxy_bind 127.0.0.2; proxy_protocol on; proxy_pass {cache}; }}
        }}",
        temporary.concat()
    );
    fs::write(site.cache.path("nginx.conf"), text).unwrap();
    let mut nginx = Command::new(testkit::find("nginx").unwrap());
    nginx.args(["-e", "stderr", "-c", "nginx.conf", "-p"]);
    let _nginx = Daemon::spawn(nginx.arg(site.cache.folder.path()));
    for front in [by_field, by_protocol] {
        wait_until("nginx to listen", || TcpStream::connect(front).is_ok());
        for (host, expected) in [(1, "127.0.0.1 http"), (5, "403")] {
            let forged = "X-Forwarded-For: 198.18.1.1\nX-Forwarded-Proto: https";
            let response = Client::from_host(host, front)
                .ask("GET /", forged)
                .response();
            assert_eq!(seen_as(&site, &response), expected);
        }
    }
}
