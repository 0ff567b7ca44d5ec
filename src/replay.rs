//! `hashroute replay`

use std::path::PathBuf;

use ::replay::{Replay, network_of_members};
use anyhow::{Result, bail};
use cluster::Config;
use control::Source;
use output::{OutputArgs, Row};
use planner::flags::{NetworkArgs, WorkloadArgs, amount};

/// Send a trace or a synthetic workload at a running cluster, and report what `sim` reports
///
/// With the map, workload and seed of a simulation, it sends the very requests that were simulated.
#[derive(Debug, clap::Args)]
#[command(
    mut_arg("topology", |topology| topology.required(false).help(TOPOLOGY)),
    after_help = "Examples:
  hashroute replay --config cluster.toml --trace access.log
  hashroute replay --config cluster.toml --topology map.graphml --contents 10000 --as-origin"
)]
pub(crate) struct Args {
    /// The cluster file: a path, or etcd://HOST:PORT/KEY
    #[arg(long, value_name = "SOURCE", env = "HASHROUTE_CONFIG")]
    config: Source,
    /// Also answer at the origins' addresses, which must be this machine's, with made-up objects
    #[arg(long)]
    as_origin: bool,
    /// Requests in flight; 1 keeps the simulator's order exactly
    #[arg(long, value_name = "N", default_value_t = 8)]
    parallel: u16,
    /// Keep the workload's own times, sped up by this factor [default: send without a pause]
    #[arg(long, value_name = "FACTOR", value_parser = amount)]
    speed: Option<f64>,
    /// How long an Interest goes unanswered before it is sent again
    #[arg(long, value_name = "TIME", default_value = "1s")]
    retry_after: humantime::Duration,
    /// Decides the requests, as in `sim`
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// Write the requests to a new file, as a trace with the times at which they were sent
    #[arg(long, value_name = "FILE.csv")]
    log: Option<PathBuf>,
    #[command(flatten)]
    network: Option<NetworkArgs>,
    #[command(flatten)]
    workload: WorkloadArgs,
    #[command(flatten)]
    output: OutputArgs,
}

const TOPOLOGY: &str = "The map that the cluster was planned on [default: clients are spread over the cluster's routers]";

/// The figures of the table, each with its title and scale.
const SUMMARY: [(&str, &str, f64); 7] = [
    ("hits %", "hit_ratio", 100.0),
    ("byte hits %", "byte_hit_ratio", 100.0),
    ("mean ms", "mean_latency_ms", 1.0),
    ("p95 ms", "p95_latency_ms", 1.0),
    ("origin B/req", "origin_bytes_per_request", 1.0),
    ("cache CV", "cache_load_cv", 1.0),
    ("requests/s", "requests_per_s", 1.0),
];

pub(crate) fn run(args: &Args) -> Result<()> {
    let config = args.config.load()?;
    let network = match &args.network {
        Some(network) => network.load()?,
        None => network_of_members(&config),
    };
    let replay = Replay {
        config: &config,
        network: &network,
        workload: &args.workload.load()?,
        seed: args.seed,
        parallel: args.parallel,
        speed: args.speed,
        retry_after: *args.retry_after,
        as_origin: args.as_origin,
        log: args.log.clone(),
    };
    let figures = replay.run()?;
    let summary = summary(&config, &figures.row);
    let predicted = config.predicted.iter();
    let row = predicted.fold(figures.row, |row, (name, &value)| {
        row.with(&format!("predicted_{name}"), value)
    });
    args.output.print(&[row], &summary)?;
    match figures.first_failure {
        Some(cause) => bail!("{} requests failed; the first: {cause}", figures.failed),
        None => Ok(()),
    }
}

/// What was measured, and under it what the planner predicted, if it did.
fn summary(config: &Config, measured: &Row) -> Vec<Row> {
    let row = |title: &str, figure: &dyn Fn(&str) -> Option<f64>| {
        let start = Row::default().with(config.strategy.name(), title);
        SUMMARY
            .iter()
            .fold(start, |row, (title, name, scale)| match figure(name) {
                Some(value) => row.with(title, value * scale),
                None => row,
            })
    };
    let mut rows = vec![row("measured", &|name| measured.get(name)?.as_f64())];
    if !config.predicted.is_empty() {
        rows.push(row("predicted", &|name| {
            config.predicted.get(name).copied()
        }));
    }
    rows
}
