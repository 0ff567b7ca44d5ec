//! The heads of requests and responses.

use bytes::Bytes;
use http::{Method, StatusCode, Version};
use httparse::{EMPTY_HEADER, Error, Header, ParserConfig, Status};

use crate::request::RequestHead;
use crate::semantics::fields::has_token;
use crate::semantics::headers::Headers;

/// The most fields from a client or an origin.
pub(crate) const MAX_FIELDS: usize = 100;
/// The most from another node, which has added its own, and may have merged a 304's.
pub(crate) const MAX_MEMBER_FIELDS: usize = 256;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum BadHead {
    Malformed,
    TooManyFields,
}

pub(crate) struct ResponseHead {
    pub(crate) status: StatusCode,
    pub(crate) version: Version,
    pub(crate) headers: Headers,
}

impl From<Error> for BadHead {
    fn from(error: Error) -> Self {
        match error {
            Error::TooManyHeaders => Self::TooManyFields,
            _ => Self::Malformed,
        }
    }
}

/// A copy of a head, from which parts are taken by where they lie in the text that was parsed.
struct Copied {
    bytes: Bytes,
    parsed_at: usize,
}

impl Copied {
    fn new(head: &[u8], parsed: &[u8]) -> Self {
        Self {
            bytes: Bytes::copy_from_slice(head),
            parsed_at: parsed.as_ptr().addr(),
        }
    }

    fn part(&self, part: &[u8]) -> Bytes {
        if part.is_empty() {
            return Bytes::new();
        }
        let start = part.as_ptr().addr() - self.parsed_at;
        self.bytes.slice(start..start + part.len())
    }

    fn headers(&self, fields: &[Header<'_>]) -> Headers {
        let field = |field: &Header<'_>| (self.part(field.name.as_bytes()), self.part(field.value));
        fields.iter().map(field).collect()
    }
}

fn version(minor: Option<u8>) -> Version {
    if minor == Some(0) {
        Version::HTTP_10
    } else {
        Version::HTTP_11
    }
}

/// The request head that `input` starts with, and its length. `None` if more must be read.
pub(crate) fn parse_request(
    input: &[u8],
    max_fields: usize,
) -> Result<Option<(RequestHead, usize)>, BadHead> {
    // The parser wants a target in UTF-8, and devices send other bytes.
    let first_line = input.trim_ascii_start().split(|&byte| byte == b'\n').next();
    let to_ascii = |&byte: &u8| if byte.is_ascii() { byte } else { b'?' };
    let masked: Option<Vec<_>> =
        (!first_line.unwrap_or_default().is_ascii()).then(|| input.iter().map(to_ascii).collect());
    let parsed = masked.as_deref().unwrap_or(input);
    let mut fields = vec![EMPTY_HEADER; max_fields];
    let mut request = httparse::Request::new(&mut fields);
    let Status::Complete(len) = request.parse(parsed)? else {
        return Ok(None);
    };
    let copy = Copied::new(&input[..len], parsed);
    let (authority, target) =
        split_authority(copy.part(request.path.unwrap_or_default().as_bytes()));
    let method = request.method.unwrap_or_default().as_bytes();
    let head = RequestHead {
        method: Method::from_bytes(method).map_err(|_| BadHead::Malformed)?,
        version: version(request.version),
        authority,
        target,
        headers: copy.headers(request.headers),
        has_body: false,
    };
    Ok(Some((head, len)))
}

/// Takes the authority out of a target in absolute form.
fn split_authority(mut target: Bytes) -> (Option<Bytes>, Bytes) {
    let starts_with = |scheme: &&str| {
        (target.get(..scheme.len()))
            .is_some_and(|start| start.eq_ignore_ascii_case(scheme.as_bytes()))
    };
    let Some(scheme) = ["http://", "https://"].into_iter().find(starts_with) else {
        return (None, target);
    };
    let mut rest = target.split_off(scheme.len());
    let end = rest.iter().position(|byte| b"/?#".contains(byte));
    (Some(rest.split_to(end.unwrap_or(rest.len()))), rest)
}

/// The response head that `input` starts with, and its length. `None` if more must be read.
pub(crate) fn parse_response(
    input: &[u8],
    max_fields: usize,
) -> Result<Option<(ResponseHead, usize)>, BadHead> {
    let mut fields = vec![EMPTY_HEADER; max_fields];
    let mut response = httparse::Response::new(&mut fields);
    let mut config = ParserConfig::default();
    // RFC 9112, 5.1 has a proxy remove these spaces.
    config.allow_spaces_after_header_name_in_responses(true);
    let Status::Complete(len) = config.parse_response(&mut response, input)? else {
        return Ok(None);
    };
    let status = StatusCode::from_u16(response.code.unwrap_or(0));
    let head = ResponseHead {
        status: status.map_err(|_| BadHead::Malformed)?,
        version: version(response.version),
        headers: Copied::new(&input[..len], input).headers(response.headers),
    };
    Ok(Some((head, len)))
}

/// Whether a message leaves its connection open.
pub(crate) fn keeps_alive(version: Version, headers: &Headers) -> bool {
    let is_ambiguous = headers.contains("transfer-encoding") && headers.contains("content-length");
    !is_ambiguous
        && !has_token(headers, "connection", "close")
        && (version == Version::HTTP_11 || has_token(headers, "connection", "keep-alive"))
}

#[inline]
pub(crate) fn write_status_line(out: &mut Vec<u8>, version: Version, status: StatusCode) {
    let version = if version == Version::HTTP_10 {
        "HTTP/1.0 "
    } else {
        "HTTP/1.1 "
    };
    let reason = status.canonical_reason().unwrap_or_default();
    for part in [version, status.as_str(), " ", reason, "\r\n"] {
        out.extend_from_slice(part.as_bytes());
    }
}

pub(crate) fn write_response(version: Version, status: StatusCode, headers: &Headers) -> Vec<u8> {
    let mut out = Vec::with_capacity(1024);
    write_status_line(&mut out, version, status);
    headers.write(&mut out);
    out.extend_from_slice(b"\r\n");
    out
}

pub(crate) fn write_request(
    method: &Method,
    target: &[u8],
    host: &[u8],
    headers: &Headers,
) -> Vec<u8> {
    let method = method.as_str().as_bytes();
    let mut out = [method, b" ", target, b" HTTP/1.1\r\nHost: ", host, b"\r\n"].concat();
    headers.write(&mut out);
    out.extend_from_slice(b"\r\n");
    out
}
