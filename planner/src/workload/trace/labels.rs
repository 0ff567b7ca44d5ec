//! The names that a log gives its clients, kept to warn of those that the map lacks.

use std::collections::BTreeSet;
use std::net::IpAddr;

use super::Clients;
use crate::topology::Network;
use crate::workload::Workload;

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
}

impl Workload {
    /// A notice for the user, if the log names clients that are no routers of the map.
    pub fn strangers(&self, network: &Network) -> Option<String> {
        let (path, labels) = match self {
            Self::Trace(trace) => (trace.path(), &trace.labels),
            Self::Table(table) => (table.path(), table.labels()),
            Self::Zipf(_) | Self::Video(_) => return None,
        };
        let routers = Clients::new(network, 0).named;
        let is_stranger = |label: &&String| !routers.contains_key(&Clients::hash(label));
        let first = labels.0.iter().find(is_stranger)?;
        Some(format!(
            "{}: the map has no router {first:?}, so such clients are placed by a hash of their names",
            path.display()
        ))
    }
}
