//! `hashroute sim`: sweeps of the simulator.

mod args;
pub(super) mod figures;
mod point;

use anyhow::{Context, Result, ensure};
use output::{Row, columns, notice, progress_bar};
use rayon::prelude::*;

pub use self::args::Args;
pub(super) use self::args::Size;
use self::point::Point;
use crate::flags::MAX_RUNS;
use crate::report::{self, Run};
use crate::sim::Outcome;
use crate::topology::Network;

/// What a sweep found.
#[derive(Clone, Debug)]
pub struct Results {
    /// Every setting and figure of each combination.
    pub rows: Vec<Row>,
    /// The settings that differ, and the main figures.
    pub summary: Vec<Row>,
    /// The HTML report, if one was asked for.
    pub page: Option<String>,
}

/// Runs the sweep and prints it.
pub fn run(args: &Args) -> Result<()> {
    if let Some(path) = &args.report {
        check_report_path(path)?;
    }
    let results = sweep(args)?;
    args.output.print(&results.rows, &results.summary)?;
    if let Some((path, page)) = args.report.as_ref().zip(results.page) {
        std::fs::write(path, page).with_context(|| format!("cannot write {}", path.display()))?;
    }
    Ok(())
}

/// Finds out now, and not after a long sweep.
pub(super) fn check_report_path(path: &std::path::Path) -> Result<()> {
    let folder = path
        .parent()
        .filter(|folder| !folder.as_os_str().is_empty());
    let usable = folder.is_none_or(std::path::Path::is_dir) && !path.is_dir();
    ensure!(
        usable,
        "--report {} is not a file in a folder that exists",
        path.display()
    );
    let page = path.extension().is_some_and(|end| {
        ["html", "htm"]
            .iter()
            .any(|html| end.eq_ignore_ascii_case(html))
    });
    ensure!(
        page || !path.is_file(),
        "--report would overwrite {}, which is not an .html file",
        path.display()
    );
    Ok(())
}

/// Runs every combination of the flags' values, on all cores.
pub fn sweep(args: &Args) -> Result<Results> {
    let network = args.network.load()?;
    let sites = point::sites(args, &network)?;
    let points = point::sweep(args, &sites)?;
    if let Some(text) = points
        .first()
        .and_then(|(_, point)| point.workload.strangers(&network))
    {
        notice(&text);
    }
    let repeats = usize::from(args.repeats);
    ensure!(
        points.len() * repeats <= MAX_RUNS,
        "the lists and --repeats make over {MAX_RUNS} runs"
    );
    let length = |point: &Point| {
        point
            .workload
            .warmup()
            .saturating_add(point.workload.measured())
    };
    let total = points
        .iter()
        .fold(0_u64, |sum, (_, point)| sum.saturating_add(length(point)));
    let bar = progress_bar(total.saturating_mul(repeats as u64));

    let simulate = |(settings, point): &(Row, Point)| {
        let once = |repeat: usize| {
            let seed = point.seed.wrapping_add(repeat as u64);
            let scenario = point.scenario(args, &network, &sites, seed)?;
            let outcome = scenario.run_with_progress(&|done| bar.inc(done))?;
            Ok((outcome, (scenario.capacities, scenario.clusters)))
        };
        let done = (0..repeats)
            .into_par_iter()
            .map(once)
            .collect::<Result<Vec<_>>>()?;
        let (mut outcomes, mut layouts): (Vec<Outcome>, Vec<_>) = done.into_iter().unzip();
        let (capacities, clusters) = layouts.swap_remove(0);
        let caches = capacities.iter().filter(|&&capacity| capacity > 0).count();
        let unit = if point.workload.is_sized() {
            "bytes"
        } else {
            "objects"
        };
        let facts = Row::default()
            .with("topology", args.network.topology.as_str())
            .with("routers", network.routers())
            .with("cache_count", caches)
            .with("total_capacity", capacities.iter().sum::<u64>())
            .with("capacity_unit", unit)
            .with("warmup", point.workload.warmup())
            .with("requests", outcomes[0].requests)
            .with("repeats", repeats);
        Ok(Run {
            settings: settings.clone(),
            facts,
            figures: figures::all(&outcomes),
            capacities,
            clusters,
            link_bytes: outcomes.swap_remove(0).link_bytes,
        })
    };
    let runs = points
        .par_iter()
        .map(simulate)
        .collect::<Result<Vec<Run>>>();
    bar.finish_and_clear();
    let runs = runs?;
    if runs
        .iter()
        .any(|run| run.capacities.iter().all(|&capacity| capacity == 0))
    {
        notice(
            "in some runs every cache's size rounds to nothing; raise --cache-fraction or --cache-size",
        );
    }

    let sized = points.iter().any(|(_, point)| point.workload.is_sized());
    Ok(results(args, &network, &runs, sized))
}

fn results(args: &Args, network: &Network, runs: &[Run], sized: bool) -> Results {
    let swept = swept(runs);
    let moves = runs
        .iter()
        .any(|run| run.figures.get("moves").is_some_and(|moves| *moves != 0.0));
    let summarise = |run: &Run| {
        let settings = run
            .settings
            .0
            .iter()
            .filter(|(name, _)| swept.contains(name));
        Row(settings
            .cloned()
            .chain(figures::summary(&run.figures, sized, moves).0)
            .collect())
    };
    let summary: Vec<_> = runs.iter().map(summarise).collect();
    let whole = |run: &Run| Row([&run.settings.0[..], &run.facts.0, &run.figures.0].concat());
    Results {
        rows: runs.iter().map(whole).collect(),
        page: args
            .report
            .as_ref()
            .map(|_| report::page(network, runs, &swept, &summary)),
        summary,
    }
}

/// The strategy, and the other settings that take more than one value.
fn swept(runs: &[Run]) -> Vec<String> {
    let settings: Vec<_> = runs.iter().map(|run| run.settings.clone()).collect();
    let differs = |name: &&str| {
        let mut values = settings.iter().filter_map(|row| row.get(name));
        let first = values.next();
        *name == "strategy" || values.any(|value| Some(value) != first)
    };
    columns(&settings)
        .into_iter()
        .filter(differs)
        .map(str::to_owned)
        .collect()
}
