//! `hashroute which`

use std::fmt::Write;

use anyhow::Result;
use cluster::Routes;
use control::{Location, Source};
use output::print;

/// Print a name's hash and its home node
///
/// This is the home while every node is up. A member's status page shows where it is now.
#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  hashroute which /video/a.mp4/v=1/seg=0 --config cluster.toml
  hashroute which http://a.test/logo.png --config cluster.toml --json")]
pub(crate) struct Args {
    /// NDN names or HTTP URLs
    #[arg(required = true, value_name = "NAME")]
    names: Vec<String>,
    /// The cluster file: a path, or etcd://HOST:PORT/KEY
    #[arg(long, value_name = "SOURCE", env = "HASHROUTE_CONFIG")]
    config: Source,
    /// Print a JSON object a name, one a line
    #[arg(long)]
    json: bool,
}

pub(crate) fn run(args: &Args) -> Result<()> {
    let routes = Routes::new(args.config.load()?);
    let mut text = String::new();
    for name in &args.names {
        let location = Location::find(&routes, name)?;
        if args.json {
            writeln!(text, "{}", serde_json::to_string(&location)?)?;
        } else {
            writeln!(text, "{location}")?;
        }
    }
    Ok(print(&text)?)
}
