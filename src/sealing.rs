//! Shows what a router or node has refused of other members' messages.

use cluster::Config;
use cluster_secret::{Refusal, Sealer};
use control::Metrics;

/// The names of the members whose addresses send what it refuses, and nothing else.
pub(crate) fn unproven(sealer: &Sealer, config: &Config) -> Vec<String> {
    let addresses = sealer.unproven();
    let named = config
        .member_addresses()
        .filter(|(_, address)| addresses.contains(address));
    named.map(|(name, _)| name.to_owned()).collect()
}

pub(crate) fn measure(sealer: &Sealer, metrics: &mut Metrics) {
    let counts = Refusal::ALL.map(|reason| ([reason.label()], sealer.refused(reason)));
    let help = "Datagrams from members' addresses that lacked proof.";
    metrics.counters("member_messages_refused", help, ["reason"], counts);
}
