//! The HTTP cache beside nginx and Varnish.

mod content;
mod hits;
mod load;
mod one_address;
mod origin;
mod rules;
mod secret;
mod servers;
mod traffic;

use std::time::Duration;

use anyhow::Result;
use clap::{Parser, ValueEnum};
use nix::sys::resource::{Resource, getrlimit, setrlimit};

/// Measure the HTTP cache beside nginx and Varnish
#[derive(Parser)]
struct Args {
    /// What to measure [default: all]
    parts: Vec<Part>,
    /// How often each server takes its turn
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u16).range(1..))]
    rounds: u16,
    /// The length of a turn, in milliseconds
    #[arg(long, default_value_t = 1000, value_parser = clap::value_parser!(u64).range(10..=60_000))]
    turn_ms: u64,
    /// Another build of hashroute, whose hits are measured in the same run
    #[arg(long, value_name = "FILE")]
    baseline: Option<std::path::PathBuf>,
    /// Be the bare responder, on this address
    #[arg(long, hide = true)]
    respond: Option<std::net::SocketAddr>,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Part {
    /// 1 KiB hits
    Small,
    /// 1 MiB hits
    Large,
    /// 1 KiB hits over ten and a hundred times the connections
    Connections,
    /// 1 KiB hits at a fixed rate
    Latency,
    /// Origin traffic of three caches under a Zipf workload
    Traffic,
    /// 1 KiB hits under 100 rules, and after purges of other tags
    Rules,
    /// Bytes a second through the cluster's one address, in namespaces, which needs root
    OneAddress,
    /// Hits that one node relays from another, with a secret and without
    Secret,
}

fn main() -> Result<()> {
    let args = Args::parse();
    if let Some(address) = args.respond {
        return origin::respond(address);
    }
    let wants = |part| args.parts.is_empty() || args.parts.contains(&part);
    let (_, most_files) = getrlimit(Resource::RLIMIT_NOFILE)?;
    setrlimit(Resource::RLIMIT_NOFILE, most_files, most_files)?;
    if wants(Part::Traffic) {
        traffic::run()?;
    }
    if args.parts == [Part::Traffic] {
        return Ok(());
    }
    let [for_load, for_servers] = bench_kit::two_cores()?;
    let turn = Duration::from_millis(args.turn_ms);
    if wants(Part::Rules) {
        rules::run(args.rounds, turn, [for_load, for_servers])?;
    }
    if wants(Part::OneAddress) {
        one_address::run(args.rounds, turn, [for_load, for_servers])?;
    }
    if wants(Part::Secret) {
        secret::run(args.rounds, turn, [for_load, for_servers])?;
    }
    if ![Part::Small, Part::Large, Part::Connections, Part::Latency]
        .into_iter()
        .any(wants)
    {
        return Ok(());
    }
    bench_kit::pin(0, for_servers)?;
    let bench = hits::Bench::start(args.rounds, turn, args.baseline.as_deref())?;
    bench_kit::pin(0, for_load)?;
    for (part, objects, connections) in [
        (Part::Small, hits::SMALL, 64),
        (Part::Large, hits::LARGE, 16),
        (Part::Connections, hits::SMALL, 640),
        (Part::Connections, hits::SMALL, 6400),
    ] {
        if wants(part) {
            bench.rates(objects, connections)?;
        }
    }
    if wants(Part::Latency) {
        bench.latency()?;
    }
    Ok(())
}
