//! What the benchmarks share: running the command, pinning, CPU time, memory and medians.

mod memory_cap;
mod secret;

use std::ffi::OsStr;
use std::fs;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::time::ClockId;
use nix::unistd::Pid;
use serde_json::Value;

pub use memory_cap::MemoryCap;
pub use secret::NodePair;

/// What stands before a `stream` block, for an nginx of one process in the foreground.
pub const NGINX_WITH_STREAM: &str = "load_module /usr/lib/nginx/modules/ngx_stream_module.so;
daemon off;
master_process off;
pid /dev/null;
events { worker_connections 4096; multi_accept on; }";

/// One figure, measured in several rounds.
#[derive(Clone, Debug, Default)]
pub struct Rounds(pub Vec<f64>);

impl Rounds {
    /// The middle one.
    pub fn median(&self) -> f64 {
        let mut sorted = self.0.clone();
        sorted.sort_by(f64::total_cmp);
        sorted.get(sorted.len() / 2).copied().unwrap_or(f64::NAN)
    }

    /// Each round's figure over that of `other` in the same round.
    #[must_use]
    pub fn over(&self, other: &Self) -> Self {
        Self(self.0.iter().zip(&other.0).map(|(a, b)| a / b).collect())
    }

    /// Half the distance from the least to the greatest, as a percentage of the median.
    pub fn spread(&self) -> String {
        let [least, greatest] =
            [f64::min, f64::max].map(|pick| self.0.iter().copied().reduce(pick));
        let range = greatest.unwrap_or(0.0) - least.unwrap_or(0.0);
        format!("±{:.0}%", 50.0 * range / self.median())
    }
}

/// The release build of `hashroute`, which `cargo xtask bench` puts beside each benchmark.
pub fn hashroute() -> Result<PathBuf> {
    let path = std::env::current_exe()?.with_file_name("hashroute");
    ensure!(
        path.exists(),
        "{} is missing; run this through `cargo xtask bench`",
        path.display()
    );
    Ok(path)
}

/// The rows that `hashroute` prints for these arguments and `--json`.
pub fn rows_of(arguments: impl IntoIterator<Item: AsRef<OsStr>>) -> Result<Vec<Value>> {
    let mut command = Command::new(hashroute()?);
    command.args(arguments).arg("--json");
    let run = command.stderr(Stdio::inherit()).output()?;
    ensure!(run.status.success(), "{command:?} failed");
    Ok(serde_json::from_slice(&run.stdout)?)
}

/// A core for the load, and another for what is measured.
pub fn two_cores() -> Result<[usize; 2]> {
    let allowed = sched_getaffinity(Pid::from_raw(0))?;
    let mut cores = (0..CpuSet::count()).filter(|&core| allowed.is_set(core) == Ok(true));
    let pair = cores.next().zip(cores.next_back());
    Ok(pair.context("this needs two cores")?.into())
}

/// Keeps a thread on one core: the calling one for 0. What it starts afterwards stays there too.
pub fn pin(thread: u32, core: usize) -> Result<()> {
    let mut cores = CpuSet::new();
    cores.set(core)?;
    Ok(sched_setaffinity(Pid::from_raw(thread as i32), &cores)?)
}

/// The time that a process, or a kernel thread, has spent on a core.
pub fn cpu_time(process: u32) -> Result<Duration> {
    let clock = ClockId::pid_cpu_clock_id(Pid::from_raw(process as i32));
    Ok(clock
        .and_then(ClockId::now)
        .context("the process has ended")?
        .into())
}

/// A process's heap, and all its other anonymous memory that is resident.
pub fn anonymous_bytes(process: u32) -> Result<u64> {
    let text = fs::read_to_string(format!("/proc/{process}/status"))?;
    let kibibytes = |line: &str| {
        line.strip_prefix("RssAnon:")?
            .split_whitespace()
            .next()?
            .parse::<u64>()
            .ok()
    };
    Ok(text
        .lines()
        .find_map(kibibytes)
        .context("it has no RssAnon")?
        << 10)
}
