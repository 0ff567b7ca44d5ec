//! The flags that describe a network.

use std::collections::BTreeSet;

use anyhow::Result;
use cache_policy::strategy::Member;
use output::notice;

use super::numbers::{amount, milliseconds};
use super::workload::WorkloadArgs;
use crate::topology::{Network, Topology};
use crate::workload::Workload;

/// The map, and where clients and origins attach to it.
#[derive(Clone, Debug, clap::Args)]
#[command(next_help_heading = "Network")]
pub struct NetworkArgs {
    /// A map (Rocketfuel, GraphML, GML, or CSV of links), or line:N, ring:N, mesh:N, random:N,
    /// tree:FANOUTxLEVELS or tiers:TIERSxROUTERS, with @MS for the link delay
    #[arg(long, value_name = "FILE|SHAPE")]
    pub topology: String,
    /// A router with an origin behind it; repeat for more [default: the tenth with most links, or the top of a hierarchy]
    #[arg(long = "origin", value_name = "ROUTER")]
    pub origins: Vec<String>,
    /// A router with clients; repeat for more [default: all, or the bottom of a hierarchy]
    #[arg(long = "client", value_name = "ROUTER")]
    pub clients: Vec<String>,
    /// Every origin has every object, and requests take the nearest [default: each object is at one]
    #[arg(long)]
    pub any_origin: bool,
    /// One-way delay from an origin to its router
    #[arg(long, value_name = "MS", default_value_t = Network::ORIGIN_DELAY_MS, value_parser = milliseconds)]
    pub origin_delay: f64,
    /// One-way delay from a client to its router
    #[arg(long, value_name = "MS", default_value_t = 0.0, value_parser = milliseconds)]
    pub access_delay: f64,
    /// The cost of carrying an object (or a byte) from an origin; a link costs 1 unless the map says otherwise
    #[arg(long, value_name = "COST", default_value_t = 1.0, value_parser = amount)]
    pub origin_cost: f64,
}

impl NetworkArgs {
    /// The network and its one workload, with a notice if that names places which the map lacks.
    pub fn load_with(&self, workload: &WorkloadArgs) -> Result<(Network, Workload)> {
        let (network, workload) = (self.load()?, workload.load()?);
        if let Some(text) = workload.strangers(&network) {
            notice(&text);
        }
        Ok((network, workload))
    }

    /// Reads the map, says what was assumed of it, and finds its routes.
    pub fn load(&self) -> Result<Network> {
        let topology = Topology::load(&self.topology)?;
        for text in &topology.notices {
            notice(&format!("{}: {text}", self.topology));
        }
        let mut network = Network::new(topology);
        for (given, routers) in [
            (&self.origins, &mut network.origins),
            (&self.clients, &mut network.clients),
        ] {
            if !given.is_empty() {
                *routers = find_routers(&network.topology, given)?;
            }
        }
        network.any_origin |= self.any_origin;
        network.origin_delay_ms = self.origin_delay;
        network.access_delay_ms = self.access_delay;
        network.origin_cost = self.origin_cost;
        Ok(network)
    }
}

/// The routers with these names in ascending order, or all if there is no name.
pub(crate) fn find_routers(topology: &Topology, names: &[String]) -> Result<Vec<Member>> {
    if names.is_empty() {
        return Ok((0..topology.nodes.len() as Member).collect());
    }
    let found = names.iter().map(|name| topology.find(name));
    Ok(Vec::from_iter(found.collect::<Result<BTreeSet<_>>>()?))
}
