//! `hashroute check`

use anyhow::Result;
use cluster::Config;
use cluster_secret::{Credential, Keyring};
use control::Source;
use output::{count, print};

/// Validate a cluster file, or a rules file
///
/// An error gives the line and the cause, and suggests the key or name that was meant. A rule
/// that can never apply gets a warning, and so do TLS requests that would be relayed in the clear.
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
    warn_of_secret(source, &config);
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

/// The secret file need not be on the machine that checks, so only one that is here is judged.
fn warn_of_secret(source: &Source, config: &Config) {
    let path = config.secret_file.as_deref();
    if path.is_some_and(|path| !path.exists()) {
        return;
    }
    let warning = match Keyring::load(path) {
        Ok(keyring) if keyring.sends() == Credential::Plain => {
            let cure = path.map_or("set secret_file", |_| "its secret file starts with `plain`");
            (config.clear_relay_warning()).map(|fact| format!("{fact}; {cure}"))
        }
        Ok(_) => None,
        Err(error) => Some(format!("{error:#}")),
    };
    warning.inspect(|warning| eprintln!("warning: {source}: {warning}"));
}
