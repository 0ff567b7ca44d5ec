//! `hashroute purge`

use anyhow::Result;
use control::{PurgeRequest, Target};
use serde_json::json;

use super::{ClusterArgs, conclude, members};

/// Remove a name, everything under it, or all with a tag, from every cache
///
/// Exits with 1 if some member could not be reached. That one catches up from any node that was,
/// so the purge need not be repeated.
#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  hashroute purge http://a.test/logo.png
  hashroute purge --tag item-1 --soft
  hashroute purge --prefix /video/old --config cluster.toml")]
pub(crate) struct Args {
    /// An NDN name or an HTTP URL
    #[arg(required_unless_present = "tag", value_parser = |text: &str| text.parse::<Target>().map(|_| text.to_owned()))]
    name: Option<String>,
    /// Remove all that starts with it too, such as an NDN file's segments
    #[arg(long)]
    prefix: bool,
    /// Purge the HTTP responses with this tag in Surrogate-Key, Cache-Tag or xkey; repeat it for more
    #[arg(long, conflicts_with_all = ["name", "prefix"])]
    tag: Vec<String>,
    /// Only make HTTP responses stale, so that they are revalidated
    #[arg(long)]
    soft: bool,
    #[command(flatten)]
    cluster: ClusterArgs,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub(crate) fn run(args: &Args) -> Result<()> {
    let request = PurgeRequest {
        name: args.name.clone(),
        prefix: args.prefix,
        tags: args.tag.clone(),
        soft: args.soft,
    };
    let outcome = args.cluster.fleet()?.purge(&request)?;
    let purged: u64 = outcome.done.values().sum();
    let (noun, at) = (
        if purged == 1 { "entry" } else { "entries" },
        members(outcome.done.len()),
    );
    let mut text = match (&args.name, args.soft) {
        (_, true) => format!("made it stale at {at}"),
        (None, _) => format!("purged {} at {at}", output::count(args.tag.len(), "tag")),
        _ if purged == 0 && !args.prefix => {
            format!("purged 0 entries at {at}; names under this one need --prefix")
        }
        _ => format!("purged {purged} {noun} at {at}"),
    };
    if !outcome.failed.is_empty() && !outcome.done.is_empty() {
        text.push_str("; the others catch up when they reach a node that has it");
    }
    let mut facts = json!(request);
    facts["purged"] = json!(purged);
    conclude(&outcome, args.json, facts, &text)
}
