//! From a name in a log to what the cluster is asked for.

use anyhow::Result;
use cluster::{Config, HttpUrl, OriginUrl};
use ndn::Name;

pub(crate) enum Wanted {
    Ndn(Name),
    Http(HttpUrl),
}

pub(crate) struct Naming {
    /// The host of bare paths, if the cluster has only HTTP origins. It is the same at every node,
    /// since it is part of an object's key.
    host: Option<String>,
}

impl Naming {
    pub(crate) fn new(config: &Config) -> Self {
        let host = |origin: &cluster::Origin| match (&origin.url, &origin.host) {
            (OriginUrl::Udp(_), _) => None,
            (_, Some(hosts)) => Some(hosts.first()?.replace('*', "www")),
            (OriginUrl::Http(url), None) => Some(url.authority().to_owned()),
        };
        let hosts: Option<Vec<_>> = config.origins.iter().map(host).collect();
        let host = hosts.and_then(|hosts| hosts.into_iter().next());
        Self { host }
    }

    pub(crate) fn wanted(&self, name: &str) -> Result<Wanted> {
        let starts = |scheme: &str| {
            let start = name.get(..scheme.len());
            start.is_some_and(|start| start.eq_ignore_ascii_case(scheme))
        };
        let slash = if starts("/") { "" } else { "/" };
        Ok(match &self.host {
            _ if starts("http://") || starts("https://") => Wanted::Http(name.parse()?),
            _ if starts("ndn:") => Wanted::Ndn(name.parse()?),
            Some(host) => Wanted::Http(format!("http://{host}{slash}{name}").parse()?),
            None => Wanted::Ndn(format!("{slash}{name}").parse()?),
        })
    }
}
