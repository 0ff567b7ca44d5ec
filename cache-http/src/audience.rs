//! What an origin can tell one request from another by, beside its key.

use std::hash::{DefaultHasher, Hash, Hasher};

use xxhash_rust::xxh64::Xxh64;

use crate::request::Request;
use crate::semantics::headers::is_named;

/// What an origin can tell a request's sender by, as a digest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Audience {
    /// It has only fields that any client sends.
    Anyone,
    Particular(u64),
}

impl Request {
    pub(crate) fn audience(&self) -> Audience {
        let mut telling = self
            .headers
            .iter()
            .filter(|field| !is_usual(field.0))
            .peekable();
        if telling.peek().is_none() {
            return Audience::Anyone;
        }
        let mut digest = DefaultHasher::new();
        telling.for_each(|(name, value)| (name.to_ascii_lowercase(), value).hash(&mut digest));
        Audience::Particular(digest.finish())
    }

    /// A digest of all that a server may find malformed. Of a field that is unknown here, such as
    /// a serial number, only the name and the length count.
    pub(crate) fn shape(&self) -> String {
        let mut digest = Xxh64::new(0);
        for (name, value) in self.headers.iter() {
            let is_known =
                is_usual(name) || is_named(name, "cookie") || is_named(name, "authorization");
            digest.update(&name.to_ascii_lowercase());
            digest.update(&(value.len() as u64).to_be_bytes());
            digest.update(if is_known { value } else { &[] });
        }
        format!("{:x}", digest.digest())
    }
}

/// Whether clients and proxies send this field whoever the user is.
fn is_usual(name: &[u8]) -> bool {
    let prefixes = ["accept", "if-", "sec-", "x-forwarded-", "x-b3-"];
    let names = [
        "baggage",
        "cache-control",
        "cdn-loop",
        "dnt",
        "forwarded",
        "icy-metadata",
        "origin",
        "pragma",
        "priority",
        "range",
        "referer",
        "save-data",
        "traceparent",
        "tracestate",
        "upgrade-insecure-requests",
        "user-agent",
        "via",
        "x-amzn-trace-id",
        "x-request-id",
    ];
    let name = name.to_ascii_lowercase();
    names.iter().any(|usual| name == usual.as_bytes())
        || prefixes
            .iter()
            .any(|prefix| name.starts_with(prefix.as_bytes()))
}
