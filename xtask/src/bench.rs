//! `cargo xtask bench`

use std::process::Command;

use anyhow::{Result, bail};
use testkit::checkout;

use crate::cargo::{build, finish};
use crate::needs::{self, NGINX_STREAM, Need};

/// Each folder under `bench`, and the peers that it measures beside.
const TOPICS: &[(&str, &[Need])] = &[
    (
        "ndn",
        &[
            ("ip", "iproute2"),
            ("ethtool", "ethtool"),
            ("nft", "nftables"),
            ("nginx", "nginx-light"),
            NGINX_STREAM,
        ],
    ),
    (
        "http",
        &[
            ("ip", "iproute2"),
            ("ethtool", "ethtool"),
            ("nginx", "nginx-light"),
            NGINX_STREAM,
            ("varnishd", "varnish"),
            ("wrk", "wrk"),
        ],
    ),
    ("store", &[]),
    ("sim", &[]),
    ("papers", &[]),
];

/// Measure hashroute beside its peers
#[derive(clap::Args)]
pub(crate) struct Args {
    /// ndn, http, store, sim or papers [default: all of them]
    topic: Option<String>,
    /// Passed on to that benchmark; try `-- --help`
    #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
    rest: Vec<String>,
}

pub(crate) fn run(args: &Args) -> Result<()> {
    let is_wanted =
        |(topic, _): &&(&str, _)| args.topic.as_ref().is_none_or(|wanted| wanted == topic);
    let topics: Vec<_> = TOPICS.iter().filter(is_wanted).collect();
    if topics.is_empty() {
        let names: Vec<_> = TOPICS.iter().map(|(topic, _)| *topic).collect();
        bail!("no such benchmark; there are {}", names.join(", "));
    }
    // The benchmarks look for it beside themselves.
    build("hashroute", true)?;
    let mut failed = Vec::new();
    for (topic, peers) in topics {
        let measure = || {
            needs::install(peers)?;
            let binary = build(&format!("bench-{topic}"), true)?;
            finish(
                Command::new(binary)
                    .args(&args.rest)
                    .current_dir(checkout()),
            )
        };
        if let Err(error) = measure() {
            failed.push(format!("{topic}: {error:#}"));
        }
    }
    anyhow::ensure!(failed.is_empty(), failed.join("; "));
    Ok(())
}
