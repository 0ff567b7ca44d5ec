//! Who the client is, behind a proxy that speaks the PROXY protocol.

use std::io::{self, Write};
use std::net::{SocketAddr, TcpListener};
use std::thread;
use std::time::Duration;

use tempfile::TempDir;
use testkit::{free_address, wait_until};

use super::proxies::{TRUST, proxy, seen_as};
use super::site::{Shape, Site};
use crate::support::{
    Cache, Client, Http2Client, Message, Origin, certify, curl, has_program, reply, run,
};

const PROXY: u8 = 0x21;
const LOCAL: u8 = 0x20;
const TCP4: u8 = 0x11;
/// The extension that says that the client used TLS.
const USED_TLS: &[u8] = &[0x20, 0, 5, 1, 0, 0, 0, 0];
const REQUEST: &[u8] = b"GET / HTTP/1.1\r\nHost: a.test\r\n\r\n";

fn text(source: &str, port: u16) -> Vec<u8> {
    format!("PROXY TCP4 {source} 198.18.0.1 5000 {port}\r\n").into()
}

fn framed(command: u8, family: u8, rest: &[u8]) -> Vec<u8> {
    let len = (rest.len() as u16).to_be_bytes();
    [b"\r\n\r\n\0\r\nQUIT\n", &[command, family][..], &len, rest].concat()
}

/// Version 2, for the client 198.18.1.1.
fn binary(port: u16, extensions: &[u8]) -> Vec<u8> {
    let ends = [198, 18, 1, 1, 198, 18, 0, 1, 20, 0];
    framed(
        PROXY,
        TCP4,
        &[&ends[..], &port.to_be_bytes(), extensions].concat(),
    )
}

/// An extension that says nothing.
fn padding(len: u16) -> Vec<u8> {
    [&[4][..], &len.to_be_bytes(), &vec![0; len.into()]].concat()
}

#[test]
fn the_header_names_the_client_and_fields_count_only_from_a_further_proxy() {
    let six = b"PROXY TCP6 2001:db8::1 2001:db8::2 5000 80\r\n";
    for site in Site::each(TRUST) {
        for (header, expected) in [
            (text("198.18.1.1", 80), "198.18.1.1 http"),
            (text("198.18.1.1", 443), "198.18.1.1 https"),
            (text("198.18.9.1", 80), "198.18.1.9 https"),
            (text("198.18.3.1", 80), "403"),
            (six.to_vec(), "403"),
            (binary(80, &[]), "198.18.1.1 http"),
            (binary(443, &[]), "198.18.1.1 https"),
            (binary(80, USED_TLS), "198.18.1.1 https"),
            (
                binary(80, &[&padding(3000), USED_TLS].concat()),
                "198.18.1.1 https",
            ),
            (framed(PROXY, 0x21, &[0x20; 36]), "403"),
        ] {
            let fields = "X-Forwarded-For: 198.18.1.9\nX-Forwarded-Proto: https";
            let response = proxy(&site).send(&header).ask("GET /", fields).response();
            assert_eq!(
                seen_as(&site, &response),
                expected,
                "{}",
                header.escape_ascii()
            );
        }
    }
}

#[test]
fn a_client_that_the_header_does_not_name_cannot_name_itself() {
    let site = Site::start(Shape::OneBox, TRUST);
    let headers = [
        b"PROXY UNKNOWN\r\n".to_vec(),
        framed(PROXY, 0, &[]),
        framed(LOCAL, 0, &[]),
    ];
    let seen = headers.map(|header| {
        let ask = |start, fields| proxy(&site).send(&header).ask(start, fields).response();
        let client = seen_as(&site, &ask("GET /", "X-Forwarded-For: 198.18.1.9"));
        format!(
            "{client}, PURGE {}",
            ask("PURGE /", "X-Forwarded-For: 198.18.2.1").status()
        )
    });
    assert_eq!(seen, ["403, PURGE 403"; 3]);
}

