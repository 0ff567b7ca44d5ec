//! `hashroute check`

use anyhow::Result;
use cluster::Config;
use control::Source;
use output::{count, print};

/// Validate a cluster file, or a rules file
///
/// An error gives the line and the cause, and suggests the key or name that was meant. A rule
/// that can never apply gets a warning.
#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  hashroute check cluster.toml
  hashroute check --config etcd://198.18.0.5:2379/hashroute")]
pub(crate) struct Args {
    /// The cluster file, or the rules file of `serve`
    #[arg(required_unless_present = "config")]
    file: Option<Source>,
    /// The same, as the other commands take it
    #[arg(long, value_name = "SOURCE", env = "HASHROUTE_CONFIG")]
    config: Option<Source>,
}

pub(crate) fn run(args: &Args) -> Result<()> {
    let source = args.file.as_ref().or(args.config.as_ref());
    let source = source.expect("clap requires one of them");
    if let Source::File(path) = source
        && Config::is_rules_file(path)
    {
        let config = Config::load_rules(path)?;
        warn(source, &config);
        let rules = count(config.http.rules.len(), "rule");
        return Ok(print(&format!(
            "{source} is valid for `hashroute serve --rules`: {rules}\n"
        ))?);
    }
    let config = source.load()?;
    warn(source, &config);
    let pins = config.nodes.iter().map(|node| node.pins.len()).sum();
    Ok(print(&format!(
        "{source} is valid: {}, {}, {}, {}, strategy {}\n",
        count(config.routers.len(), "router"),
        count(config.nodes.len(), "node"),
        count(config.origins.len(), "origin"),
        count(pins, "pin"),
        config.strategy,
    ))?)
}

fn warn(source: &Source, config: &Config) {
    for mut warning in config.warnings() {
        warning.file = Some(source.to_string());
        eprintln!("warning: {warning}");
    }
}
