//! The `http` and `https` of routers: the cluster's one address.

use std::collections::BTreeSet;
use std::net::{IpAddr, SocketAddr};

use rustc_hash::FxHashMap;

use crate::error::KeyPath;
use crate::validate::{Checked, require};
use crate::{Config, Router};

impl Router {
    /// Its `http` and `https`, each with whether it is the latter.
    pub fn services(&self) -> impl Iterator<Item = (SocketAddr, bool)> + use<> {
        let with = |address: Option<_>, is_tls| address.map(|address| (address, is_tls));
        with(self.http, false)
            .into_iter()
            .chain(with(self.https, true))
    }

    /// The addresses that its clients use, each once.
    pub fn client_side_ips(&self) -> impl Iterator<Item = IpAddr> + use<> {
        let all = self
            .services()
            .map(|(address, _)| address)
            .chain([self.listen]);
        all.map(|address| address.ip())
            .collect::<BTreeSet<_>>()
            .into_iter()
    }

    /// Whether it has `http` or `https`.
    pub fn serves_http(&self) -> bool {
        self.services().next().is_some()
    }
}

impl Config {
    /// Whether any router takes HTTP connections.
    pub fn has_one_address(&self) -> bool {
        self.routers.iter().any(Router::serves_http)
    }
}

pub(crate) fn check(config: &Config) -> Checked {
    let mut known = FxHashMap::default();
    for (index, router) in config.routers.iter().enumerate() {
        for (address, is_tls) in router.services() {
            let (table, key, ip) = (
                "router",
                if is_tls { "https" } else { "http" },
                address.ip(),
            );
            let place = KeyPath { table, index, key };
            crate::http::check_listener(config, place)?;
            require(
                !ip.is_unspecified() && !ip.is_multicast() && address.port() != 0,
                place,
                || format!("nodes answer from a router's {key} address, so it cannot be {address}"),
            )?;
            require(ip.is_ipv4() == router.listen.is_ipv4(), place, || {
                format!(
                    "{address} and {} are of different IP versions; a cluster runs on one",
                    router.listen
                )
            })?;
            if let Some((other, was_tls)) = known.insert(address, (router, is_tls)) {
                require(was_tls == is_tls, place, || {
                    format!("{address} cannot be both http and https")
                })?;
                let is_shared = [router, other].iter().all(|one| one.own_ip() != ip);
                require(is_shared, place, || {
                    format!(
                        "{} has {address} too; to share it, give each router an address of its own",
                        other.name
                    )
                })?;
            }
            let is_same = |other: SocketAddr| {
                other.port() == address.port() && (other.ip().is_unspecified() || other.ip() == ip)
            };
            for node in config
                .nodes
                .iter()
                .filter(|node| [router.own_ip(), ip].contains(&node.listen.ip()))
            {
                let mut taken = [
                    Some(node.listen),
                    node.http,
                    node.https,
                    node.ndn_tcp,
                    node.ndn_websocket,
                ]
                .into_iter()
                .flatten();
                require(!taken.any(is_same), place, || {
                    format!(
                        "{} listens on {address} too, on the same machine; it needs no {key} of its own",
                        node.name
                    )
                })?;
            }
        }
    }
    Ok(())
}
