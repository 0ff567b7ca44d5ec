//! Reading header fields.

use std::time::UNIX_EPOCH;

use http::header::{AsHeaderName, HeaderMap, HeaderName, HeaderValue, TRANSFER_ENCODING};

/// The fields of a request, however they were parsed.
pub(crate) trait Fields {
    /// Each line with this name, which is in lower case.
    fn lines(&self, name: &str) -> impl Iterator<Item = &[u8]>;
}

impl Fields for HeaderMap {
    fn lines(&self, name: &str) -> impl Iterator<Item = &[u8]> {
        self.get_all(name).into_iter().map(HeaderValue::as_bytes)
    }
}

impl Fields for [httparse::Header<'_>] {
    fn lines(&self, name: &str) -> impl Iterator<Item = &[u8]> {
        self.iter()
            .filter(move |field| field.name.eq_ignore_ascii_case(name))
            .map(|field| field.value)
    }
}

/// The members of a comma-separated list. A comma within quotes separates nothing.
pub(crate) fn members(line: &[u8]) -> impl Iterator<Item = &[u8]> {
    let (mut quoted, mut escaped) = (false, false);
    line.split(move |&byte| {
        quoted ^= byte == b'"' && !escaped;
        escaped = quoted && byte == b'\\' && !escaped;
        byte == b',' && !quoted
    })
    .map(<[u8]>::trim_ascii)
    .filter(|member| !member.is_empty())
}

/// The members of all lines with this name.
pub(crate) fn list<'a>(headers: &'a HeaderMap, name: &'a str) -> impl Iterator<Item = &'a [u8]> {
    headers.lines(name).flat_map(members)
}

/// Whether the list with this name holds `token`, in any letter case.
pub(crate) fn has_token(headers: &HeaderMap, name: &str, token: &str) -> bool {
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

/// A date, in milliseconds since 1970.
pub(crate) fn date_ms(headers: &HeaderMap, name: impl AsHeaderName) -> Option<u64> {
    let time = httpdate::parse_http_date(headers.get(name)?.to_str().ok()?).ok()?;
    Some(time.duration_since(UNIX_EPOCH).ok()?.as_millis() as u64)
}

/// A value that we made of valid parts.
pub(crate) fn value(text: impl Into<Vec<u8>>) -> HeaderValue {
    HeaderValue::try_from(text.into()).expect("its parts are valid in a field")
}

/// Adds `member` to the list `name`, leaving one line, since many programs read only the first.
pub(crate) fn extend_list(headers: &mut HeaderMap, name: &'static str, member: &str) {
    let mut lines: Vec<_> = headers.lines(name).collect();
    lines.push(member.as_bytes());
    let joined = value(lines.join(&b", "[..]));
    headers.insert(name, joined);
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
pub(crate) fn strip_hop_by_hop(headers: &mut HeaderMap) {
    let is_for_one_hop = |name: &&HeaderName| match name.as_str() {
        "content-length" => headers.contains_key(TRANSFER_ENCODING),
        name => is_hop_by_hop(name) || has_token(headers, "connection", name),
    };
    let doomed: Vec<_> = headers.keys().filter(is_for_one_hop).cloned().collect();
    for name in doomed {
        headers.remove(name);
    }
}

#[cfg(test)]
pub(crate) fn parse_lines(text: &str) -> HeaderMap {
    let field = |line: &str| {
        let (name, text) = line.split_once(": ").unwrap();
        (name.parse::<HeaderName>().unwrap(), value(text))
    };
    text.lines().map(field).collect()
}
