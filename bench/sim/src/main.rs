//! The simulator's speed beside a bare LRU cache's, and its memory beside the length of a trace.
//!
//! The one optional argument is a map. The default is AS 1221 if it is beside the checkout.
//! With `plan` in its place, it times the planner on a map of 3,000 routers.

mod planning;

use std::hint::black_box;
use std::io::{BufWriter, Write};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, ensure};
use cache_policy::strategy::StrategyKind;
use cache_policy::{Cache, PolicyKind};
use nix::sys::resource::{UsageWho, getrusage};
use nix::time::ClockId;
use output::{Row, table};
use planner::sim::{Assignment, Scenario};
use planner::topology::{Network, Topology};
use planner::workload::{Workload, Zipf};

const TELSTRA: &str = concat!(
    env!("CARGO_MANIFEST_DIR"),
    "/../../../shared/topologies/rocketfuel/1221/latencies.intra"
);
const SLOTS: u64 = 10;
/// Each figure is the best of this many, taken in turn so that all share the machine's moods.
const ROUNDS: usize = 5;

fn main() -> Result<()> {
    let usual = if Path::new(TELSTRA).exists() {
        TELSTRA
    } else {
        "random:104"
    };
    let map = std::env::args().nth(1).unwrap_or_else(|| usual.to_owned());
    if map == "plan" {
        print!("{}", table(&planning::rows()?));
        return Ok(());
    }
    let network = Network::new(Topology::load(&map)?);
    println!(
        "{}: {} routers\n",
        if map == TELSTRA { "AS 1221" } else { &map },
        network.routers()
    );
    // First, since a process's peak memory never falls.
    println!("{}", table(&memory(&network)?));
    print!("{}", table(&speed(&network)?));
    Ok(())
}

/// Reads and simulates ever longer logs, in which every other name is new.
fn memory(network: &Network) -> Result<Vec<Row>> {
    let mut rows = Vec::new();
    for length in [50_000_u64, 500_000, 5_000_000] {
        let file = tempfile::NamedTempFile::new()?;
        let mut log = BufWriter::new(&file);
        for index in 0..length {
            writeln!(log, "/{}", if index % 2 == 0 { index } else { index % 400 })?;
        }
        log.flush()?;
        let workload = Arc::new(Workload::open(file.path())?);
        let run = Scenario::new(network.clone(), workload, StrategyKind::Symmetric, SLOTS).run()?;
        ensure!(
            run.requests == length - length / 4,
            "the log was not read to its end"
        );
        let peak_mib = getrusage(UsageWho::RUSAGE_SELF)?.max_rss() as f64 / 1024.0;
        rows.push(
            Row::default()
                .with("requests in the trace", length)
                .with("peak MiB", format!("{peak_mib:.1}")),
        );
    }
    Ok(rows)
}

fn speed(network: &Network) -> Result<Vec<Row>> {
    let workload = Arc::new(Workload::Zipf(Zipf::default()));
    let scenario = |kind| Scenario::new(network.clone(), workload.clone(), kind, SLOTS);
    let mut cases = vec![(
        "symmetric, live hash".to_owned(),
        scenario(StrategyKind::Symmetric),
    )];
    // The static strategy is left out: its cost is in choosing the placement.
    for kind in StrategyKind::ALL
        .into_iter()
        .filter(|&kind| kind != StrategyKind::Static)
    {
        cases.push((
            kind.to_string(),
            Scenario {
                assignment: Assignment::Modulo,
                ..scenario(kind)
            },
        ));
    }
    let mut baseline = f64::MAX;
    let mut best = vec![f64::MAX; cases.len()];
    for _ in 0..ROUNDS {
        baseline = baseline.min(cpu_seconds(|| bare_cache(&workload, network))?);
        for ((_, scenario), best) in cases.iter().zip(&mut best) {
            *best = best.min(cpu_seconds(|| scenario.run())?);
        }
    }
    let millions = (workload.warmup() + workload.measured()) as f64 / 1e6;
    let row = |name: &str, seconds: f64| {
        let row = Row::default().with("one core runs", name);
        row.with("million requests/s", format!("{:.1}", millions / seconds))
            .with(
                "time over the bare cache's",
                format!("{:.1}", seconds / baseline),
            )
    };
    let rows = cases
        .iter()
        .zip(best)
        .map(|((name, _), seconds)| row(name, seconds));
    Ok(std::iter::once(row("one bare LRU cache", baseline))
        .chain(rows)
        .collect())
}

/// The same requests through one cache of the same total size, with no network and no figures.
fn bare_cache(workload: &Workload, network: &Network) -> Result<Cache> {
    let mut cache = Cache::new(PolicyKind::Lru, SLOTS * network.routers() as u64, 0);
    let mut requests = workload.requests(network, 1)?;
    while let Some(request) = requests.next_request()? {
        if !cache.lookup(request.key) {
            cache.insert(request.key, request.size, |_, _| {});
        }
    }
    Ok(cache)
}

fn cpu_seconds<T>(work: impl FnOnce() -> Result<T>) -> Result<f64> {
    let now = || ClockId::CLOCK_THREAD_CPUTIME_ID.now().map(Duration::from);
    let start = now()?;
    black_box(work()?);
    Ok(now()?.saturating_sub(start).as_secs_f64())
}
