//! Reruns the headline claims of the five papers, and prints each beside our figure.

mod big;
mod claim;
mod clustering;
mod hash_routing;
mod mc3;
mod runs;
mod tiered;

use std::path::PathBuf;

use anyhow::Result;
use clap::{Parser, ValueEnum};
use output::table;

use self::claim::Claim;
use self::runs::Maps;

const BESIDE_THE_CHECKOUT: &str =
    concat!(env!("CARGO_MANIFEST_DIR"), "/../../../shared/topologies");

/// Rerun the papers' headline claims
#[derive(Parser)]
struct Args {
    /// The papers to rerun [default: all]
    papers: Vec<Paper>,
    /// A folder with rocketfuel/ASN/latencies.intra and Topology Zoo files; a map that it lacks is generated
    #[arg(long, value_name = "FOLDER", default_value = BESIDE_THE_CHECKOUT, hide_default_value = true)]
    maps: PathBuf,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Paper {
    HashRouting,
    Clustering,
    Tiered,
    Mc3,
    Big,
}

fn main() -> Result<()> {
    let Args { papers, maps } = Args::parse();
    let maps = Maps(maps);
    let is_wanted = |paper: &&Paper| papers.is_empty() || papers.contains(paper);
    for paper in Paper::value_variants().iter().filter(is_wanted) {
        let (title, claims) = match paper {
            Paper::HashRouting => ("Hash-routing", hash_routing::claims(&maps)?),
            Paper::Clustering => ("Domain clustering", clustering::claims(&maps)?),
            Paper::Tiered => ("Tiered search", tiered::claims()?),
            Paper::Mc3 => ("MC³", mc3::claims()?),
            Paper::Big => ("BIG cache", big::claims()?),
        };
        let rows: Vec<_> = claims.iter().map(Claim::row).collect();
        println!("{title}\n{}", table(&rows));
    }
    Ok(())
}
