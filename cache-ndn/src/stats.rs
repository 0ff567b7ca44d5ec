//! What the server tells of itself.

use datapath::{Fault, Trouble};

use crate::counters::Counter;

/// What the server has counted.
#[derive(Clone, Debug, Default)]
pub struct Stats {
    /// Each counter's total, in the order of [`Counter::ALL`].
    pub counters: Vec<(Counter, u64)>,
    /// Requests that wait for an answer now.
    pub waiting: u64,
    /// Clients' requests, by shard.
    pub requests_by_shard: Vec<u64>,
    /// Whether its sockets run on `io_uring`.
    pub io_uring: bool,
    /// How its `af_xdp` is doing.
    pub af_xdp: XskState,
}

impl Stats {
    /// One counter's total.
    pub fn get(&self, counter: Counter) -> u64 {
        self.counters
            .get(counter as usize)
            .map_or(0, |&(_, total)| total)
    }
}

/// How a node's `af_xdp` is doing.
#[derive(Clone, Debug, Default)]
pub struct XskState {
    /// Whether requests reach the node that way.
    pub is_active: bool,
    /// Why it uses its sockets.
    pub trouble: Option<Trouble>,
    /// How often it has stepped down, by [`Fault::OF_NODES`].
    pub faults_found: [u64; Fault::OF_NODES.len()],
}

impl XskState {
    pub(crate) fn refuse(&mut self, error: &anyhow::Error) {
        let cause = format!("{error:#}");
        tracing::warn!(
            target: "cache_node::forwarder",
            cause,
            "af_xdp cannot be used, so the sockets take its packets"
        );
        self.trouble = Some(Trouble {
            fault: None,
            cause: format!("af_xdp cannot be used: {cause}"),
            cure: "mend that, and restart the node",
        });
    }
}

/// How often one name was asked for at one place.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct NameDemand {
    /// The name.
    pub name: ndn::Name,
    /// The member at which the requests entered the cluster.
    pub entry: String,
    /// The requests.
    pub requests: u64,
    /// The size of its Data.
    pub bytes: u64,
}

/// The applications that a node knows of.
#[derive(Clone, Debug, Default)]
pub struct Registrations {
    /// Its open Unix, TCP and WebSocket faces.
    pub faces: usize,
    /// The prefixes that those have registered.
    pub own_prefixes: Vec<ndn::Name>,
    /// How many prefixes have a producer, here or at another node that is up.
    pub known_prefixes: usize,
}
