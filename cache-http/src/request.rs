//! A request as the cache works with it: checked, and with the fields that go upstream.

use std::borrow::Cow;
use std::net::IpAddr;
use std::sync::Arc;

use bytes::Bytes;
use cluster::{BadUrl, HttpUrl, RuleMatcher, RuleSettings};
use http::{Method, StatusCode, Version};

use crate::semantics::directives::Directives;
use crate::semantics::fields::{has_token, list, strip_hop_by_hop};
use crate::semantics::headers::{Fields, Headers};
use crate::{forwarding, rules};

/// The host of an HTTP/1.0 request that names none.
const NO_HOST: &str = "localhost";

/// A request's head as it came, in any version of HTTP.
pub(crate) struct RequestHead {
    pub(crate) method: Method,
    pub(crate) version: Version,
    /// Given apart from `Host`, which it overrides.
    pub(crate) authority: Option<Bytes>,
    pub(crate) target: Bytes,
    pub(crate) headers: Headers,
    pub(crate) has_body: bool,
}

#[derive(Clone)]
pub(crate) struct Request {
    pub(crate) method: Method,
    pub(crate) version: Version,
    /// Absent if it came from a member.
    pub(crate) client: Option<IpAddr>,
    pub(crate) url: HttpUrl,
    pub(crate) rules: Arc<RuleSettings>,
    /// The URL as the rules leave it for storing and steering.
    pub(crate) key: HttpUrl,
    spelling: Option<Vec<u8>>,
    /// The host and the target, as they go upstream.
    pub(crate) host: Bytes,
    pub(crate) target: Bytes,
    /// The other fields, likewise.
    pub(crate) headers: Headers,
    /// Those that the rules have taken out.
    removed: Headers,
    /// The names of the cookies that it came with, if the rules have taken those out here or before.
    pub(crate) removed_cookies: Option<Bytes>,
    pub(crate) directives: Directives,
    /// Whether a cache may answer it. If not, it is passed to the origin.
    pub(crate) is_cacheable: bool,
    /// Whether it may carry a signature, which covers its range and conditions too.
    pub(crate) is_signed: bool,
}

pub(crate) enum BadRequest {
    NotOneHost,
    Url(BadUrl),
}

impl Request {
    /// The request of a `client`, or else of a member.
    pub(crate) fn new(
        head: RequestHead,
        secure: bool,
        client: Option<IpAddr>,
        matcher: &mut RuleMatcher,
    ) -> Result<Self, BadRequest> {
        let (host, protocol) = (host_of(&head)?, protocol_wanted(&head));
        let (url, target) = url_of(secure, &host, head.target)?;
        let (method, mut headers) = (head.method, head.headers);
        let cookies = || rules::cookie_names(&headers, client.is_none());
        let rules = matcher.settings(&url, cookies());
        let loses_cookies = rules::replaces(&rules, "cookie") || !headers.contains("cookie");
        let removed_cookies = loses_cookies.then(|| cookies().collect::<Vec<_>>().join(&b';'));
        let is_cacheable = matches!(method, Method::GET | Method::HEAD)
            && !head.has_body
            && protocol.is_none()
            && !rules.bypass;
        strip_hop_by_hop(&mut headers);
        headers.remove("host");
        forwarding::strip_disguised(&mut headers, is_cacheable);
        if let Some(client) = client {
            forwarding::describe_client(&mut headers, client, &url);
        }
        if let Some(protocol) = protocol {
            headers.set("Connection", "upgrade");
            headers.set("Upgrade", protocol);
        }
        let mut directives = Directives::of(&headers);
        if rules.ignore_reload {
            directives.forget_reload();
        }
        let removed = rules::edit_request(&mut headers, &rules, is_cacheable);
        let is_signed = is_signed(&headers, &url);
        let is_verbatim = is_signed || !is_cacheable;
        if !is_verbatim {
            headers.remove("expect");
            headers.remove("content-length");
        }
        let keeps_target = target.starts_with(b"/") && (is_verbatim || !has_dot_segment(&target));
        let target = if keeps_target {
            target
        } else {
            url.target().to_owned().into()
        };
        let key = rules.key(&url, &mut HttpUrl::default()).clone();
        Ok(Self {
            host: if is_verbatim {
                host
            } else {
                url.authority().to_owned().into()
            },
            spelling: rules.spelling(&target, &url, &key).map(Cow::into_owned),
            removed_cookies: (removed_cookies.filter(|names| !names.is_empty())).map(Bytes::from),
            version: head.version,
            method,
            client,
            url,
            rules,
            key,
            target,
            headers,
            removed,
            directives,
            is_cacheable,
            is_signed,
        })
    }

    /// The key's target, unless it is in the normal form. An origin may answer each spelling differently.
    pub(crate) fn spelling(&self) -> Option<&[u8]> {
        self.spelling.as_deref()
    }

    /// Its fields as they were before the rules.
    pub(crate) fn as_it_came(&self) -> impl Fields {
        Unedited(self)
    }

