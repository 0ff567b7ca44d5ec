//! Runs the cases beside foyer, each in a child, and prints their table.

use std::path::Path;

use anyhow::{Context, Result};
use bench_kit::{MemoryCap, Rounds};

use crate::child::{self, Job};
use crate::contenders::FoyerIo;
use crate::peer::{Case, MEMORY, Rates};

pub(crate) fn report(dir: &Path, capped: bool, value_kib: &[u16], rounds: u8) -> Result<()> {
    let cap = match capped.then(|| MemoryCap::new(MEMORY as u64)).transpose() {
        Ok(cap) => cap,
        Err(error) => {
            eprintln!("SKIPPED the runs under a memory cap, which need root: {error:#}");
            return Ok(());
        }
    };
    println!(
        "\n| Content | Value | Puts a second | foyer | Ratio | Gets a second | foyer | Ratio | Write amplification | foyer |"
    );
    println!("|---|---|---|---|---|---|---|---|---|---|");
    for value_len in value_kib.iter().map(|&kib| usize::from(kib) << 10) {
        let contenders = [
            None,
            Some(FoyerIo::Buffered),
            Some(FoyerIo::Direct),
            Some(FoyerIo::DirectUring),
        ];
        let mut runs = contenders.map(|_| Vec::new());
        for _ in 0..rounds {
            for (foyer, runs) in contenders.into_iter().zip(&mut runs) {
                let case = Case {
                    foyer,
                    value_len,
                    capped,
                };
                match child::run::<Rates>(&Job::Peer(case), dir, cap.as_ref()) {
                    Ok(rates) => {
                        eprintln!("{case:?}: {rates:.2?}");
                        runs.push(rates);
                    }
                    Err(error) if foyer.is_some() => eprintln!("left out: {error:#}"),
                    Err(error) => return Err(error),
                }
            }
        }
        let content = if capped { "4 × memory" } else { "in memory" };
        print_row(content, value_len, &runs)?;
    }
    Ok(())
}

/// Sets the store's runs, which are first, against the best of foyer's settings for each figure.
fn print_row(content: &str, value_len: usize, runs: &[Vec<Rates>]) -> Result<()> {
    let medians = |figure: fn(&Rates) -> f64| {
        runs.iter()
            .filter(|runs| !runs.is_empty())
            .map(move |runs| Rounds(runs.iter().map(figure).collect()).median())
    };
    let pair = |figure, best| {
        medians(figure)
            .next()
            .zip(medians(figure).skip(1).reduce(best))
            .context("no run of foyer finished")
    };
    print!("| {content} | {} KiB |", value_len >> 10);
    for figure in [|rates: &Rates| rates.puts, |rates: &Rates| rates.gets] {
        let (ours, theirs) = pair(figure, f64::max as fn(f64, f64) -> f64)?;
        print!(
            " {:.1} k | {:.1} k | {:.2} |",
            ours / 1e3,
            theirs / 1e3,
            ours / theirs
        );
    }
    let (ours, theirs) = pair(|rates| rates.amplification, f64::min)?;
    println!(" {ours:.2} | {theirs:.2} |");
    Ok(())
}
