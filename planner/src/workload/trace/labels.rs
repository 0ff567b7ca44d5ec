//! The names that a log gives its clients, kept to warn of those that the map lacks.

use std::collections::BTreeSet;
use std::net::IpAddr;

use super::clients::Clients;
use crate::topology::Network;

const MOST_LABELS: usize = 1_000;

/// The first distinct clients of a log that are not IP addresses.
#[derive(Clone, Debug, Default)]
pub(in crate::workload) struct Labels(BTreeSet<String>);

impl Labels {
    pub(in crate::workload) fn note(&mut self, client: Option<&str>) {
        if let Some(client) = client
            && self.0.len() < MOST_LABELS
            && !self.0.contains(client)
            && client.parse::<IpAddr>().is_err()
        {
            self.0.insert(client.to_owned());
        }
    }

    /// The first that is no router of the map.
    pub(in crate::workload) fn first_stranger(&self, network: &Network) -> Option<&String> {
        let routers = Clients::new(network, 0).named;
        let is_stranger = |label: &&String| !routers.contains_key(&Clients::hash(label));
        self.0.iter().find(is_stranger)
    }
}
