//! `etcd://HOST:PORT,HOST:PORT/KEY`

use std::fmt;
use std::str::FromStr;

use anyhow::{Context, Result, bail, ensure};
use ureq::http::uri::Authority;

const DEFAULT_PORT: u16 = 2379;
const DEFAULT_KEY: &str = "/hashroute";

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Url {
    pub(super) tls: bool,
    /// Each as `HOST:PORT`.
    pub(super) endpoints: Vec<String>,
    pub(super) key: String,
}

impl FromStr for Url {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        let (scheme, rest) = text.trim().split_once("://").unwrap_or_default();
        let tls = match scheme.to_ascii_lowercase().as_str() {
            "etcd" => false,
            "etcds" => true,
            _ => bail!("this must start with etcd://, or etcds:// for TLS"),
        };
        let (hosts, key) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
        ensure!(
            !hosts.contains('@'),
            "anyone can read a command line, so give credentials in ETCDCTL_USER and ETCDCTL_PASSWORD"
        );
        let key = Some(key.trim_end_matches('/')).filter(|key| !key.is_empty());
        Ok(Self {
            tls,
            endpoints: hosts.split(',').map(endpoint).collect::<Result<_>>()?,
            key: key.unwrap_or(DEFAULT_KEY).to_owned(),
        })
    }
}

fn endpoint(text: &str) -> Result<String> {
    let parse = || {
        let authority: Authority = text.trim().parse().ok()?;
        let host = authority.host();
        let port = authority.port_u16();
        let port = port.or((host == authority.as_str()).then_some(DEFAULT_PORT))?;
        (!host.is_empty()).then(|| format!("{host}:{port}"))
    };
    parse().with_context(|| format!("{text:?} is not a host and port such as 198.18.0.5:2379"))
}

impl fmt::Display for Url {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let scheme = if self.tls { "etcds" } else { "etcd" };
        write!(out, "{scheme}://{}{}", self.endpoints.join(","), self.key)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn defaults_are_filled_in_and_slips_refused() {
        for (typed, read) in [
            ("etcd://a.test", "etcd://a.test:2379/hashroute"),
            ("ETCDS://a:1, [::1]/x/y/", "etcds://a:1,[::1]:2379/x/y"),
        ] {
            assert_eq!(typed.parse::<Url>().unwrap().to_string(), read);
        }
        for typed in [
            "etcd://",
            "etcd://a:99999",
            "etcd://a,,b",
            "etcd://:1",
            "etcd://u:p@a",
            "etcd3://a",
        ] {
            assert!(typed.parse::<Url>().is_err(), "{typed}");
        }
    }
}
