//! Measures the store: its cost per entry at scale, its rates beside foyer's, and its write
//! amplification. Prints Markdown tables.

mod amplification;
mod child;
mod contenders;
mod page_cache;
mod peer;
mod peer_table;
mod scale;
mod scale_table;
mod workload;

use std::path::PathBuf;

use anyhow::Context;
use clap::{Parser, ValueEnum};

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Part {
    /// Heap, cost per operation and restart rate, at 1 and 10 million entries
    Scale,
    /// Beside foyer, with all content in memory
    InMemory,
    /// Beside foyer, with content of four times the memory; needs root
    Capped,
    /// Write amplification under each policy
    Amplification,
}

#[derive(Parser)]
#[command(about)]
struct Args {
    /// The parts to run
    #[arg(value_enum, default_values = ["scale", "in-memory", "capped", "amplification"])]
    parts: Vec<Part>,
    /// A folder on the disk to measure, with 6 GiB free
    #[arg(long, default_value = "target")]
    dir: PathBuf,
    /// How often each comparison with foyer is run; the median is shown
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u8).range(1..))]
    rounds: u8,
    /// The sizes of the values in those comparisons
    #[arg(long, value_delimiter = ',', default_value = "1,64", value_parser = clap::value_parser!(u16).range(1..=1024))]
    value_kib: Vec<u16>,
    /// Runs one measurement, given as JSON
    #[arg(long, hide = true)]
    job: Option<String>,
}

fn main() -> anyhow::Result<()> {
    let args = Args::parse();
    if let Some(job) = &args.job {
        return child::serve(job, &args.dir);
    }
    std::fs::create_dir_all(&args.dir)
        .with_context(|| format!("cannot make {}", args.dir.display()))?;
    args.parts.iter().try_for_each(|part| match part {
        Part::Scale => scale_table::report(&args.dir),
        Part::InMemory => peer_table::report(&args.dir, false, &args.value_kib, args.rounds),
        Part::Capped => peer_table::report(&args.dir, true, &args.value_kib, args.rounds),
        Part::Amplification => amplification::report(&args.dir),
    })
}