#[test]
fn the_header_may_come_in_any_pieces_and_holds_for_the_whole_connection() {
    let site = Site::start(Shape::OneBox, TRUST);
    for header in [text("198.18.1.1", 443), binary(80, USED_TLS)] {
        let bytes = [&header, REQUEST].concat();
        for size in [1, 7, header.len() - 1, header.len() + 1, bytes.len()] {
            let mut connection = proxy(&site);
            for piece in bytes.chunks(size) {
                connection.send(piece);
                // So that the pieces are likely to be read apart.
                thread::sleep(Duration::from_millis(2));
            }
            assert_eq!(seen_as(&site, &connection.response()), "198.18.1.1 https");
            assert_eq!(
                seen_as(&site, &connection.send(REQUEST).response()),
                "198.18.1.1 https"
            );
            let again = [&text("198.18.1.2", 80), REQUEST].concat();
            assert_eq!(connection.send(again).response().status(), 400);
        }
        let mut connection = proxy(&site);
        connection.send(&header);
        let response = Http2Client::over(connection).ask("GET", "a.test", b"/", "", b"");
        assert_eq!(seen_as(&site, &response), "198.18.1.1 https");
    }
}

#[test]
fn a_header_that_is_malformed_too_long_or_a_strangers_serves_nothing() {
    let site = Site::start(Shape::OneBox, TRUST);
    let headers = [
        text("198.18.1", 80),
        text("2001:db8::1", 80),
        b"PROXY TCP4 198.18.1.1 198.18.0.1 5000\r\n".to_vec(),
        b"PROXY TCP4 198.18.1.1 198.18.0.1 5000 65536\r\n".to_vec(),
        [b"PROXY UNKNOWN ", &[b'x'; 5000][..]].concat(),
        framed(0x31, TCP4, &[1; 12]),
        framed(0x22, TCP4, &[1; 12]),
        framed(PROXY, TCP4, &[1; 11]),
        binary(80, &padding(4096)),
    ];
    for (count, header) in (1..).zip(headers) {
        let is_closed = proxy(&site).send([&header, REQUEST].concat()).gets_closed();
        assert!(is_closed, "{}", header.escape_ascii());
        wait_until("it to count", || {
            site.cache.count("dropped_malformed") == count
        });
    }
    for header in [text("198.18.1.1", 80), binary(80, &[])] {
        let response = site
            .cache
            .client()
            .send([&header, REQUEST].concat())
            .response();
        assert_eq!(response.status(), 400);
    }
    assert_eq!(site.pages.origin.count(), 0);
}

#[test]
fn an_extension_that_overruns_the_header_is_malformed() {
    let site = Site::start(Shape::OneBox, TRUST);
    let mut connection = proxy(&site);
    connection.send([&binary(80, &USED_TLS[..4]), REQUEST].concat());
    assert!(Message::read_head(&mut connection.0).is_none());
    wait_until("it to count", || site.cache.count("dropped_malformed") == 1);
}

/// A TCP balancer for one connection, which sends `header` first.
fn balancer(header: Vec<u8>, to: SocketAddr) -> SocketAddr {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    thread::spawn(move || {
        let (front, back) = (
            listener.accept()?.0,
            Client::from_host(2, to).0.into_inner(),
        );
        (&back).write_all(&header)?;
        thread::scope(|scope| {
            scope.spawn(|| io::copy(&mut &front, &mut &back));
            io::copy(&mut &back, &mut &front)
        })
    });
    address
}

#[test]
fn the_header_comes_before_tls() {
    if !has_program("curl") || !has_program("openssl") {
        return;
    }
    let origin = Origin::start(|request, out| {
        let said = ["x-forwarded-for", "x-forwarded-proto"].map(|name| request.field(name));
        reply(out, 200, "", said.join(" "))
    });
    let (folder, https) = (TempDir::new().unwrap(), free_address());
    let [chain, key] = certify(folder.path(), "a.test");
    let settings = format!(
        "allow = ['198.18.1.1']\n[http]\n{TRUST}\ncertificate = [{{ chain = '{chain}', key = '{key}' }}]"
    );
    let _cache = Cache::cluster(&origin.url(), &settings, &[&format!("https = '{https}'")]);
    for (header, version) in [
        (text("198.18.1.1", 443), "--http1.1"),
        (binary(8443, &[]), "--http2"),
    ] {
        let url = format!("https://{}/", balancer(header, https));
        assert_eq!(
            run(curl().args([version, "--cacert", &chain, &url])),
            "198.18.1.1 https"
        );
    }
}
