//! Shows what a router or node has stepped down for.

use control::Metrics;
use datapath::{Fault, Trouble};

pub(crate) fn report<'a>(troubles: impl IntoIterator<Item = &'a Trouble>) -> Vec<control::Trouble> {
    let describe = |trouble: &Trouble| control::Trouble {
        cause: trouble.cause.clone(),
        cure: trouble.cure.to_owned(),
    };
    troubles.into_iter().map(describe).collect()
}

/// `found` counts each of `faults`.
pub(crate) fn measure(
    faults: &[Fault],
    found: &[u64],
    troubles: &[Trouble],
    metrics: &mut Metrics,
) {
    let is_present = |fault| troubles.iter().any(|trouble| trouble.fault == Some(fault));
    let present = faults
        .iter()
        .map(|&fault| ([fault.label()], is_present(fault).into()));
    let help = "1 while the member has stepped down because this path loses packets.";
    metrics.gauges("path_fault", help, ["fault"], present);
    let labels = faults.iter().map(|fault| [fault.label()]);
    let help = "Steps down, by the path that lost packets.";
    metrics.counters(
        "path_step_downs",
        help,
        ["fault"],
        labels.zip(found.iter().copied()),
    );
}
