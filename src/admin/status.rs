//! `hashroute status`

use std::fmt::Write;

use anyhow::Result;
use control::{Overview, percent};
use output::{Row, table};

use super::{ClusterArgs, name_failures, print};

/// Show each member's health, load and revision
///
/// Exits with 1, after printing what it learnt, if some member could not be reached.
#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  hashroute status --config cluster.toml
  hashroute status --admin 127.0.0.1:9363 --json")]
pub(crate) struct Args {
    #[command(flatten)]
    cluster: ClusterArgs,
    /// Print JSON with every figure
    #[arg(long)]
    json: bool,
}

pub(crate) fn run(args: &Args) -> Result<()> {
    let overview = args.cluster.fleet()?.overview();
    if args.json {
        print(&(serde_json::to_string_pretty(&overview)? + "\n"))?;
    } else {
        print(&describe(&overview)?)?;
    }
    name_failures(&overview.failed)
}

fn describe(overview: &Overview) -> Result<String> {
    let has_secret = overview.has_secret();
    let row = |member: &control::Row| {
        let row = Row::default()
            .with("name", member.contact.name.as_str())
            .with("role", member.contact.role.label())
            .with("address", member.contact.listen.to_string())
            .with("health", member.state.label())
            .with("share", percent(member.share))
            .with("requests/s", member.rate_text())
            .with("hit_ratio", percent(member.hit_ratio))
            .with("detail", member.detail())
            .with("revision", member.revision());
        if has_secret {
            row.with("secret", member.secret())
        } else {
            row
        }
    };
    let mut text = table(&overview.members.iter().map(row).collect::<Vec<_>>());
    write!(text, "\nhit ratio {}", percent(overview.hit_ratio))?;
    if overview.predicted_hit_ratio.is_some() {
        write!(
            text,
            " (predicted {})",
            percent(overview.predicted_hit_ratio)
        )?;
    }
    if overview.kernel_share.is_some() {
        write!(
            text,
            ", packets in the kernel {}",
            percent(overview.kernel_share)
        )?;
    }
    text.push('\n');
    for (prefix, nodes) in overview.prefixes() {
        let line = format!("prefix {prefix} registered at {}", nodes.join(", "));
        writeln!(text, "{}", line.replace(char::is_control, " "))?;
    }
    for warning in &overview.warnings {
        writeln!(text, "warning: {}", warning.replace(char::is_control, " "))?;
    }
    Ok(text)
}
