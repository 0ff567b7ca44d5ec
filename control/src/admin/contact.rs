//! Who a cluster's members are, and where their admin APIs listen.

use std::net::{IpAddr, SocketAddr};

use anyhow::{Result, bail};
use cluster::{AdminAddress, Config};
use serde::{Deserialize, Serialize};

/// The kinds of member.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    /// It steers requests.
    Router,
    /// It stores content.
    #[default]
    Node,
}

impl Role {
    /// The word for it.
    pub fn label(self) -> &'static str {
        match self {
            Self::Router => "router",
            Self::Node => "node",
        }
    }
}

/// How to reach a member.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Contact {
    /// Its name.
    pub name: String,
    /// What it is.
    pub role: Role,
    /// The address that it serves on.
    pub listen: SocketAddr,
    /// The addresses at which its admin API may be, in the order to try them.
    pub admin: Vec<SocketAddr>,
}

impl Contact {
    /// Every member, routers first.
    pub(crate) fn all(config: &Config) -> Vec<Self> {
        let contact = |(name, role, listen, own_ip, address): (&str, _, _, IpAddr, _)| {
            let mut admin = match address {
                AdminAddress::Given(any) if any.ip().is_unspecified() => {
                    vec![(own_ip, any.port()).into()]
                }
                AdminAddress::Given(address) => vec![address],
                AdminAddress::Default(addresses) => addresses.to_vec(),
            };
            admin.dedup();
            Self {
                name: name.to_owned(),
                role,
                listen,
                admin,
            }
        };
        members(config).map(contact).collect()
    }

    /// Where one member's admin API is to listen.
    pub(crate) fn admin_of(config: &Config, name: &str, role: Role) -> Result<AdminAddress> {
        let peers = || members(config).filter(|member| member.1 == role);
        if let Some((.., address)) = peers().find(|member| member.0 == name) {
            return Ok(address);
        }
        let mut names: Vec<_> = peers().map(|member| member.0).take(20).collect();
        if names.is_empty() {
            names.push("none");
        }
        let (role, names) = (role.label(), names.join(", "));
        bail!("the cluster file has no {role} named {name:?}; it has {names}")
    }
}

fn members(
    config: &Config,
) -> impl Iterator<Item = (&str, Role, SocketAddr, IpAddr, AdminAddress)> {
    let routers = config.routers.iter();
    let routers = routers.map(|one| {
        (
            one.name.as_str(),
            Role::Router,
            one.listen,
            one.own_ip(),
            one.admin,
        )
    });
    let nodes = config.nodes.iter();
    let nodes = nodes.map(|one| {
        (
            one.name.as_str(),
            Role::Node,
            one.listen,
            one.listen.ip(),
            one.admin,
        )
    });
    routers
        .chain(nodes)
        .map(|(name, role, listen, own_ip, admin)| {
            (
                name,
                role,
                listen,
                own_ip,
                config.admin_address(listen, own_ip, admin),
            )
        })
}
