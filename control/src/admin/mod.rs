//! The admin API: its server, its client, and what passes between them.

mod access;
mod client;
mod contact;
mod member_tls;
mod response;
mod routes;
mod server;
mod token;

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use anyhow::{Result, bail, ensure};
use serde::{Deserialize, Serialize};

use crate::drain_log::DrainLog;
use crate::{Purge, Target};

pub(crate) use client::{Client, direct_agent};
pub use contact::{Contact, Role};
pub(crate) use server::{bind, serve};
pub(crate) use token::Token;

/// Where `hashroute serve` listens, and where commands look, when told nothing.
pub(crate) const DEFAULT_ADDRESS: SocketAddr =
    SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), 9363);

/// Names the member that a request is for, since one loopback address means many machines.
const MEMBER_HEADER: &str = "hashroute-member";

/// The reply to `GET /v1/members`.
#[derive(Deserialize, Serialize)]
pub(crate) struct Roster {
    /// The member that answers.
    pub(crate) name: String,
    pub(crate) members: Vec<Contact>,
}

/// The body of `POST /v1/drain`, and its reply.
#[derive(Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct DrainRequest {
    pub(crate) node: String,
    pub(crate) drained: bool,
}

/// The reply to `GET /v1/drains`.
#[derive(Deserialize, Serialize)]
pub(crate) struct DrainsReply {
    /// Of the member that answers. Another cluster's may have the same name and loopback address.
    pub(crate) listen: Option<SocketAddr>,
    pub(crate) drains: DrainLog,
}

/// The body of `POST /v1/purge`. What earlier releases would refuse is left out unless it is used.
#[derive(Debug, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub struct PurgeRequest {
    /// An NDN name or an HTTP URL.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
    /// Whether all that starts with it goes too.
    #[serde(default)]
    pub prefix: bool,
    /// In place of a name.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub tags: Vec<String>,
    /// Whether HTTP responses are only made stale.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub soft: bool,
}

impl PurgeRequest {
    pub(crate) fn understand(&self, id: Option<u64>) -> Result<Purge> {
        let target = match (&self.name, self.tags.is_empty()) {
            (Some(name), true) => name.parse()?,
            (None, false) if !self.prefix => {
                let values = self.tags.iter().map(String::as_bytes);
                Target::Tags(cluster::tags_to_purge(values).map_err(anyhow::Error::msg)?)
            }
            _ => bail!("a purge needs a name, perhaps as a prefix, or else tags"),
        };
        ensure!(
            !(self.soft && matches!(target, Target::Ndn(_))),
            "only HTTP responses can be purged softly"
        );
        let (prefix, soft) = (self.prefix, self.soft);
        Ok(Purge {
            target,
            prefix,
            soft,
            id,
        })
    }
}

/// The reply to `POST /v1/purge`.
#[derive(Deserialize, Serialize)]
pub(crate) struct Purged {
    pub(crate) purged: u64,
    /// The id that the request gave. Earlier releases, which pass no purge on, ignore that.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) id: Option<u64>,
}
