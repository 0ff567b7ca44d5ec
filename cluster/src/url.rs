//! The one spelling of an HTTP URL that is hashed, stored, pinned and purged.

use std::fmt;
use std::net::Ipv6Addr;
use std::str::FromStr;

const MAX_URL_BYTES: usize = 8192;
const MAX_HOST_BYTES: usize = 255;

/// An `http` or `https` URL in the normal form of RFC 3986, section 6.2.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct HttpUrl {
    text: String,
    host_at: usize,
    port_at: usize,
    path_at: usize,
    query_at: usize,
}

/// Why some text is no URL.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BadUrl {
    /// It starts with neither `http://` nor `https://`.
    Scheme,
    /// The host is missing or malformed.
    Host,
    /// The port is malformed.
    Port,
    /// The path is malformed.
    Path,
    /// It is longer than 8,192 bytes.
    TooLong,
}

impl fmt::Display for BadUrl {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(match self {
            Self::Scheme => "a URL starts with http:// or https://",
            Self::Host => "the host must be an ASCII name or an IP address, with no user name",
            Self::Port => "the port must be a number up to 65535",
            Self::Path => "the path must start with /, and write % as %25",
            Self::TooLong => "a URL is at most 8192 bytes",
        })
    }
}

impl std::error::Error for BadUrl {}

impl HttpUrl {
    /// Makes this the URL of a request, reusing its memory. After an error it means nothing.
    pub fn set(&mut self, secure: bool, authority: &[u8], target: &[u8]) -> Result<(), BadUrl> {
        self.text.clear();
        self.text
            .push_str(if secure { "https://" } else { "http://" });
        self.host_at = self.text.len();
        self.push_authority(authority, if secure { 443 } else { 80 })?;
        self.path_at = self.text.len();
        self.push_target(target)?;
        if self.text.len() > MAX_URL_BYTES {
            return Err(BadUrl::TooLong);
        }
        Ok(())
    }

