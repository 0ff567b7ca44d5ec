//! The admin API: its server, its client, and what passes between them.

mod access;
mod client;
mod contact;
mod response;
mod routes;
mod server;
mod token;

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use serde::{Deserialize, Serialize};

use crate::drain_log::DrainLog;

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

/// The body of `POST /v1/purge`.
#[derive(Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct PurgeRequest {
    pub(crate) name: String,
    #[serde(default)]
    pub(crate) prefix: bool,
}

/// The reply to `POST /v1/purge`.
#[derive(Deserialize, Serialize)]
pub(crate) struct Purged {
    pub(crate) purged: u64,
    /// The id that the request gave. Earlier releases, which pass no purge on, ignore that.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) id: Option<u64>,
}
