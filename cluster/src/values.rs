//! The values that the cluster file and the command line write as text.

use std::fmt::{self, Display};
use std::net::{IpAddr, SocketAddr};
use std::str::FromStr;
use std::time::Duration;

use ipnet::IpNet;
use ndn::Name;
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use crate::{BadUrl, HttpUrl};

const NDN_PORT: u16 = 6363;

pub(crate) fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

/// The steering hash of an NDN name or of an HTTP cache key, given as text. See [`crate::Keys`] for URLs.
pub fn steering_hash(name: &str, seed: u64) -> Result<u64, String> {
    match name.parse::<HttpUrl>() {
        Ok(url) => return Ok(url.steering_hash(seed)),
        Err(BadUrl::Scheme) => {}
        Err(error) => return Err(format!("{name:?} is wrong: {error}")),
    }
    name.parse::<Name>()
        .map(|name| name.steering_hash(seed))
        .map_err(|error| error.to_string())
}

/// Serde for a type with `FromStr` and `Display`.
pub(crate) mod as_text {
    use super::{Deserialize, Deserializer, Display, FromStr, Serializer, de};

    pub(crate) fn serialize<S: Serializer>(
        value: &impl Display,
        out: S,
    ) -> Result<S::Ok, S::Error> {
        out.collect_str(value)
    }

    pub(crate) fn deserialize<'de, D: Deserializer<'de>, T: FromStr<Err: Display>>(
        input: D,
    ) -> Result<T, D::Error> {
        String::deserialize(input)?
            .trim()
            .parse()
            .map_err(de::Error::custom)
    }
}

/// Parses a network, where a bare address stands for itself.
pub fn network(text: &str) -> Result<IpNet, String> {
    let text = text.trim();
    let network = text
        .parse()
        .or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
    network.map_err(|_| format!("{text:?} is not a network such as \"198.18.0.0/24\""))
}

/// Serde for a list of networks.
pub(crate) mod networks {
    use ipnet::IpNet;

    use super::{Deserialize, Deserializer, Serialize, Serializer, de};

    pub(crate) fn serialize<S: Serializer>(networks: &[IpNet], out: S) -> Result<S::Ok, S::Error> {
        networks.serialize(out)
    }

    pub(crate) fn deserialize<'de, D: Deserializer<'de>>(input: D) -> Result<Vec<IpNet>, D::Error> {
        Vec::<String>::deserialize(input)?
            .iter()
            .map(|text| super::network(text).map_err(de::Error::custom))
            .collect()
    }
}

/// Declares an enum that is written as one word, in any letter case.
macro_rules! word_enum {
    ($(#[$doc:meta])* $name:ident { $($(#[$variant_doc:meta])* $variant:ident = $word:literal,)* }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
        pub enum $name { $($(#[$variant_doc])* $variant,)* }

        impl std::str::FromStr for $name {
            type Err = String;

            fn from_str(text: &str) -> Result<Self, String> {
                match text.to_ascii_lowercase().replace('_', "-").as_str() {
                    $($word => Ok(Self::$variant),)*
                    _ => Err(format!("{text:?} is none of {}", [$($word),*].join(", "))),
                }
            }
        }

        impl std::fmt::Display for $name {
            fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                out.pad(match self { $(Self::$variant => $word,)* })
            }
        }
    };
}
pub(crate) use word_enum;

/// A number of bytes, written as `"64MiB"`, `"2 GB"` or a plain number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Size(pub u64);

impl FromStr for Size {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let size = text.trim().parse::<bytesize::ByteSize>();
        size.map(|size| Self(size.0))
            .map_err(|_| format!("{text:?} is not a size such as \"64MiB\""))
    }
}

impl Display for Size {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        // Exact, unlike a rounded figure, so that a written file reads back the same.
        let units = [(40, "TiB"), (30, "GiB"), (20, "MiB"), (10, "KiB")];
        let whole = units
            .into_iter()
            .find(|&(shift, _)| self.0 != 0 && self.0.trailing_zeros() >= shift);
        let (shift, unit) = whole.unwrap_or((0, "B"));
        write!(out, "{}{unit}", self.0 >> shift)
    }
}

impl<'de> Deserialize<'de> for Size {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        match toml::Value::deserialize(input)? {
            toml::Value::String(text) => text.parse(),
            other => other.to_string().parse(),
        }
        .map_err(de::Error::custom)
    }
}

impl Serialize for Size {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        out.collect_str(self)
    }
}

/// A length of time, written as `"100ms"` or `"10m"`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct TimeSpan(pub Duration);

impl<'de> Deserialize<'de> for TimeSpan {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        let value = toml::Value::deserialize(input)?;
        let time = value
            .as_str()
            .map(|text| humantime::parse_duration(text.trim()));
        let wrong = || {
            de::Error::custom(format!(
                "{value} is not a time such as \"100ms\" or \"10m\""
            ))
        };
        time.and_then(Result::ok).map(Self).ok_or_else(wrong)
    }
}

impl Display for TimeSpan {
    /// In the largest unit that it is a whole number of, since months and years are no round times.
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let units = [
            (86_400_000, "d"),
            (3_600_000, "h"),
            (60_000, "m"),
            (1000, "s"),
            (1, "ms"),
        ];
        let millis = self.0.as_millis();
        let whole =
            (units.into_iter()).find(|&(unit, _)| millis >= unit && millis.is_multiple_of(unit));
        let (unit, name) = whole.unwrap_or((1, "s"));
        write!(out, "{}{name}", millis / unit)
    }
}

impl Serialize for TimeSpan {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        out.collect_str(&humantime::format_duration(self.0))
    }
}

/// Where an origin listens.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum OriginUrl {
    /// An NDN producer or forwarder: `udp://ADDRESS:PORT`.
    Udp(SocketAddr),
    /// An HTTP server: the whole `http://` or `https://` URL.
    Http(HttpUrl),
}

impl FromStr for OriginUrl {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (scheme, rest) = text.split_once("://").unwrap_or(("", text));
        match scheme.to_ascii_lowercase().as_str() {
            "udp" | "udp4" | "udp6" => {
                let host = rest.trim_end_matches('/');
                let address = host
                    .parse()
                    .or_else(|_| format!("{host}:{NDN_PORT}").parse());
                address.map(Self::Udp).map_err(|_| {
                    format!("{text:?} needs an IP address and port, as in udp://198.18.0.1:7000")
                })
            }
            "http" | "https" => HttpUrl::of_origin(text)
                .map(Self::Http)
                .map_err(|error| format!("{text:?} is wrong: {error}")),
            _ => Err(format!(
                "{text:?} must start with udp://, http:// or https://"
            )),
        }
    }
}

impl Display for OriginUrl {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Udp(address) => write!(out, "udp://{address}"),
            Self::Http(url) => out.write_str(url.as_str()),
        }
    }
}
