//! `hashroute plan`: the search for a design, and each optimiser on its own.

mod budget;
mod steps;
mod trade_off;
mod tuning;
mod whole;

use std::sync::Arc;

use anyhow::{Context, Result};
use cache_policy::strategy::StrategyKind;
use output::{OutputArgs, Row};

use crate::flags::{NetworkArgs, WorkloadArgs, whole_demand};
use crate::sim::Scenario;
use crate::workload::Demand;

const EXAMPLES: &str = "\
The commands each run one optimiser and print its answer.

Examples:
  hashroute plan --topology examples/maps/europe.graphml --budget 20% --out cluster.toml
  hashroute plan --topology examples/maps/campus.csv --trace examples/traces/demand.csv \\
      --budget 6MiB --caches 3 --goal origin --report plan.html";

/// Find where to put caches and what to run on them, and write the cluster file
#[derive(Clone, Debug, clap::Args)]
#[command(after_help = EXAMPLES, args_conflicts_with_subcommands = true, subcommand_negates_reqs = true)]
pub struct Args {
    #[command(subcommand)]
    step: Option<Step>,
    #[command(flatten)]
    whole: Option<whole::Args>,
    #[command(flatten)]
    output: OutputArgs,
}

#[derive(Clone, Debug, clap::Subcommand)]
enum Step {
    Sites(steps::SitesArgs),
    Clusters(steps::ClustersArgs),
    Pins(steps::PinsArgs),
    Osc(steps::OscArgs),
    Allot(steps::AllotArgs),
    Counters(tuning::CountersArgs),
    SearchTime(tuning::SearchTimeArgs),
}

/// What `plan` found.
#[derive(Clone, Debug, Default)]
pub struct Results {
    /// Every setting and figure.
    pub rows: Vec<Row>,
    /// What the table shows of them.
    pub summary: Vec<Row>,
    /// The outcome in words, to follow the table.
    pub conclusion: String,
}

/// Plans, writes the files asked for, and prints the outcome.
pub fn run(args: &Args) -> Result<()> {
    let results = plan(args)?;
    args.output.print(&results.rows, &results.summary)?;
    if !(args.output.json || args.output.csv || results.conclusion.is_empty()) {
        output::print(&format!("\n{}\n", results.conclusion))?;
    }
    Ok(())
}

/// Plans, and writes the files asked for.
pub fn plan(args: &Args) -> Result<Results> {
    let rows = match &args.step {
        None => {
            return args
                .whole
                .as_ref()
                .context("give --topology and --budget")?
                .plan();
        }
        Some(Step::Sites(args)) => args.rows(),
        Some(Step::Clusters(args)) => args.rows(),
        Some(Step::Pins(args)) => args.rows(),
        Some(Step::Osc(args)) => return args.results(),
        Some(Step::Allot(args)) => args.rows(),
        Some(Step::Counters(args)) => args.rows(),
        Some(Step::SearchTime(args)) => args.rows(),
    }?;
    Ok(Results {
        summary: rows.clone(),
        rows,
        conclusion: String::new(),
    })
}

/// The map and what is asked of it.
#[derive(Clone, Debug, clap::Args)]
struct InputArgs {
    #[command(flatten)]
    network: NetworkArgs,
    #[command(flatten)]
    workload: WorkloadArgs,
    /// Decides the requests, each object's origin and every random choice
    #[arg(long, default_value_t = 1, help_heading = "Workload")]
    seed: u64,
}

impl InputArgs {
    /// A scenario with caches of one unit everywhere, and the demand of the whole workload.
    fn survey(&self) -> Result<(Scenario, Demand)> {
        let (network, workload) = self.network.load_with(&self.workload)?;
        let demand = whole_demand(&workload, &network, self.seed)?;
        let scenario = Scenario::new(network, Arc::new(workload), StrategyKind::Symmetric, 1);
        Ok((
            Scenario {
                seed: self.seed,
                ..scenario
            },
            demand,
        ))
    }
}
