//! `hashroute drain`

use anyhow::{Result, anyhow};
use control::{Outcome, Source};
use serde_json::json;

use super::{ClusterArgs, WaitArgs, conclude, members};

/// Take a node out of the tables, or put it back
///
/// A drained node keeps running and hands what it holds to the names' new homes. The drain lasts
/// through reloads and restarts, until it is undone. Members that miss it catch up from the others.
#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  hashroute drain n2 --config cluster.toml
  hashroute drain n2 --undo --config cluster.toml")]
pub(crate) struct Args {
    /// The node's name
    node: String,
    /// Put it back
    #[arg(long)]
    undo: bool,
    #[command(flatten)]
    cluster: ClusterArgs,
    #[command(flatten)]
    wait: WaitArgs,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub(crate) fn run(args: &Args) -> Result<()> {
    if let Some(Source::Etcd(etcd)) = args.cluster.source() {
        let change = etcd.drain(&args.node, !args.undo)?;
        let outcome = args.wait.confirm(etcd, &change)?;
        return report(args, &outcome, Some(change.revision));
    }
    let outcome = args.cluster.fleet()?.drain(&args.node, !args.undo)?;
    report(args, &outcome, None).map_err(|error| {
        if outcome.done.is_empty() || outcome.failed.is_empty() {
            return error;
        }
        anyhow!("{error:#}\nA member that was not reached will catch up once it reaches another's admin API.")
    })
}

fn report<T>(args: &Args, outcome: &Outcome<T>, revision: Option<u64>) -> Result<()> {
    let (node, at) = (&args.node, members(outcome.done.len()));
    let state = if args.undo { "back" } else { "drained" };
    let text = match revision {
        Some(revision) => format!("{node} is {state} in revision {revision}, confirmed by {at}"),
        None => format!("{node} is {state} at {at}"),
    };
    let facts = json!({ "node": node, "drained": !args.undo, "revision": revision });
    conclude(outcome, args.json, facts, &text)
}
