//! Put and get rates beside foyer's, with the content in memory and at four times the memory.

use std::hint::black_box;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use bench_kit::{MemoryCap, Rounds};
use serde::{Deserialize, Serialize};

use crate::child::{self, Job};
use crate::contenders::{Contender, Foyer, FoyerIo, hashroute};
use crate::page_cache::sync;
use crate::workload::{KEY_LEN, name, noise, zipf};

/// The memory cap, and the content that is "in memory".
const MEMORY: usize = 256 << 20;
/// Gets in flight, dealt out over the runtime's threads.
const CLIENTS: usize = 32;
const MEASURED: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Case {
    /// `None` is the store.
    foyer: Option<FoyerIo>,
    value_len: usize,
    capped: bool,
}

impl Case {
    fn entries(self) -> usize {
        (if self.capped { 4 * MEMORY } else { MEMORY }) / self.value_len
    }
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Rates {
    puts: f64,
    gets: f64,
    amplification: f64,
}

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

pub(crate) fn measure(case: Case, folder: &Path) -> Result<Rates> {
    let entries = case.entries();
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .enable_all()
        .build()?;
    runtime.block_on(async {
        let Some(io) = case.foyer else {
            let capacity = entries * case.value_len * 2;
            return drive(hashroute(folder, capacity as u64)?, case, folder).await;
        };
        // Under the cap, foyer's index, buffers and allocator need the rest.
        let memory = if case.capped { MEMORY / 4 } else { 2 * MEMORY };
        let disk = entries * Foyer::footprint(case.value_len) / 4 * 5;
        drive(Foyer::open(folder, io, memory, disk).await?, case, folder).await
    })
}

async fn drive(mut cache: impl Contender, case: Case, folder: &Path) -> Result<Rates> {
    let (entries, value_len) = (case.entries() as u64, case.value_len);
    // Under the cap, the popular content must first come in from disk.
    let warmup_time = MEASURED * if case.capped { 2 } else { 1 };
    let value = noise(value_len);
    let requests = zipf(entries, 1 << 21);
    let start = Instant::now();
    for number in 0..entries {
        cache.put(name(number, 100), &value).await?;
    }
    let written = cache.drain().await?;
    sync(folder)?;
    let puts = entries as f64 / start.elapsed().as_secs_f64();

    let (warmup, measured) = requests.split_at(requests.len() / 2);
    get_rate(&cache, warmup, value_len, warmup_time).await?;
    Ok(Rates {
        puts,
        gets: get_rate(&cache, measured, value_len, MEASURED).await?,
        amplification: written as f64 / (entries as f64 * (KEY_LEN + value_len) as f64),
    })
}

async fn get_rate(
    cache: &impl Contender,
    requests: &[u32],
    value_len: usize,
    time: Duration,
) -> Result<f64> {
    let start = Instant::now();
    let mut clients = tokio::task::JoinSet::new();
    for share in requests.chunks(requests.len() / CLIENTS) {
        let (cache, share) = (cache.clone(), share.to_vec());
        clients.spawn(async move {
            let (mut out, mut hits, mut misses) = (vec![0; value_len], 0_u64, 0_u64);
            for batch in share
                .chunks(16)
                .cycle()
                .take_while(|_| start.elapsed() < time)
            {
                for &content in batch {
                    let hit = cache
                        .get(&name(content.into(), 100), black_box(&mut out))
                        .await;
                    *if hit { &mut hits } else { &mut misses } += 1;
                }
            }
            (hits, misses)
        });
    }
    let (hits, misses) = clients
        .join_all()
        .await
        .into_iter()
        .fold((0, 0), |sum, one| (sum.0 + one.0, sum.1 + one.1));
    ensure!(
        misses <= hits / 100,
        "{misses} misses to {hits} hits, though all the content should fit"
    );
    Ok(hits as f64 / start.elapsed().as_secs_f64())
}
