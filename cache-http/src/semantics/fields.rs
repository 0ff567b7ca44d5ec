//! Reading header fields.

use super::headers::{Fields, Headers};

/// The members of a comma-separated list. A comma within quotes separates nothing.
pub(crate) fn members(line: &[u8]) -> impl Iterator<Item = &[u8]> {
    elements(line).filter(|member| !member.is_empty())
}

/// The same, with the empty ones.
pub(crate) fn elements(line: &[u8]) -> impl Iterator<Item = &[u8]> {
    let (mut quoted, mut escaped) = (false, false);
    line.split(move |&byte| {
        quoted ^= byte == b'"' && !escaped;
        escaped = quoted && byte == b'\\' && !escaped;
        byte == b',' && !quoted
    })
    .map(<[u8]>::trim_ascii)
}

/// The members of all lines with this name.
pub(crate) fn list<'a>(headers: &'a Headers, name: &'a str) -> impl Iterator<Item = &'a [u8]> {
    headers.lines(name).flat_map(members)
}

/// Whether the list with this name holds `token`, in any letter case.
pub(crate) fn has_token(headers: &Headers, name: &str, token: &str) -> bool {
    list(headers, name).any(|member| member.eq_ignore_ascii_case(token.as_bytes()))
}

/// What stands before and after the first `separator`.
pub(crate) fn split_once(text: &[u8], separator: u8) -> Option<(&[u8], &[u8])> {
    let at = text.iter().position(|&byte| byte == separator)?;
    Some((&text[..at], &text[at + 1..]))
}

/// A number of plain digits, which stops growing at the largest.
pub(crate) fn number(digits: &[u8]) -> Option<u64> {
    digits.first()?;
    digits.iter().try_fold(0_u64, |sum, &byte| {
        let digit = char::from(byte).to_digit(10)?;
        Some(sum.saturating_mul(10).saturating_add(digit.into()))
    })
}

pub(crate) fn content_length(headers: &Headers) -> Option<u64> {
    number(headers.get("content-length")?)
}

/// Whether a response is of a type that goes on for as long as its client listens.
pub(crate) fn is_live_stream(response: &Headers) -> bool {
    let kind = response
        .get("content-type")
        .unwrap_or_default()
        .to_ascii_lowercase();
    kind.starts_with(b"text/event-stream") || kind.starts_with(b"multipart/x-mixed-replace")
}

/// A field's name as CGI and its heirs read it, to which `X_Foo` and `x.foo` are `x-foo`.
pub(crate) fn as_cgi_reads(name: &[u8]) -> String {
    let letter = |byte: &u8| match byte {
        _ if byte.is_ascii_alphanumeric() => char::from(byte.to_ascii_lowercase()),
        _ => '-',
    };
    name.iter().map(letter).collect()
}

/// Whether a field is about one connection, or is one that only members may send.
pub(crate) fn is_hop_by_hop(name: &str) -> bool {
    matches!(
        name,
        "connection" | "keep-alive" | "te" | "transfer-encoding" | "upgrade" | "http2-settings"
    ) || matches!(
        name.strip_prefix("proxy-"),
        Some("connection" | "authenticate" | "authorization" | "authentication-info")
    ) || name.starts_with("hashroute-")
}

/// Removes those fields, and the ones that `Connection` names.
pub(crate) fn strip_hop_by_hop(headers: &mut Headers) {
    let named: Vec<_> = list(headers, "connection")
        .map(<[u8]>::to_ascii_lowercase)
        .collect();
    let is_coded = headers.contains("transfer-encoding");
    headers.extract(|name| match &name.to_ascii_lowercase()[..] {
        // The body is framed by it, whatever `Connection` says.
        b"content-length" => is_coded,
        name => {
            str::from_utf8(name).is_ok_and(is_hop_by_hop) || named.iter().any(|own| own == name)
        }
    });
}
