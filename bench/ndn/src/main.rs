//! The router and the NDN node beside their peers. `docs/performance.md` gives the method.

mod bulk;
mod catalogue;
mod chart;
mod client;
mod contest;
mod control;
mod cost;
mod generator;
mod hits;
mod latency;
mod plan;
mod responder;
mod secret;
mod steering;
mod wire;

use std::net::{SocketAddr, UdpSocket};
use std::path::PathBuf;

use anyhow::{Result, ensure};
use clap::{Parser, Subcommand};

use crate::chart::Ratio;
use crate::plan::Plan;

type Part = fn(&Plan) -> Result<Vec<Ratio>>;

/// With no command, it runs every part in namespaces of its own, which needs root.
#[derive(Parser)]
#[command(bin_name = "cargo xtask bench ndn")]
struct Cli {
    #[command(subcommand)]
    command: Option<Command>,
    /// Rounds for each contender
    #[arg(long, global = true, default_value_t = 5, value_parser = clap::value_parser!(u8).range(1..))]
    rounds: u8,
    /// Only the contenders whose names contain this
    #[arg(long, global = true, default_value = "")]
    only: String,
    /// Another build of hashroute, whose hits are measured in the same run
    #[arg(long, global = true, value_name = "FILE")]
    baseline: Option<PathBuf>,
    /// Draw the headline ratios as SVG
    #[arg(long, value_name = "FILE")]
    chart: Option<PathBuf>,
}

#[derive(Subcommand)]
enum Command {
    /// The cost of steering one packet, in the kernel's test runner
    Cost,
    /// Packets steered a second over veth
    Steering,
    /// 1 KiB hits from a node and from XDP
    Hits,
    /// The latency of those hits under a fixed load
    Latency,
    /// Misses, 8,000-byte Data, and a working set beyond memory
    Bulk,
    /// Building tables, each node's share, and the time to fail over
    Control,
    /// Hits that one node asks of another, with a secret and without
    Secret,
    /// Two machines: be the origin of the names that `load` asks for
    Origin { listen: SocketAddr },
    /// Two machines: be the bare responder, to measure beside
    Responder {
        listen: SocketAddr,
        /// The size of each answer's content
        #[arg(long, default_value_t = 1024)]
        bytes: u16,
    },
    /// Two machines: load a router, node or responder, and check every answer
    Load(client::Args),
}

fn main() -> Result<()> {
    let cli = Cli::parse();
    let parts: &[Part] = match cli.command {
        Some(Command::Origin { listen }) => return responder::originate(&UdpSocket::bind(listen)?),
        Some(Command::Responder { listen, bytes }) => {
            return responder::respond(&UdpSocket::bind(listen)?, bytes);
        }
        Some(Command::Load(args)) => return client::run(&args),
        Some(Command::Cost) => &[cost::run],
        Some(Command::Steering) => &[steering::run],
        Some(Command::Hits) => &[hits::run],
        Some(Command::Latency) => &[latency::run],
        Some(Command::Bulk) => &[bulk::run],
        Some(Command::Control) => &[control::run],
        Some(Command::Secret) => &[secret::run],
        None => &[
            cost::run,
            steering::run,
            hits::run,
            latency::run,
            bulk::run,
            control::run,
            secret::run,
        ],
    };
    ensure!(
        lab::is_possible(),
        "these benchmarks need root, iproute2 and ethtool"
    );
    let [load_core, measured_core] = bench_kit::two_cores()?;
    let plan = Plan {
        rounds: cli.rounds.into(),
        only: cli.only,
        baseline: cli.baseline,
        load_core,
        measured_core,
    };
    let mut ratios = Vec::new();
    for part in parts {
        bench_kit::pin(0, load_core)?;
        ratios.extend(part(&plan)?);
    }
    if let Some(path) = cli.chart {
        std::fs::write(path, chart::draw(&ratios))?;
    }
    Ok(())
}
