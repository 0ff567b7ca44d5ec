//! `hashroute which`

use std::fmt::Write;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::Result;
use cluster::{Config, Routes};
use control::{Location, Source};
use output::print;

/// Print a name's hash and its home node, and how the rules handle a URL
///
/// This is the home while every node is up. A member's status page shows where it is now.
#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  hashroute which /video/a.mp4/v=1/seg=0 --config cluster.toml
  hashroute which http://a.test/logo.png --config cluster.toml --json
  hashroute which http://a.test/ --cookie logged_in_7 --rules site.toml")]
pub(crate) struct Args {
    /// NDN names or HTTP URLs
    #[arg(required = true, value_name = "NAME")]
    names: Vec<String>,
    /// The cluster file: a path, or etcd://HOST:PORT/KEY
    #[arg(
        long,
        value_name = "SOURCE",
        env = "HASHROUTE_CONFIG",
        required_unless_present = "rules"
    )]
    config: Option<Source>,
    /// The rules file of `serve`, in place of a cluster file
    #[arg(long, value_name = "FILE")]
    rules: Option<PathBuf>,
    /// Give each URL's rules, key, lifetime and origin [default: for one URL, if there are rules]
    #[arg(long)]
    explain: bool,
    /// Explain a request that has this cookie; repeat it for more
    #[arg(long, value_name = "NAME")]
    cookie: Vec<String>,
    /// Print a JSON object a name, one a line
    #[arg(long)]
    json: bool,
}

pub(crate) fn run(args: &Args) -> Result<()> {
    let config = match (&args.rules, &args.config) {
        (Some(path), _) => Arc::new(Config::load_rules(path)?),
        (None, source) => source.as_ref().expect("clap requires one of them").load()?,
    };
    // Scripts read one line a name.
    let explains = args.explain
        || !args.cookie.is_empty()
        || (args.names.len() == 1 && !config.http.rules.is_empty());
    let pairs = args.cookie.iter().flat_map(|line| line.split(';'));
    let names = pairs.filter_map(|pair| pair.split('=').next());
    let cookies: Vec<_> = names.map(|name| name.trim().to_owned()).collect();
    let routes = Routes::new(config);
    let mut text = String::new();
    for name in &args.names {
        let location = if explains {
            Location::explain(&routes, name, &cookies)
        } else {
            Location::find(&routes, name)
        }?;
        if args.json {
            writeln!(text, "{}", serde_json::to_string(&location)?)?;
        } else {
            writeln!(text, "{location}")?;
        }
    }
    Ok(print(&text)?)
}
