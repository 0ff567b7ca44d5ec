//! URLs and header fields from clients and origins, through the caching rules.
#![no_main]

#[path = "../../../cache-http/src/rules/mod.rs"]
#[allow(dead_code, clippy::cast_possible_truncation)]
mod rules;

use cluster::{HttpSettings, HttpUrl};
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};

use rules::directives::Directives;
use rules::freshness::Exchange;
use rules::{conditional, fields, range, vary};

const NOW_MS: u64 = 1_700_000_000_000;
const BODY_BYTES: u64 = 1000;

fn headers(text: &[u8]) -> HeaderMap {
    let field = |line| {
        let (name, value) = fields::split_once(line, b':')?;
        let value = HeaderValue::from_bytes(value.trim_ascii()).ok()?;
        Some((HeaderName::from_bytes(name).ok()?, value))
    };
    let lines = text.split(|&byte| byte == b'\n');
    lines.filter_map(field).take(100).collect()
}

fn check_url(line: &[u8]) {
    let (authority, target) = fields::split_once(line, b' ').unwrap_or((b"a.test", line));
    let mut url = HttpUrl::default();
    if url.set(false, authority, target).is_ok() {
        assert_eq!(url.as_str().parse(), Ok(url.clone()));
        assert!(url.as_str().bytes().all(|byte| byte.is_ascii_graphic()));
        assert!(url.path().split('/').all(|segment| segment != ".."));
    }
}

fn check_ranges(request: &HeaderMap, response: &HeaderMap) {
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

fn check_storing(request: &HeaderMap, response: &HeaderMap) {
    let exchange = Exchange {
        request,
        status: StatusCode::OK,
        response,
        sent_at: NOW_MS - 10,
        received_at: NOW_MS,
    };
    if let Some(terms) = exchange.terms(&HttpSettings::default()) {
        assert!(!Directives::of_response(response).private);
        assert!(
            !response.contains_key("set-cookie")
                || terms.personal_fields.contains(&http::header::SET_COOKIE)
        );
        let wishes = Directives::of(request);
        let _ = terms.freshness.use_for(&wishes, NOW_MS + 1000);
        let _ = terms.freshness.survives_error(&wishes, NOW_MS + 1000);
    }
    // A zero would pass for the start of another part of the store's key.
    assert!(!vary::selection(&vary::names(response), request).contains(&0));
}

// The input is a line with a host and a target, a request's fields, a zero, and a response's.
libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let (line, rest) = fields::split_once(input, b'\n').unwrap_or((input, b""));
    check_url(line);
    let (request, response) = fields::split_once(rest, 0).unwrap_or((rest, rest));
    let (mut request, response) = (headers(request), headers(response));
    fields::strip_hop_by_hop(&mut request);
    assert!(!request.contains_key("hashroute-errand"));
    check_ranges(&request, &response);
    check_storing(&request, &response);
    let _ = conditional::is_not_modified(&request, &response);
    let _ = conditional::allows_range(&request, &response);
});
