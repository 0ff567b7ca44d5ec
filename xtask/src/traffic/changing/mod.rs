//! Load on objects that change, with two rules checked:
//!
//! 1. What was made for one user never reaches another.
//! 2. A request that begins after an invalidation has been acknowledged never gets the earlier
//!    content, except across a cut that has not healed.

mod content;
mod ledger;
mod readers;
mod writers;

use std::sync::Arc;

use anyhow::Result;
use lab::Lab;

pub(super) use self::content::{http_reply, ndn_data};
pub(crate) use self::ledger::Ledger;
pub(crate) use self::writers::{purge_ndn, purge_ndn_at_one_node};
use super::Clients;

const HOST: &str = "soak.test";

/// Adds the readers and the HTTP writer, in the calling thread's namespace.
pub(crate) fn start(clients: &mut Clients, lab: &Lab, ledger: &Arc<Ledger>) -> Result<()> {
    let config = lab.config();
    clients.add("Changing NDN", 50, [readers::ndn(config, ledger.clone())]);
    let http = || readers::http(config, ledger.clone());
    clients.add("Changing HTTP", 50, [http(), http()]);
    clients.add("PUTs and purges", 2, [writers::http(lab, ledger.clone())?]);
    Ok(())
}