    /// Makes this `url` with these parameters, and perhaps with a `host` in place of its authority.
    #[inline]
    pub(crate) fn set_like<'a>(
        &mut self,
        url: &Self,
        host: Option<&str>,
        parameters: impl Iterator<Item = &'a str>,
    ) {
        self.text.clear();
        self.text.push_str(&url.text[..url.host_at]);
        self.text.push_str(host.unwrap_or(url.authority()));
        self.host_at = url.host_at;
        self.port_at = host.map_or(url.port_at, |_| self.text.len());
        self.path_at = self.text.len();
        self.text.push_str(url.path());
        self.query_at = self.text.len();
        for parameter in parameters {
            let is_first = self.text.len() == self.query_at;
            self.text.push(if is_first { '?' } else { '&' });
            self.text.push_str(parameter);
        }
    }

    /// The same URL with `https`, or with `http`.
    #[must_use]
    pub fn with_scheme(&self, secure: bool) -> Self {
        let mut url = Self::default();
        let made = url.set(
            secure,
            self.authority().as_bytes(),
            self.target().as_bytes(),
        );
        made.map_or_else(|_| self.clone(), |()| url)
    }

    /// An origin's URL, whose host may be `*`.
    pub(crate) fn of_origin(text: &str) -> Result<Self, BadUrl> {
        let Some((scheme, rest)) = text
            .split_once("://")
            .filter(|parts| parts.1.starts_with('*'))
        else {
            return text.parse();
        };
        let mut url: Self = format!("{scheme}://a{}", &rest[1..]).parse()?;
        if url.host() != "a" {
            return Err(BadUrl::Host);
        }
        url.text.replace_range(url.host_at..url.port_at, "*");
        Ok(url)
    }

    /// Whether `text` is a host, with no port.
    pub(crate) fn is_host(text: &str) -> bool {
        let mut url = Self::default();
        url.set(true, text.as_bytes(), b"/").is_ok() && url.host().len() == text.len()
    }

    /// The same, or `*.` and a domain. No IP address is under such a domain, however it is written.
    pub(crate) fn is_host_or_domain(text: &str) -> bool {
        let Some(domain) = text.strip_prefix("*.") else {
            return Self::is_host(text);
        };
        let top = domain.rsplit('.').next().unwrap_or_default();
        Self::is_host(domain) && top.starts_with(|first: char| first.is_ascii_alphabetic())
    }

    /// Part of a path with its escapes in normal form, unless a `%` starts none.
    pub(crate) fn with_normal_escapes(text: &str) -> Option<String> {
        let mut url = Self::default();
        url.push_escaped(text.as_bytes()).then_some(url.text)
    }

    fn push_authority(&mut self, authority: &[u8], default_port: u16) -> Result<(), BadUrl> {
        let colon = authority.iter().rposition(|&byte| byte == b':');
        let (host, port) = match colon.filter(|_| !authority.ends_with(b"]")) {
            Some(at) => (&authority[..at], &authority[at + 1..]),
            None => (authority, &[][..]),
        };
        let host = str::from_utf8(host).map_err(|_| BadUrl::Host)?;
        let valid = match host.strip_prefix('[') {
            Some(rest) => rest
                .strip_suffix(']')
                .is_some_and(|address| address.parse::<Ipv6Addr>().is_ok()),
            None => (1..=MAX_HOST_BYTES).contains(&host.len()) && host.bytes().all(is_unreserved),
        };
        if !valid {
            return Err(BadUrl::Host);
        }
        self.text.push_str(host);
        self.text[self.host_at..].make_ascii_lowercase();
        self.port_at = self.text.len();
        let number = port.iter().try_fold(0_u16, |number, &byte| {
            let digit = char::from(byte).to_digit(10)?;
            number.checked_mul(10)?.checked_add(digit as u16)
        });
        if number.ok_or(BadUrl::Port)? != default_port && !port.is_empty() {
            let zeros = port.iter().take_while(|&&digit| digit == b'0').count();
            self.text.push(':');
            let digits = &port[zeros.min(port.len() - 1)..];
            self.text.extend(digits.iter().copied().map(char::from));
        }
        Ok(())
    }

    fn push_target(&mut self, target: &[u8]) -> Result<(), BadUrl> {
        let before = |text: &[u8], end| text.iter().position(|&byte| byte == end);
        let target = &target[..before(target, b'#').unwrap_or(target.len())];
        let (path, query) = target.split_at(before(target, b'?').unwrap_or(target.len()));
        let path = match path {
            [] => path,
            [b'/', rest @ ..] => rest,
            _ => return Err(BadUrl::Path),
        };
        let mut ends_in_dots = false;
        for segment in path.split(|&byte| byte == b'/') {
            let start = self.text.len();
            self.text.push('/');
            if !self.push_escaped(segment) {
                return Err(BadUrl::Path);
            }
            let kept = match &self.text[start..] {
                "/." => Some(start),
                "/.." => {
                    Some(self.path_at + self.text[self.path_at..start].rfind('/').unwrap_or(0))
                }
                _ => None,
            };
            ends_in_dots = kept.inspect(|&len| self.text.truncate(len)).is_some();
        }
        if ends_in_dots {
            self.text.push('/');
        }
        self.query_at = self.text.len();
        self.push_escaped(query);
        Ok(())
    }

    /// Appends `bytes` with escapes in normal form. Says whether each `%` started an escape.
    fn push_escaped(&mut self, mut bytes: &[u8]) -> bool {
        let mut well_formed = true;
        while let [first, rest @ ..] = bytes {
            bytes = rest;
            match (*first, rest) {
                (b'%', [high, low, rest @ ..]) if let Some(byte) = unescape(*high, *low) => {
                    bytes = rest;
                    // After a stray %, decoding could make up an escape that was never sent.
                    if is_unreserved(byte) && well_formed {
                        self.text.push(byte.into());
                    } else {
                        self.push_escape(byte);
                    }
                }
                (byte @ (..=b' ' | b'"' | b'<' | b'>' | b'`' | 0x7f..), _) => {
                    self.push_escape(byte);
                }
                (byte, _) => {
                    well_formed &= byte != b'%';
                    self.text.push(byte.into());
                }
            }
        }
        well_formed
    }

    fn push_escape(&mut self, byte: u8) {
        let digit = |nibble: u8| char::from(b"0123456789ABCDEF"[usize::from(nibble)]);
        self.text.extend(['%', digit(byte >> 4), digit(byte & 15)]);
    }

    /// The whole URL.
    pub fn as_str(&self) -> &str {
        &self.text
    }

    /// Whether the scheme is `https`.
    pub fn is_secure(&self) -> bool {
        self.host_at == "https://".len()
    }

    /// The host, with an IPv6 address in brackets.
    pub fn host(&self) -> &str {
        &self.text[self.host_at..self.port_at]
    }

    /// The host, and the port unless it is the scheme's own.
    pub fn authority(&self) -> &str {
        &self.text[self.host_at..self.path_at]
    }

    /// The port, which may be the scheme's own.
    pub fn port(&self) -> u16 {
        let digits = self.text[self.port_at..self.path_at].trim_start_matches(':');
        (digits.parse()).unwrap_or(if self.is_secure() { 443 } else { 80 })
    }

    /// The scheme and the authority, with no slash after them.
    pub fn root(&self) -> &str {
        &self.text[..self.path_at]
    }

    /// The path.
    pub fn path(&self) -> &str {
        &self.text[self.path_at..self.query_at]
    }

    /// What follows the `?`, if there is one.
    pub fn query(&self) -> Option<&str> {
        self.text.get(self.query_at + 1..)
    }

    /// The path and the query.
    pub fn target(&self) -> &str {
        &self.text[self.path_at..]
    }

    /// The steering hash.
    pub fn steering_hash(&self, seed: u64) -> u64 {
        router_common::hash::of_bytes(self.text.as_bytes(), seed)
    }
}

