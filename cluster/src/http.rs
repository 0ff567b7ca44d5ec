//! The `[http]` table, and the rules for a file with HTTP origins. `docs/http.md` describes each key.

use std::path::PathBuf;
use std::time::Duration;

use cache_policy::strategy::StrategyKind;
use ipnet::IpNet;
use router_common::ranges::MAX_RANGES;
use serde::{Deserialize, Serialize};

use crate::error::KeyPath;
use crate::validate::{Checked, require};
use crate::values::networks;
use crate::{Config, Rule, TimeSpan, rules};

const MAX_CERTIFICATES: usize = 1024;
const MAX_CONNECTIONS: u32 = 1_000_000;
const DEFAULT_CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// These answer by another way than the request came, or send objects unasked.
const UNSUPPORTED: [StrategyKind; 4] = [
    StrategyKind::Asymmetric,
    StrategyKind::Multicast,
    StrategyKind::RandomWalk,
    StrategyKind::Big,
];

/// The `[http]` table.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(deny_unknown_fields, default)]
pub struct HttpSettings {
    /// The lifetime of successful responses that state none. If absent, `Last-Modified` gives one.
    pub default_lifetime: Option<TimeSpan>,
    /// How long past its lifetime a response stands in for a failing origin, unless it says so itself.
    pub stale_if_error: Option<TimeSpan>,
    /// Whether `Set-Cookie` is stored and sent to other clients, as RFC 9111 allows.
    pub share_cookies: bool,
    /// The most connections from clients, at each node.
    pub max_connections: u32,
    /// The time that a client has for its TLS handshake and a request's head.
    pub header_timeout: TimeSpan,
    /// How long a client may neither send nor read.
    pub client_timeout: TimeSpan,
    /// How long an origin may be silent.
    pub origin_timeout: TimeSpan,
    /// How long connecting to an origin may take. See [`Self::connect_timeout`].
    #[serde(skip_serializing_if = "Option::is_none")]
    pub connect_timeout: Option<TimeSpan>,
    /// A PEM file of the authorities that vouch for origins, in place of the system's.
    pub origin_ca: Option<PathBuf>,
    /// The proxies whose word on a request's client and scheme counts.
    #[serde(with = "networks", skip_serializing_if = "Vec::is_empty")]
    pub trusted_proxies: Vec<IpNet>,
    /// Who may send PURGE. If nobody, that goes to the origin.
    #[serde(with = "networks", skip_serializing_if = "Vec::is_empty")]
    pub purge_from: Vec<IpNet>,
    /// What `https` listeners present. The first is for clients that name none of the others.
    #[serde(rename = "certificate", skip_serializing_if = "Vec::is_empty")]
    pub certificates: Vec<Certificate>,
    /// The rules, of which a later one wins.
    #[serde(
        rename = "rule",
        deserialize_with = "rules::with_offsets",
        skip_serializing_if = "Vec::is_empty"
    )]
    pub rules: Vec<Rule>,
}

/// An `[[http.certificate]]`.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub struct Certificate {
    /// A PEM file with the certificate, and then its issuers.
    pub chain: PathBuf,
    /// A PEM file with its private key.
    pub key: PathBuf,
}

impl Default for HttpSettings {
    fn default() -> Self {
        Self {
            default_lifetime: None,
            stale_if_error: None,
            share_cookies: false,
            max_connections: 20_000,
            header_timeout: TimeSpan(Duration::from_secs(10)),
            client_timeout: TimeSpan(Duration::from_mins(1)),
            origin_timeout: TimeSpan(Duration::from_mins(1)),
            connect_timeout: None,
            origin_ca: None,
            trusted_proxies: Vec::new(),
            purge_from: Vec::new(),
            certificates: Vec::new(),
            rules: Vec::new(),
        }
    }
}

impl HttpSettings {
    /// How long a connection to an origin may take, with its TLS handshake.
    pub fn connect_timeout(&self) -> Duration {
        (self.connect_timeout).map_or(DEFAULT_CONNECT_TIMEOUT, |span| span.0)
    }
}

impl Config {
    /// Whether a file with HTTP origins can have this strategy.
    pub fn http_supports(strategy: StrategyKind) -> bool {
        !UNSUPPORTED.contains(&strategy)
    }

    /// Whether any origin speaks HTTP.
    pub fn serves_http(&self) -> bool {
        (self.origins.iter()).any(|origin| origin.http_url().is_some())
    }
}

pub(crate) fn check(config: &Config) -> Checked {
    let strategy = config.strategy;
    require(
        !config.serves_http() || Config::http_supports(strategy),
        KeyPath::top("strategy"),
        || {
            let supported = StrategyKind::ALL.into_iter();
            let supported = supported.filter(|&kind| Config::http_supports(kind));
            format!(
                "HTTP does not support the strategy {strategy}; with HTTP origins, choose from {}",
                supported
                    .map(StrategyKind::name)
                    .collect::<Vec<_>>()
                    .join(", ")
            )
        },
    )?;
    settings(&config.http)?;
    crate::http_origins::check(config)?;
    rules::check::all(&config.http.rules)?;
    listeners(config)
}

fn settings(http: &HttpSettings) -> Checked {
    let place = |key| KeyPath {
        key,
        ..KeyPath::top("http")
    };
    for (key, TimeSpan(timeout)) in [
        ("header_timeout", http.header_timeout),
        ("client_timeout", http.client_timeout),
        ("origin_timeout", http.origin_timeout),
    ] {
        let sane = Duration::from_secs(1)..=Duration::from_hours(24);
        require(sane.contains(&timeout), place(key), || {
            format!("{key} must be from 1s to 24h")
        })?;
    }
    require(
        (Duration::from_millis(100)..=Duration::from_hours(24)).contains(&http.connect_timeout()),
        place("connect_timeout"),
        || "connect_timeout must be from 100ms to 24h".to_owned(),
    )?;
    require(
        (1..=MAX_CONNECTIONS).contains(&http.max_connections),
        place("max_connections"),
        || format!("max_connections must be 1 to {MAX_CONNECTIONS}"),
    )?;
    for (key, networks) in [
        ("trusted_proxies", &http.trusted_proxies),
        ("purge_from", &http.purge_from),
    ] {
        require(networks.len() <= MAX_RANGES, place(key), || {
            format!("{key} can have at most {MAX_RANGES} networks")
        })?;
    }
    require(
        http.certificates.len() <= MAX_CERTIFICATES,
        place("certificate"),
        || format!("there can be at most {MAX_CERTIFICATES} certificates"),
    )
}

fn listeners(config: &Config) -> Checked {
    for (index, node) in config.nodes.iter().enumerate() {
        for (key, address) in [("http", node.http), ("https", node.https)] {
            let table = "node";
            let place = KeyPath { table, index, key };
            let Some(address) = address else { continue };
            check_listener(config, place)?;
            require(address.port() != node.listen.port(), place, || {
                format!("{key} needs another port than listen, where other members connect")
            })?;
        }
    }
    crate::one_address::check(config)
}

/// What a member's `http` or `https` needs of the rest of the file.
pub(crate) fn check_listener(config: &Config, place: KeyPath) -> Checked {
    let key = place.key;
    require(config.serves_http(), place, || {
        format!("{key} needs an origin whose url starts with http:// or https://")
    })?;
    let has_certificate = key == "http" || !config.http.certificates.is_empty();
    require(has_certificate, place, || {
        "https needs an [[http.certificate]] with chain and key".to_owned()
    })
}
