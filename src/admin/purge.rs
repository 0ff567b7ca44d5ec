//! `hashroute purge`

use anyhow::Result;
use control::Target;
use serde_json::json;

use super::{ClusterArgs, conclude, members};

/// Remove a name, or everything under it, from every cache
///
/// Exits with 1 if some member could not be reached. That one catches up from any node that was,
/// so the purge need not be repeated.
#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  hashroute purge http://a.test/logo.png
  hashroute purge --prefix /video/old --config cluster.toml")]
pub(crate) struct Args {
    /// An NDN name or an HTTP URL
    #[arg(value_parser = |text: &str| text.parse::<Target>().map(|_| text.to_owned()))]
    name: String,
    /// Remove all that starts with it too, such as an NDN file's segments
    #[arg(long)]
    prefix: bool,
    #[command(flatten)]
    cluster: ClusterArgs,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub(crate) fn run(args: &Args) -> Result<()> {
    let outcome = args.cluster.fleet()?.purge(&args.name, args.prefix)?;
    let purged: u64 = outcome.done.values().sum();
    let noun = if purged == 1 { "entry" } else { "entries" };
    let mut text = format!("purged {purged} {noun} at {}", members(outcome.done.len()));
    if purged == 0 && !args.prefix {
        text.push_str("; names under this one need --prefix");
    }
    if !outcome.failed.is_empty() && !outcome.done.is_empty() {
        text.push_str("; the others catch up when they reach a node that has it");
    }
    let facts = json!({ "name": args.name, "prefix": args.prefix, "purged": purged });
    conclude(&outcome, args.json, facts, &text)
}
