//! How long `plan` takes on a large map, beside one simulation of it.

use std::ffi::OsString;
use std::time::Instant;

use anyhow::Result;
use output::Row;

const MAP: &str = "--topology random:3000";

/// Times are those of the wall clock, from reading the map to writing the cluster file.
pub(crate) fn rows() -> Result<Vec<Row>> {
    let folder = tempfile::tempdir()?;
    let file = folder.path().join("cluster.toml");
    let mut baseline = None;
    let time = |line: &str| {
        let mut words: Vec<OsString> = format!("{line} {MAP}").split(' ').map(Into::into).collect();
        let is_plan = line.starts_with("plan");
        if is_plan {
            words.extend([
                "--force".into(),
                "--out".into(),
                file.clone().into_os_string(),
            ]);
        }
        let start = Instant::now();
        let runs = bench_kit::rows_of(words)?.len();
        if is_plan {
            cluster::Config::load(&file)?;
        }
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
