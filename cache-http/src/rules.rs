//! What the rules read of a request's fields, and how they change those of both messages.

use bytes::Bytes;
use cluster::{FieldEdits, RuleSettings};
use http::StatusCode;

use crate::semantics::fields::as_cgi_reads;
use crate::semantics::headers::{Fields, Headers, is_named};

/// From one node to another: the names of the cookies that the rules have removed, so that the same
/// rules match there.
pub(crate) const COOKIES_FIELD: &str = "Hashroute-Cookies";

/// The names of the cookies that a request came with.
#[inline]
pub(crate) fn cookie_names(
    fields: &(impl Fields + ?Sized),
    is_from_member: bool,
) -> impl Iterator<Item = &[u8]> {
    let removed = is_from_member.then(|| fields.lines(COOKIES_FIELD));
    let lines = fields.lines("cookie").chain(removed.into_iter().flatten());
    lines.flat_map(names_in)
}

/// Values are long, and are skipped many bytes at a time.
#[inline]
fn names_in(mut line: &[u8]) -> impl Iterator<Item = &[u8]> {
    let next = move || {
        // Old clients, and proxies that join lines, put commas between cookies.
        let end = memchr::memchr2(b';', b',', line).map_or(line.len(), |at| at + 1);
        let pair = line.split_off(..end).filter(|pair| !pair.is_empty())?;
        let name = pair.split(|byte| matches!(byte, b'=' | b';' | b',')).next();
        name.map(<[u8]>::trim_ascii)
    };
    std::iter::from_fn(next).filter(|name| !name.is_empty())
}

/// Whether a client has no say in this field of a GET or a HEAD.
#[inline]
pub(crate) fn replaces(rules: &RuleSettings, name: &str) -> bool {
    rules.request_headers.has(name.as_bytes())
        || (rules.strip_cookies && name.eq_ignore_ascii_case("cookie"))
}

/// Whether a value that a rule sets is added only as the request leaves for the origin. Sooner, it
/// would pass for the client's.
fn is_for_origin_alone(name: &str) -> bool {
    ["authorization", "cookie", "host"]
        .iter()
        .any(|own| own.eq_ignore_ascii_case(name))
}

/// The value that the cache sees in a field that the rules [`replaces`].
#[inline]
pub(crate) fn replacement<'a>(rules: &'a RuleSettings, name: &str) -> Option<&'a str> {
    (rules.request_headers.value(name)).filter(|_| !is_for_origin_alone(name))
}

/// Makes a request's fields those that the cache goes by, and gives the ones that it took out.
pub(crate) fn edit_request(
    headers: &mut Headers,
    rules: &RuleSettings,
    is_cacheable: bool,
) -> Headers {
    let edits = &rules.request_headers;
    let removed = headers.extract(|own| {
        let is_edited = |(name, _): (&str, _)| {
            name.len() == own.len() && as_cgi_reads(name.as_bytes()) == as_cgi_reads(own)
        };
        edits.iter().any(is_edited)
            || (rules.strip_cookies && is_cacheable && is_named(own, "cookie"))
    });
    headers.append(fields_set(edits, |name| !is_for_origin_alone(name)));
    removed
}

/// Applies them again, to the fields that the cache has added since.
pub(crate) fn edit_for_origin(headers: &mut Headers, rules: &RuleSettings) {
    let edits = &rules.request_headers;
    headers.extract(|own| edits.has(own));
    headers.append(fields_set(edits, |name| !name.eq_ignore_ascii_case("host")));
}

fn fields_set(edits: &FieldEdits, is_wanted: impl Fn(&str) -> bool) -> Headers {
    let copy = |text: &str| Bytes::from(text.to_owned());
    let wanted = edits.iter().filter(|edit| is_wanted(edit.0));
    (wanted.filter_map(|(name, value)| Some((copy(name), copy(value?))))).collect()
}

/// A look at where the colon would be turns most names down.
#[inline]
fn is_line_of(line: &[u8], name: &str) -> bool {
    line.get(name.len()) == Some(&b':') && is_named(&line[..name.len()], name)
}

/// How the rules change one response for its client.
pub(crate) struct ResponseEdits<'a> {
    edits: &'a FieldEdits,
    strips_cookie: bool,
    is_error: bool,
}

impl<'a> ResponseEdits<'a> {
    pub(crate) fn new(rules: &'a RuleSettings, status: StatusCode, is_cacheable: bool) -> Self {
        Self {
            edits: &rules.response_headers,
            strips_cookie: rules.strip_cookies && is_cacheable,
            is_error: status.as_u16() >= 400,
        }
    }

    /// A lifetime that is meant for content would keep an error in browsers for as long.
    fn may_change(&self, name: &[u8]) -> bool {
        let about_lifetime = [
            "cache-control",
            "cdn-cache-control",
            "surrogate-control",
            "expires",
        ];
        !self.is_error || !about_lifetime.iter().any(|own| is_named(name, own))
    }

    /// Whether a field of the response is left out.
    #[inline]
    fn removes(&self, is_its_name: impl Fn(&str) -> bool) -> bool {
        (self.edits.iter()).any(|(name, _)| is_its_name(name) && self.may_change(name.as_bytes()))
            || (self.strips_cookie && is_its_name("set-cookie"))
    }

    pub(crate) fn apply(&self, headers: &mut Headers) {
        headers.extract(|own| self.removes(|name| is_named(own, name)));
        headers.append(fields_set(self.edits, |name| {
            self.may_change(name.as_bytes())
        }));
    }

    /// The same, for fields that are written out from `start` on.
    pub(crate) fn apply_to_written(&self, head: &mut Vec<u8>, start: usize) {
        let (mut read, mut kept) = (start, start);
        while let Some(last) = memchr::memchr(b'\n', &head[read..]) {
            let line = read..read + last + 1;
            read = line.end;
            if !self.removes(|name| is_line_of(&head[line.clone()], name)) {
                if kept != line.start {
                    head.copy_within(line.clone(), kept);
                }
                kept += line.len();
            }
        }
        head.truncate(kept);
        for (name, value) in self.edits.iter() {
            if let Some(value) = value.filter(|_| self.may_change(name.as_bytes())) {
                for part in [name, ": ", value, "\r\n"] {
                    head.extend_from_slice(part.as_bytes());
                }
            }
        }
    }
}
