//! `hashroute model`: the closed forms.

mod caches;
mod regular;
pub(super) mod walks;

use anyhow::Result;
use output::{OutputArgs, Row};

/// Work out hit ratios, latencies and search times from closed forms, without simulating
#[derive(Clone, Debug, clap::Args)]
#[command(after_help = "Examples:
  hashroute model che --contents 1000000 --alpha 0.8 --cache-size 10000,100000
  hashroute model ring --routers 12 --hit-ratio 0.4")]
pub struct Args {
    #[command(subcommand)]
    model: Model,
    #[command(flatten)]
    output: OutputArgs,
}

#[derive(Clone, Debug, clap::Subcommand)]
enum Model {
    Che(caches::CheArgs),
    Latency(caches::LatencyArgs),
    Mesh(regular::MeshArgs),
    Ring(regular::RingArgs),
    Search(walks::SearchArgs),
    Counter(walks::CounterArgs),
    Big(caches::BigArgs),
}

/// Works out the figures and prints them.
pub fn run(args: &Args) -> Result<()> {
    let rows = rows(args)?;
    args.output.print(&rows, &rows)
}

/// The figures.
pub fn rows(args: &Args) -> Result<Vec<Row>> {
    match &args.model {
        Model::Che(args) => args.rows(),
        Model::Latency(args) => args.rows(),
        Model::Mesh(args) => args.rows(),
        Model::Ring(args) => Ok(args.rows()),
        Model::Search(args) => args.rows(),
        Model::Counter(args) => Ok(args.rows()),
        Model::Big(args) => args.rows(),
    }
}
