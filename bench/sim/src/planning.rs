//! How long `plan` takes on a large map, beside one simulation of it.

use std::time::Instant;

use anyhow::Result;
use clap::Parser;
use planner::cli::output::Row;
use planner::cli::{plan, sim};

const MAP: &str = "--topology random:3000";

#[derive(Parser)]
enum Command {
    Sim(Box<sim::Args>),
    Plan(Box<plan::Args>),
}

/// Times are those of the wall clock, from reading the map to writing the cluster file.
pub(crate) fn rows() -> Result<Vec<Row>> {
    let folder = tempfile::tempdir()?;
    let file = folder.path().join("cluster.toml");
    let mut baseline = None;
    let time = |line: &str| {
        let mut words: Vec<_> = format!("hashroute {line} {MAP}")
            .split(' ')
            .map(Into::into)
            .collect();
        if line.starts_with("plan") {
            words.extend([
                "--force".into(),
                "--out".into(),
                file.clone().into_os_string(),
            ]);
        }
        let start = Instant::now();
        let runs = match Command::try_parse_from(words)? {
            Command::Sim(args) => sim::sweep(&args)?.rows.len(),
            Command::Plan(args) => {
                let designs = plan::plan(&args)?.rows.len();
                cluster::Config::load(&file)?;
                designs
            }
        };
        let seconds = start.elapsed().as_secs_f64();
        Ok(Row::default()
            .with(MAP, line)
            .with("simulations", runs)
            .with("seconds", format!("{seconds:.1}"))
            .with(
                "time over sim's",
                format!("{:.1}", seconds / *baseline.get_or_insert(seconds)),
            ))
    };
    [
        "sim --cache-fraction 10%",
        "plan --budget 10% --object-size 1MB",
        "plan --budget 10% --object-size 1MB --caches 100 --origin n0",
    ]
    .into_iter()
    .map(time)
    .collect()
}