fn is_unreserved(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || matches!(byte, b'-' | b'.' | b'_' | b'~')
}

fn unescape(high: u8, low: u8) -> Option<u8> {
    let digit = |byte| char::from(byte).to_digit(16);
    Some((digit(high)? * 16 + digit(low)?) as u8)
}

impl FromStr for HttpUrl {
    type Err = BadUrl;

    fn from_str(text: &str) -> Result<Self, BadUrl> {
        let (scheme, rest) = text.split_once("://").ok_or(BadUrl::Scheme)?;
        let secure = scheme.eq_ignore_ascii_case("https");
        if !secure && !scheme.eq_ignore_ascii_case("http") {
            return Err(BadUrl::Scheme);
        }
        let (authority, target) = rest.split_at(rest.find(['/', '?', '#']).unwrap_or(rest.len()));
        let mut url = Self::default();
        url.set(secure, authority.as_bytes(), target.as_bytes())?;
        Ok(url)
    }
}

#[cfg(test)]
mod tests {
    use super::{BadUrl, HttpUrl};

    #[test]
    fn only_equivalent_spellings_become_one() {
        for (spelling, normal) in [
            ("HTTP://A.test:80", "http://a.test/"),
            ("https://a.test:0443?x#y", "https://a.test/?x"),
            ("https://a.test:80/A//b", "https://a.test:80/A//b"),
            ("http://[::A]:/%d9%85/م", "http://[::a]/%D9%85/%D9%85"),
            ("http://a/%7e%2f%41+", "http://a/~%2FA+"),
            ("http://a/b/./c/%2E%2e/d/..", "http://a/b/"),
            ("http://a/../../b?b=/../&a=5%", "http://a/b?b=/../&a=5%"),
        ] {
            assert_eq!(spelling.parse::<HttpUrl>().unwrap().as_str(), normal);
        }
        for (text, error) in [
            ("ftp://a/", BadUrl::Scheme),
            ("http:///a", BadUrl::Host),
            ("http://user@a/", BadUrl::Host),
            ("http://a:65536/", BadUrl::Port),
            ("http://a/%zz", BadUrl::Path),
        ] {
            assert_eq!(text.parse::<HttpUrl>(), Err(error));
        }
    }

    #[test]
    fn the_normal_form_is_its_own_normal_form() {
        let pieces = [
            "/", ".", "%", "2e", "3", "4", "1", "?", "é", " ", "%2E", "a",
        ];
        let mut random = fastrand::Rng::with_seed(1);
        let mut valid = 0;
        for _ in 0..50_000 {
            let target: String = (0..10).filter_map(|_| random.choice(pieces)).collect();
            if let Ok(url) = format!("http://a/{target}").parse::<HttpUrl>() {
                assert_eq!(url.as_str().parse().as_ref(), Ok(&url), "{target}");
                assert!(url.path().split('/').all(|segment| segment != ".."));
                valid += 1;
            }
        }
        assert!(valid > 10_000);
    }
}
