//! The admin API's responses, and the header fields that all of them carry.

use std::fmt::Display;

use http_body_util::Full;
use hyper::StatusCode;
use hyper::body::Bytes;
use hyper::header::{CONTENT_TYPE, HeaderValue, WWW_AUTHENTICATE};

const POLICY: &str = "default-src 'none'; style-src 'unsafe-inline'; img-src data:; \
    frame-src 'self'; frame-ancestors 'self'; form-action 'self'; base-uri 'none'";

pub(super) type Response = hyper::Response<Full<Bytes>>;

/// A request that was not carried out.
pub(super) struct Refusal {
    status: StatusCode,
    cause: String,
}

impl Refusal {
    pub(super) fn new(status: StatusCode, cause: impl Display) -> Self {
        let cause = format!("{cause:#}");
        Self { status, cause }
    }

    pub(super) fn into_response(self) -> Response {
        let body = serde_json::json!({ "error": self.cause });
        let mut response = reply("application/json", format!("{body}\n"));
        *response.status_mut() = self.status;
        if self.status == StatusCode::UNAUTHORIZED {
            let challenge = HeaderValue::from_static("Basic realm=\"hashroute\"");
            response.headers_mut().insert(WWW_AUTHENTICATE, challenge);
        }
        response
    }
}

pub(super) fn reply(content_type: &'static str, body: String) -> Response {
    let mut response = Response::new(Full::from(body));
    for (name, value) in [
        (CONTENT_TYPE.as_str(), content_type),
        ("cache-control", "no-store"),
        ("content-security-policy", POLICY),
        ("cross-origin-resource-policy", "same-origin"),
        ("x-content-type-options", "nosniff"),
    ] {
        let value = HeaderValue::from_static(value);
        response.headers_mut().insert(name, value);
    }
    response
}
