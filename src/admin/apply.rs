//! `hashroute apply`

use std::path::PathBuf;

use anyhow::{Context, Result};
use cluster::Config;
use control::Etcd;
use serde_json::json;

use super::{WaitArgs, conclude, members};

/// Validate a cluster file and publish it to etcd
///
/// The write is a compare-and-swap, so of two different files at once only one succeeds. Drains stay in force.
/// Exits with 1 if a member refuses the file, or if one that has run before does not take it.
#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  hashroute apply cluster.toml --config etcd://198.18.0.5:2379/hashroute
  hashroute apply cluster.toml --config etcds://etcd.test/hashroute --if-revision 41")]
pub(crate) struct Args {
    /// The cluster file
    file: PathBuf,
    /// Where to publish it: etcd://HOST:PORT/KEY, or etcds:// for TLS
    #[arg(long, value_name = "URL", env = "HASHROUTE_CONFIG")]
    config: Etcd,
    /// Publish only if the cluster is still at this revision; 0 if it must have none
    #[arg(long, value_name = "REVISION")]
    if_revision: Option<u64>,
    #[command(flatten)]
    wait: WaitArgs,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub(crate) fn run(args: &Args) -> Result<()> {
    // Its errors name the file, and it bounds the size.
    Config::load(&args.file)?;
    let document = std::fs::read(&args.file).with_context(|| args.file.display().to_string())?;
    let change = args.config.publish(&document, args.if_revision)?;
    let outcome = args.wait.confirm(&args.config, &change)?;
    let (revision, by) = (change.revision, members(outcome.done.len()));
    let verb = if change.changed {
        "published"
    } else {
        "unchanged at"
    };
    let text = format!("{verb} revision {revision}, confirmed by {by}");
    let facts = json!({ "revision": revision, "changed": change.changed });
    conclude(&outcome, args.json, facts, &text)
}
