//! `hashroute demand`

use std::cmp::Reverse;
use std::collections::BTreeMap;

use anyhow::{Result, ensure};
use control::Demand;
use output::{Row, csv};

use super::{ClusterArgs, name_failures, print};

/// Print the demand that the members have seen, as CSV for `plan` and `sim`
///
/// A row gives a name, the member at which its requests entered, how many there were, and the
/// object's size.
#[derive(Debug, clap::Args)]
#[command(after_help = "Example:
  hashroute demand --config cluster.toml > demand.csv
  hashroute sim --topology map.graphml --trace demand.csv")]
pub(crate) struct Args {
    #[command(flatten)]
    cluster: ClusterArgs,
}

pub(crate) fn run(args: &Args) -> Result<()> {
    let outcome = args.cluster.fleet()?.demand();
    let rows = merge(&outcome.done.into_values().flatten().collect::<Vec<_>>());
    if !rows.is_empty() {
        print(&csv(&rows))?;
    }
    name_failures(&outcome.failed)?;
    ensure!(!rows.is_empty(), "the members have seen no requests yet");
    Ok(())
}

/// One row for each name and entry, most requested first.
fn merge(seen: &[Demand]) -> Vec<Row> {
    let mut requests = BTreeMap::<(&str, &str), u64>::new();
    let mut sizes = BTreeMap::<&str, u64>::new();
    for demand in seen {
        *requests.entry((&demand.name, &demand.entry)).or_default() += demand.requests;
        sizes.extend(demand.bytes.map(|bytes| (demand.name.as_str(), bytes)));
    }
    let mut requests: Vec<_> = requests.into_iter().collect();
    requests.sort_by_key(|&(_, requests)| Reverse(requests));
    let row = |((name, entry), requests): ((&str, &str), u64)| {
        Row::default()
            .with("name", name)
            .with("node", entry)
            .with("requests", requests)
            .with("bytes", sizes.get(name).copied())
    };
    requests.into_iter().map(row).collect()
}
