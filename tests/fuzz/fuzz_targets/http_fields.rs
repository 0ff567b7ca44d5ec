//! Heads and bodies from clients and origins, through the parsers and the caching rules.
#![no_main]
// The crate keeps these modules to itself, and most of what they offer is for its other ones.
#![allow(
    dead_code,
    clippy::cast_possible_truncation,
    clippy::cast_possible_wrap
)]

#[path = "../../../cache-http/src/admit/mod.rs"]
mod admit;
#[path = "../../../cache-http/src/audience.rs"]
mod audience;
#[path = "../../../cache-http/src/forwarding.rs"]
mod forwarding;
#[path = "../../../cache-http/src/http1/mod.rs"]
mod http1;
#[path = "../../../cache-http/src/meta.rs"]
mod meta;
#[path = "../../../cache-http/src/proxied.rs"]
mod proxied;
#[path = "../../../cache-http/src/request.rs"]
mod request;
#[path = "../../../cache-http/src/respond.rs"]
mod respond;
#[path = "../../../cache-http/src/rules.rs"]
mod rules;
#[path = "../../../cache-http/src/semantics/mod.rs"]
mod semantics;

use std::cell::RefCell;

use cluster::{Config, HttpSettings, HttpUrl, RuleMatcher, RuleSet};

use admit::{Candidate, Exchange};
use http1::framing::{Decoder, Framing, Step};
use http1::head::{self, MAX_FIELDS, MAX_MEMBER_FIELDS, ResponseHead};
use meta::Slices;
use proxied::Client;
use request::Request;
use respond::Part;
use semantics::directives::Directives;
use semantics::headers::Headers;
use semantics::{fields, range, vary};

const NOW_MS: u64 = 1_700_000_000_000;
const BODY_BYTES: u64 = 1000;

/// Each applies to some inputs, and none lets a private response be shared.
const FILE: &str = "version = 1
allow = ['::1']
origin = [{ prefix = '/', url = 'http://o' }]
node = [{ name = 'n', listen = '[::1]:1', store = 's', capacity = '1MiB' }]
http.rule = [
    { path = '**a*', lifetime = '1h', ignore_query = ['a*', 'b'], key_host = 'k' },
    { path = '/b**', strip_cookies = true, request_headers = { Accept = 'a', Referer = false } },
    { cookie = 'c*', bypass = true },
]";

thread_local! {
    static MATCHER: RefCell<RuleMatcher> = {
        let config = Config::from_bytes(FILE.as_bytes()).unwrap();
        RuleSet::new(&config.http.rules).unwrap().matcher().into()
    };
}

fn check_url(url: &HttpUrl) {
    assert_eq!(url.as_str().parse(), Ok(url.clone()));
    assert!(url.as_str().bytes().all(|byte| byte.is_ascii_graphic()));
    assert!(url.path().split('/').all(|segment| segment != ".."));
}

/// Upstream must read the head as one request, with these very fields.
fn check_sending(request: &Request) {
    assert!(!request.headers.contains("hashroute-errand"));
    let text = head::write_request(
        &request.method,
        &request.target,
        &request.host,
        &request.headers,
    );
    let (mut read, len) = head::parse_request(&text, MAX_MEMBER_FIELDS)
        .unwrap()
        .unwrap();
    read.headers.remove("host");
    assert_eq!((len, &read.target), (text.len(), &request.target));
    assert_eq!(read.headers.iter().count(), request.headers.iter().count());
}

fn check_body(framing: Framing, mut rest: &[u8]) {
    let mut decoder = Decoder::new(framing);
    while let Ok(Step::Data(len) | Step::Skip(len)) = decoder.step(rest) {
        rest = &rest[len..];
    }
}

fn check_ranges(request: &Headers, response: &Headers) {
    for wanted in range::wanted(request) {
        let widened = wanted.widened(64);
        let _ = widened.to_field();
        if let Some(bytes) = wanted.within(BODY_BYTES) {
            let fetched = widened.within(BODY_BYTES).unwrap();
            assert!(fetched.start <= bytes.start && bytes.end <= fetched.end);
            assert!(fetched.end <= BODY_BYTES);
        }
    }
    if let Some((bytes, len)) = range::delivered(response) {
        assert!(!bytes.is_empty() && bytes.end <= len);
    }
}

fn check_storing(request: &Request, response: &ResponseHead) -> Option<()> {
    let (said, slices) = (
        (response.status, &response.headers),
        Slices { id: 1, len: 64 },
    );
    let exchange = Exchange {
        request,
        candidate: &Candidate::new(said, None, slices, NOW_MS)?,
        stored: None,
        sent_at: NOW_MS - 10,
        is_from_member: false,
    };
    let admission = admit::admit(&exchange, &HttpSettings::default()).ok()?;
    let stored = admission.response();
    assert!(!Directives::of_response(&response.headers).private);
    assert!(!stored.headers.contains("set-cookie"));
    // A zero would pass for the start of another part of the store's key.
    assert!(!vary::selection(&vary::names(&stored.headers), &request.headers).contains(&0));
    for part in respond::lay_out(request, stored, false, NOW_MS + 1000).parts {
        if let Part::Body(bytes) = part {
            assert!(bytes.start <= bytes.end && bytes.end <= stored.meta.len.unwrap_or(u64::MAX));
        }
    }
    Some(())
}

/// The input is a request's head, a response's head, and a body that serves for both.
fn check(input: &[u8]) -> Option<()> {
    let (mut request, len) = head::parse_request(input, MAX_FIELDS).ok()??;
    let rest = &input[len..];
    let framing = Framing::of_request(request.version, &mut request.headers).ok()?;
    let proxy = Client::direct([127, 0, 0, 1].into(), false);
    let client = proxy.behind(&request.headers, |address| address.is_loopback());
    client.remove_own_hops(&mut request.headers);
    let request = MATCHER.with_borrow_mut(|matcher| {
        Request::new(request, client.is_secure, Some(client.address), matcher).ok()
    })?;
    assert_eq!(request.key.path(), request.url.path());
    check_url(&request.url);
    check_sending(&request);
    let (mut response, len) = head::parse_response(rest, MAX_FIELDS).ok()??;
    check_body(framing, &rest[len..]);
    let framing = Framing::of_response(&request.method, response.status, &mut response.headers);
    check_body(framing.ok()?, &rest[len..]);
    fields::strip_hop_by_hop(&mut response.headers);
    check_ranges(&request.headers, &response.headers);
    check_storing(&request, &response)
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    check(input);
});
