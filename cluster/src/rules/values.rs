//! The values that only rules have.

use std::fmt;
use std::ops::RangeInclusive;
use std::str::FromStr;

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use super::glob::NameGlob;
use crate::HttpUrl;
use crate::shorthand::List;
use crate::values::as_text;

/// Whether a status follows from something in one request, so that no rule has it stored.
pub fn is_about_one_request(status: u16) -> bool {
    matches!(
        status,
        ..200 | 304 | 401..=403 | 406..=409 | 411..=413 | 415..=431 | 505 | 511
    )
}

/// One status, or a class such as `4xx`.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Statuses(pub(super) RangeInclusive<u16>);

impl Statuses {
    pub(super) const SUCCESS: Self = Self(200..=299);
}

impl FromStr for Statuses {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let range = match text.to_ascii_lowercase().strip_suffix("xx") {
            Some(class) => (class.parse::<u8>().map(u16::from)).map(|n| n * 100..=n * 100 + 99),
            None => text.parse().map(|status| status..=status),
        };
        let range = range.ok().filter(|all| (100..600).contains(all.start()));
        range
            .map(Self)
            .ok_or_else(|| format!("{text:?} is not a status such as 404 or \"4xx\""))
    }
}

impl fmt::Display for Statuses {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0.clone().into_inner() {
            (first, last) if first == last => first.fmt(out),
            (first, _) => write!(out, "{}xx", first / 100),
        }
    }
}

/// The value of `ignore_query`, where `true` is every parameter.
pub(super) fn parameters<'de, D: Deserializer<'de>>(
    input: D,
) -> Result<Option<List<NameGlob>>, D::Error> {
    let names = match toml::Value::deserialize(input)? {
        toml::Value::Boolean(true) => "*".into(),
        names => names,
    };
    List::read(names).map(Some).map_err(de::Error::custom)
}

/// The value of `key_host`, in lower case.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct KeyHost(pub(super) String);

impl FromStr for KeyHost {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let host = HttpUrl::is_host(text).then(|| Self(text.to_ascii_lowercase()));
        host.ok_or_else(|| {
            format!("{text:?} must be one host such as files.test, with no scheme, port or *")
        })
    }
}

impl<'de> Deserialize<'de> for KeyHost {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        as_text::deserialize(input)
    }
}

impl Serialize for KeyHost {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        out.serialize_str(&self.0)
    }
}

/// A server that redirects may lead to: `a.test` or `*.a.test`, perhaps with a port.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct ListedServer {
    host: String,
    port: Option<u16>,
}

impl ListedServer {
    pub(super) fn has(&self, url: &HttpUrl) -> bool {
        let has_host = match self.host.strip_prefix('*') {
            Some(domain) => url.host().ends_with(domain),
            None => url.host() == self.host,
        };
        has_host && (self.port).map_or(matches!(url.port(), 80 | 443), |port| port == url.port())
    }
}

impl FromStr for ListedServer {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (host, port) = match text.rsplit_once(':').filter(|_| !text.ends_with(']')) {
            Some((host, port)) => (host, Some(port.parse())),
            None => (text, None),
        };
        match port.transpose() {
            Ok(port) if HttpUrl::is_host_or_domain(host) => Ok(Self {
                host: host.to_ascii_lowercase(),
                port,
            }),
            _ => Err(format!(
                "{text:?} must be a host like a.test, *.a.test or a.test:8443"
            )),
        }
    }
}

impl fmt::Display for ListedServer {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.host)?;
        self.port.map_or(Ok(()), |port| write!(out, ":{port}"))
    }
}
