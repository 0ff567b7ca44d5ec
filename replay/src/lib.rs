//! Sends a workload at a running cluster, and measures what the simulator predicts.

mod counters;
mod driver;
mod entries;
mod figures;
mod http_client;
mod naming;
mod ndn_client;
mod origin;

use std::io::ErrorKind;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use cluster::Config;
use output::notice;
use planner::topology::Network;
use planner::workload::Workload;

use self::counters::Counters;
use self::driver::Driver;
use self::entries::Entries;
pub use self::entries::network_of_members;
pub use self::figures::Figures;
use self::origin::Origins;

/// The most requests in flight.
pub const MAX_PARALLEL: u16 = 1024;

/// One replay.
pub struct Replay<'a> {
    /// The cluster.
    pub config: &'a Config,
    /// Where the clients are. Each of its routers sends to the member named after it, or else to
    /// that of the nearest router that has one.
    pub network: &'a Network,
    /// What the clients ask for.
    pub workload: &'a Workload,
    /// Gives the same requests as it does in a simulation.
    pub seed: u64,
    /// Requests in flight.
    pub parallel: u16,
    /// How many times faster than the workload's own times to send. `None` is without a pause.
    pub speed: Option<f64>,
    /// How long an Interest goes unanswered before it is sent again.
    pub retry_after: Duration,
    /// Whether to answer at the origins' addresses too.
    pub as_origin: bool,
    /// Where to write the requests, as a trace with the times at which they were sent.
    pub log: Option<PathBuf>,
}

impl Replay<'_> {
    /// Sends the warm-up, then the requests that are measured.
    pub fn run(&self) -> Result<Figures> {
        ensure!(
            (1..=MAX_PARALLEL).contains(&self.parallel),
            "from 1 to {MAX_PARALLEL} requests can be in flight"
        );
        ensure!(
            self.speed.is_none_or(|speed| (1e-3..=1e9).contains(&speed)),
            "the speed must be from 0.001 to 1000000000"
        );
        ensure!(
            self.workload.measured() > 0,
            "no request is left to measure"
        );
        let sane = Duration::from_millis(1)..=Duration::from_mins(1);
        ensure!(
            sane.contains(&self.retry_after),
            "a retry must come after 1ms to 1m"
        );
        if self.speed.is_none() && self.config.strategy.is_timed() {
            notice(&format!(
                "{} weighs the time between requests; --speed 1 keeps the workload's own",
                self.config.strategy
            ));
        }
        self.workload
            .strangers(self.network)
            .inspect(|text| notice(text));
        let entries = Entries::new(self.config, self.network)?;
        let origins = self.as_origin.then(|| Origins::start(self.config));
        let origins = origins.transpose()?;
        // Found out now, and not after a long warm-up.
        let counters = match Counters::read(self.config) {
            Ok(_) => true,
            Err(error) if self.as_origin => {
                notice(&format!("no figures by node or tier: {error:#}"));
                false
            }
            Err(error) => return Err(error).context("hits are read from the members' admin APIs"),
        };
        let count = || {
            let members = counters.then(|| Counters::read(self.config)).transpose()?;
            anyhow::Ok((members, origins.as_ref().map(Origins::take_load)))
        };

        let driver = Driver::new(self, &entries, origins.as_ref())?;
        driver.send(self.workload.warmup())?;
        let (before, _) = count()?;
        let tally = driver.send(self.workload.measured())?;
        let (after, origin) = count()?;
        driver.finish()?;
        let members = after
            .zip(before)
            .map(|(after, before)| after.since(&before));
        Ok(Figures::new(
            self.config,
            &tally,
            members.transpose()?.as_ref(),
            origin,
        ))
    }
}

/// Whether a read merely ran out of time, or was interrupted.
fn is_passing(kind: ErrorKind) -> bool {
    use ErrorKind::{Interrupted, TimedOut, WouldBlock};
    matches!(kind, WouldBlock | TimedOut | Interrupted)
}
