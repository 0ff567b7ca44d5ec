//! The fields that tell an origin who asked for what. They are no part of the key, so a client
//! must have no say in any that an origin builds its response from.

use std::net::IpAddr;

use cluster::HttpUrl;

use crate::semantics::conditional::CONDITIONS;
use crate::semantics::fields::{as_cgi_reads, is_hop_by_hop, list};
use crate::semantics::headers::{Headers, is_named};

/// The entry node writes these.
pub(crate) const OURS: [&str; 4] = [
    "forwarded",
    "x-forwarded-for",
    "x-forwarded-host",
    "x-forwarded-proto",
];
/// The cache acts on these, so an origin must see no other value than it did.
const HEEDED: [&str; 5] = ["host", "content-length", "range", "via", "cdn-loop"];

/// Whether frameworks take this field for the request's method, URL, scheme or client.
fn is_override(name: &str) -> bool {
    let prefixes = [
        "x-forwarded",
        "forwarded-",
        "x-original-",
        "x-rewrite-",
        "x-http-",
        "x-middleware-",
        "x-envoy-original-",
        "cloudfront-forwarded-",
    ];
    let names = [
        "cf-connecting-ip",
        "cf-visitor",
        "client-ip",
        "fastly-client-ip",
        "fastly-ssl",
        "front-end-https",
        "proxy",
        "script-name",
        "surrogate-capability",
        "true-client-ip",
        "x-client-ip",
        "x-cluster-client-ip",
        "x-host",
        "x-method-override",
        "x-override-url",
        "x-real-ip",
        "x-scheme",
        "x-script-name",
        "x-url-scheme",
    ];
    (names.contains(&name) || prefixes.iter().any(|prefix| name.starts_with(prefix)))
        && !OURS.contains(&name)
}

/// Removes fields that an origin would take for ours, and if `is_cacheable` those that override.
pub(crate) fn strip_disguised(headers: &mut Headers, is_cacheable: bool) {
    headers.extract(|own| {
        let name = &*as_cgi_reads(own);
        let is_known = [&OURS[..], &HEEDED, &CONDITIONS]
            .iter()
            .any(|names| names.contains(&name));
        ((is_known || is_hop_by_hop(name)) && !is_named(own, name))
            || (is_cacheable && is_override(name))
    });
}

/// Adds who asked for what. The lists are extended, so only their last member is ours.
pub(crate) fn describe_client(headers: &mut Headers, client: IpAddr, url: &HttpUrl) {
    let host = url.authority();
    let scheme = if url.is_secure() { "https" } else { "http" };
    let node = match client {
        IpAddr::V4(address) => address.to_string(),
        IpAddr::V6(address) => format!("\"[{address}]\""),
    };
    if !list(headers, "forwarded").all(names_only_addresses) {
        headers.remove("forwarded");
    }
    headers.extend_list(
        "Forwarded",
        &format!("for={node};host=\"{host}\";proto={scheme}"),
    );
    headers.extend_list("X-Forwarded-For", &client.to_string());
    headers.set("X-Forwarded-Host", host.to_owned());
    headers.set("X-Forwarded-Proto", scheme);
}

/// Origins take `host` and `proto` from the first member, and an open quote would swallow ours.
fn names_only_addresses(member: &[u8]) -> bool {
    member.split(|&byte| byte == b';').all(|pair| {
        let pair = pair.trim_ascii().to_ascii_lowercase();
        let Some([b'"', address @ .., b'"'] | address) =
            pair.strip_prefix(b"for=").or(pair.strip_prefix(b"by="))
        else {
            return false;
        };
        (address.iter()).all(|byte| byte.is_ascii_alphanumeric() || b".:[]_-".contains(byte))
    })
}

/// Whether the field with this lower-case name may not reach the origin as it came.
#[inline]
pub(crate) fn is_rewritten(name: &str) -> bool {
    name.bytes()
        .any(|byte| !byte.is_ascii_alphanumeric() && byte != b'-')
        || matches!(name, "host" | "via" | "expect" | "content-length")
        || OURS.contains(&name)
        || is_override(name)
        || is_hop_by_hop(name)
}