    /// Whether the origin sees a host or parameters that are no part of the key.
    pub(crate) fn differs_from_key(&self) -> bool {
        self.key != self.url
    }

    /// Whether a response that is no success may be another for it than for others with its key:
    /// a token may be wrong, and a host unknown, or redirected to another that shares its cache.
    pub(crate) fn may_fail_apart(&self, status: StatusCode, response: &Headers) -> bool {
        let may_repeat_url = |location: &[u8]| {
            location.contains(&b'?') || location.windows(2).any(|pair| pair == b"//")
        };
        !status.is_success()
            && self.differs_from_key()
            && (self.rules.lifetime(status.as_u16()).is_none()
                || status == StatusCode::URI_TOO_LONG
                || response.get("location").is_some_and(may_repeat_url))
    }

    /// Whether its `Authorization` stands in the way of sharing its response.
    pub(crate) fn needs_authorization(&self) -> bool {
        self.headers.contains("authorization") && !self.rules.share_private
    }

    pub(crate) fn has_credentials(&self) -> bool {
        self.headers.contains("cookie") || self.headers.contains("authorization")
    }

    #[cfg(test)]
    pub(crate) fn get(target: &str, fields: &str) -> Self {
        let mut matcher = cluster::RuleSet::new(&[]).unwrap().matcher();
        let head = RequestHead {
            method: Method::GET,
            version: Version::HTTP_11,
            authority: Some("a.test".into()),
            target: target.to_owned().into(),
            headers: Headers::of(fields),
            has_body: false,
        };
        Self::new(head, false, Some([127, 0, 0, 1].into()), &mut matcher)
            .ok()
            .unwrap()
    }
}

struct Unedited<'a>(&'a Request);

impl Fields for Unedited<'_> {
    fn lines(&self, name: &str) -> impl Iterator<Item = &[u8]> {
        let is_edited = self.0.rules.request_headers.has(name.as_bytes());
        let kept = self.0.headers.lines(name).filter(move |_| !is_edited);
        self.0.removed.lines(name).chain(kept)
    }
}

/// The URL, and the target without its fragment.
fn url_of(secure: bool, host: &[u8], mut target: Bytes) -> Result<(HttpUrl, Bytes), BadRequest> {
    // It goes into a request line as it is.
    if (target.iter()).any(|&byte| byte == b' ' || byte.is_ascii_control()) {
        return Err(BadRequest::Url(BadUrl::Path));
    }
    let mut url = HttpUrl::default();
    url.set(secure, host, &target).map_err(BadRequest::Url)?;
    let end = target.iter().position(|&byte| byte == b'#');
    target.truncate(end.unwrap_or(target.len()));
    Ok((url, target))
}

fn host_of(head: &RequestHead) -> Result<Bytes, BadRequest> {
    let mut hosts = head.headers.lines("host");
    match (&head.authority, hosts.next(), hosts.next()) {
        (Some(authority), _, None) => Ok(authority.clone()),
        (None, Some(host), None) => Ok(Bytes::copy_from_slice(host)),
        (None, None, _) if head.version == Version::HTTP_10 => Ok(NO_HOST.into()),
        _ => Err(BadRequest::NotOneHost),
    }
}

/// What the client wants to switch to. A tunnel of HTTP itself would get around the routes.
fn protocol_wanted(head: &RequestHead) -> Option<Bytes> {
    let is_http = |name: &[u8]| {
        let name = name.to_ascii_lowercase();
        name.starts_with(b"h2") || name.starts_with(b"http") || name.starts_with(b"tls")
    };
    let is_wanted = head.version == Version::HTTP_11
        && !head.has_body
        && has_token(&head.headers, "connection", "upgrade")
        && !list(&head.headers, "upgrade").any(is_http);
    let protocol = head.headers.get("upgrade").filter(|_| is_wanted);
    protocol.map(Bytes::copy_from_slice)
}

/// A URL that is signed in its query says so only if the signature covers more than the host.
fn is_signed(headers: &Headers, url: &HttpUrl) -> bool {
    let signs_fields = |parameter: &str| {
        let names = parameter.split_once("-SignedHeaders=");
        names.is_some_and(|(_, names)| names != "host")
    };
    headers.contains("authorization")
        || headers.contains("signature")
        || url.target().split(['?', '&']).any(signs_fields)
}

pub(crate) fn has_dot_segment(target: &[u8]) -> bool {
    let path = target.split(|&byte| byte == b'?').next().unwrap_or(target);
    let spellings = [".", "..", "%2e", "%2e.", ".%2e", "%2e%2e"];
    path.split(|&byte| byte == b'/').any(|segment| {
        spellings
            .iter()
            .any(|dots| segment.eq_ignore_ascii_case(dots.as_bytes()))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_target_that_could_break_a_request_line_is_refused() {
        for target in ["/a b", "/a\r\nb", "/a\0", "/a?\t", "/a#\x7f"] {
            assert!(
                url_of(false, b"a.test", target.into()).is_err(),
                "{target:?}"
            );
        }
    }
}
