//! Mixed NDN and HTTP load on a lab, with every byte checked.

mod catalogue;
pub(crate) mod changing;
mod clients;
pub(crate) mod origins;

use std::net::SocketAddr;

use anyhow::Result;
use cluster::{Config, Origin, Router, Size};
use lab::Family;

pub(crate) use self::clients::Clients;

pub(crate) const NET: Family = Family::V4;
const HTTP_PORT: u16 = 8080;
const HTTP_ORIGIN_PORT: u16 = 9000;

/// Two routers and four nodes, whose stores hold less than is asked for.
pub(crate) fn config() -> Result<Config> {
    let mut config = NET.cluster(4);
    let url = format!(
        "http://{}",
        SocketAddr::new(NET.origin().ip(), HTTP_ORIGIN_PORT)
    );
    config
        .origins
        .push(Origin::new("/", url.parse().map_err(anyhow::Error::msg)?));
    config
        .routers
        .push(Router::new("r2", "eth0", (NET.ip(3), 6363).into()));
    for router in &mut config.routers {
        router.hot_entries = Some(64);
    }
    for node in &mut config.nodes {
        node.capacity = Size(32 << 20);
        node.http = Some((node.listen.ip(), HTTP_PORT).into());
    }
    Ok(config)
}
