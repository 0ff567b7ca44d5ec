//! The `[admin]` table, and where each member's admin API listens.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::PathBuf;

use router_common::header::mapped;
use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};

use crate::Config;
use crate::error::KeyPath;
use crate::validate::Checked;

/// Takes NDN's port, 6363, to 9363.
const PORT_OFFSET: u16 = 3000;

/// The `[admin]` table.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub struct AdminSettings {
    /// If set, members without an `admin` key use this port of their own IP address.
    pub port: Option<u16>,
    /// A file, on every machine, that holds the token.
    pub token_file: Option<PathBuf>,
}

/// Where a member's admin API listens.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AdminAddress {
    /// Where the file says.
    Given(SocketAddr),
    /// On loopback: at the first address, or at the second if another member has taken that.
    Default([SocketAddr; 2]),
}

impl Config {
    /// The admin address of a member with these `listen` and `admin` keys, and this IP address.
    pub fn admin_address(
        &self,
        listen: SocketAddr,
        own_ip: IpAddr,
        admin: Option<SocketAddr>,
    ) -> AdminAddress {
        let shared = self.admin.port.map(|port| (own_ip, port).into());
        if let Some(address) = admin.or(shared) {
            return AdminAddress::Given(address);
        }
        let port = listen.port().checked_add(PORT_OFFSET);
        let port = port.unwrap_or_else(|| listen.port() - PORT_OFFSET);
        let [.., b, c, d] = mapped(listen.ip());
        let own = SocketAddr::from(([127, b, c, d], port));
        let first = if listen.ip().is_loopback() {
            (listen.ip(), port).into()
        } else {
            (Ipv4Addr::LOCALHOST, port).into()
        };
        AdminAddress::Default([first, own])
    }
}

/// No two members may be given one address on one machine.
pub(crate) fn check(config: &Config) -> Checked {
    let routers = config.routers.iter().enumerate();
    let routers =
        routers.map(|(at, one)| ("router", at, &one.name, one.listen, one.own_ip(), one.admin));
    let nodes = config.nodes.iter().enumerate();
    let nodes = nodes.map(|(at, one)| {
        (
            "node",
            at,
            &one.name,
            one.listen,
            one.listen.ip(),
            one.admin,
        )
    });
    let mut owners = FxHashMap::default();
    for (table, index, name, listen, own_ip, admin) in routers.chain(nodes) {
        let AdminAddress::Given(address) = config.admin_address(listen, own_ip, admin) else {
            continue;
        };
        let key = "admin";
        let place = KeyPath { table, index, key };
        if address.port() == 0 {
            let place = admin.map_or(KeyPath::top(key), |_| place);
            return Err((place, "commands cannot find an admin port of 0".to_owned()));
        }
        if let Some(other) = owners.insert((own_ip, address), name) {
            let cause =
                format!("{other}'s admin API is on {address} too; give {name} an admin of its own");
            return Err((place, cause));
        }
    }
    Ok(())
}
