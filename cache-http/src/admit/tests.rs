use cluster::{HttpSettings, TimeSpan};
use http::StatusCode;

use super::{Admission, Candidate, Exchange, Refusal, admit, displace};
use crate::meta::{CachedResponse, Slices};
use crate::request::Request;
use crate::semantics::headers::Headers;

/// The start of 2025.
const NOW: u64 = 1_735_689_600_000;
const FRESH: &str = "Cache-Control: max-age=600";
const DATED: &str = "Last-Modified: Mon, 01 Jan 2024 00:00:00 GMT";

fn status(code: u16) -> StatusCode {
    StatusCode::from_u16(code).unwrap()
}

fn offer(
    asked: &str,
    code: u16,
    said: &str,
    stored: Option<&CachedResponse>,
) -> Result<Admission, Refusal> {
    let (slices, headers) = (Slices { id: 1, len: 100 }, Headers::of(said));
    let candidate = match stored {
        Some(stored) if code == 304 => Candidate::freshened(stored, &headers, NOW),
        _ => Candidate::new((status(code), &headers), stored, slices, NOW).unwrap(),
    };
    let exchange = Exchange {
        request: &Request::get("/", asked),
        candidate: &candidate,
        stored: stored.map(|stored| &stored.meta),
        sent_at: NOW,
        is_from_member: false,
    };
    let settings = HttpSettings {
        default_lifetime: Some(TimeSpan(std::time::Duration::from_hours(1))),
        ..HttpSettings::default()
    };
    admit(&exchange, &settings)
}

fn public_copy() -> CachedResponse {
    offer("", 200, "ETag: \"1\"", None).unwrap().response
}

#[test]
fn a_lifetime_is_stated_configured_or_guessed() {
    for (asked, code, said, seconds) in [
        ("", 200, FRESH, Some(600)),
        ("", 200, DATED, Some(3600)),
        ("", 404, DATED, Some(60)),
        ("", 404, "", None),
        ("", 404, FRESH, Some(600)),
        ("", 302, DATED, None),
        ("", 200, "Content-Type: text/event-stream", None),
        ("Cookie: a", 200, DATED, None),
        ("Cookie: a", 200, FRESH, Some(600)),
        ("Cookie: a", 200, "Cache-Control: public", Some(3600)),
        ("Cookie: a", 200, "Vary: Cookie", Some(3600)),
        (
            "Cookie: a",
            200,
            "Cache-Control: no-cache\nETag: \"1\"",
            Some(0),
        ),
        (
            "Authorization: a",
            200,
            "Cache-Control: s-maxage=5",
            Some(5),
        ),
    ] {
        let lifetime =
            offer(asked, code, said, None).map(|it| it.response.meta.freshness.lifetime / 1000);
        assert_eq!(lifetime.ok(), seconds, "{asked} {code} {said}");
    }
}

#[test]
fn a_whole_response_a_slice_and_a_304_meet_the_same_rules() {
    let slice = "Content-Range: bytes 0-99/1000\nETag: \"1\"";
    for (code, form) in [(200, ""), (206, slice), (304, "")] {
        let outcome = |asked, said| {
            offer(
                asked,
                code,
                &format!("{said}\n{form}"),
                Some(&public_copy()),
            )
        };
        assert!(outcome("", FRESH).is_ok());
        for (asked, said) in [
            ("", "Cache-Control: private"),
            ("", "Cache-Control: no-store"),
            ("", "Set-Cookie: a=1"),
            ("", "Vary: *"),
            ("", "Vary: a b"),
            ("", "Vary: A\nCache-Control: max-age=9, private=Vary"),
            ("Authorization: a", FRESH),
            ("Cookie: a", ""),
            ("Cache-Control: no-store", FRESH),
            ("X_A: 1", "Vary: X-A"),
        ] {
            assert!(outcome(asked, said).is_err(), "{code} {asked} {said}");
        }
    }
}

#[test]
fn a_cookie_is_kept_out_of_what_others_see() {
    let admission = offer("", 200, "Cache-Control: public\nSet-Cookie: a=1", None).unwrap();
    assert!(!admission.response().headers.contains("set-cookie"));
    assert_eq!(admission.personal_fields(), &Headers::of("Set-Cookie: a=1"));
}

#[test]
fn only_what_the_origin_would_say_to_anyone_displaces_a_fresh_copy() {
    let stored = public_copy();
    for (asked, code, said, displaces) in [
        ("", 404, "", true),
        ("Cookie: a", 410, "", true),
        ("", 200, "ETag: \"2\"", true),
        ("Cookie: a", 404, FRESH, false),
        ("X-Key: a", 404, FRESH, false),
        ("", 200, "ETag: \"1\"\nCache-Control: no-store", false),
        ("Cookie: a", 410, "Cache-Control: private", false),
        ("Cookie: a", 200, "ETag: \"2\"", false),
        ("", 200, "ETag: \"2\"\nCache-Control: private", false),
        ("", 400, FRESH, false),
        ("", 503, FRESH, false),
    ] {
        let (request, reply) = (Request::get("/", asked), (status(code), &Headers::of(said)));
        let is_displaced = (displace::says_gone(reply.0)
            && displace::seems_gone(&request, reply, Some(&stored), NOW))
            || displace::supersedes(&request, reply, &stored, NOW)
            || offer(asked, code, said, Some(&stored)).is_ok();
        assert_eq!(is_displaced, displaces, "{asked} {code} {said}");
    }
}
