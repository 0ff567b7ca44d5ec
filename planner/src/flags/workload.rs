//! The flags that describe a workload.

use std::path::PathBuf;

use anyhow::{Result, bail, ensure};
use output::{Row, notice};

use super::numbers::{amount, share};
use super::sweep::Sweep;
use crate::topology::Network;
use crate::workload::{Demand, Video, Workload, Zipf};

/// What clients ask for: Zipf requests, unless `--trace` or `--video` is given.
#[derive(Clone, Debug, clap::Args)]
#[command(next_help_heading = "Workload")]
pub struct WorkloadArgs {
    /// A request log, gzipped or not: access log, Squid log, CSV, or one name a line
    #[arg(long, value_name = "FILE", conflicts_with_all = ["video", "contents", "alpha", "spatial_skew", "regions", "change", "change_every"])]
    pub trace: Option<PathBuf>,
    /// Videos released daily that then fade, over this many days; the first third is the warm-up
    #[arg(long, value_name = "DAYS", num_args = 0..=1, default_missing_value = "21",
        conflicts_with_all = ["contents", "spatial_skew", "regions", "change", "change_every", "rate", "warmup", "requests"])]
    pub video: Option<u32>,
    /// Objects in the catalogue
    #[arg(
        long,
        value_name = "N",
        value_delimiter = ',',
        default_value = "100000"
    )]
    pub contents: Vec<u64>,
    /// The Zipf exponent of popularity [default: 0.8, or 0.7 with --video]
    #[arg(long, value_delimiter = ',', value_parser = amount)]
    pub alpha: Vec<f64>,
    /// The Zipf exponent of the routers' request rates
    #[arg(long, value_name = "BETA", value_delimiter = ',', default_value = "0", value_parser = amount)]
    pub spatial_skew: Vec<f64>,
    /// Regions of the map, each with its own ranking of the objects
    #[arg(long, value_name = "N", value_delimiter = ',', default_value = "1")]
    pub regions: Vec<usize>,
    /// The share of objects that change rank when the warm-up ends
    #[arg(long, value_name = "SHARE", value_delimiter = ',', default_value = "0", value_parser = share)]
    pub change: Vec<f64>,
    /// Change ranks after every N requests instead
    #[arg(long, value_name = "N", requires = "change")]
    pub change_every: Option<u64>,
    /// Requests a second from each client router, unless the trace has times
    #[arg(long, value_name = "PER_S", default_value_t = 1.0, value_parser = amount)]
    pub rate: f64,
    /// Requests run before measuring [default: 200000, or a quarter of the trace]
    #[arg(long, value_name = "N")]
    pub warmup: Option<u64>,
    /// Requests measured [default: 300000, or the rest of the trace]
    #[arg(long, value_name = "N")]
    pub requests: Option<u64>,
}

impl WorkloadArgs {
    /// The one workload described. Lists of values are refused.
    pub fn load(&self) -> Result<Workload> {
        match <[_; 1]>::try_from(self.load_all()?) {
            Ok([(_, workload)]) => Ok(workload),
            Err(_) => bail!("give one value for each flag of the workload; only `sim` takes lists"),
        }
    }

    /// A workload for each combination of values, with the settings that make it.
    pub fn load_all(&self) -> Result<Vec<(Row, Workload)>> {
        ensure!(
            (1e-6..=1e9).contains(&self.rate),
            "--rate must be from 0.000001 to 1000000000"
        );
        let alphas = |default| {
            if self.alpha.is_empty() {
                vec![default]
            } else {
                self.alpha.clone()
            }
        };
        if let Some(path) = &self.trace {
            let settings = Row::default().with("trace", path.display().to_string());
            return Ok(vec![(settings, self.bound(Workload::open(path)?)?)]);
        }
        if let Some(days) = self.video {
            let video = |alpha| {
                let video = Video {
                    days,
                    warmup_days: days / 3,
                    alpha,
                    ..Video::default()
                };
                (
                    Row::default().with("video_days", days).with("alpha", alpha),
                    Workload::Video(video),
                )
            };
            return Ok(alphas(Video::default().alpha)
                .into_iter()
                .map(video)
                .collect());
        }
        let usual = Zipf::default();
        let alphas = alphas(usual.alpha);
        let mut sweep = Sweep::new(Zipf {
            change_every: self.change_every,
            rate: self.rate,
            warmup: self.warmup.unwrap_or(usual.warmup),
            requests: self.requests.unwrap_or(usual.requests),
            ..usual
        });
        sweep.vary(
            "contents",
            &self.contents,
            |_| true,
            |zipf, value| zipf.contents = value,
        )?;
        sweep.vary("alpha", &alphas, |_| true, |zipf, value| zipf.alpha = value)?;
        sweep.vary(
            "spatial_skew",
            &self.spatial_skew,
            |_| true,
            |zipf, value| zipf.spatial_skew = value,
        )?;
        sweep.vary(
            "regions",
            &self.regions,
            |_| true,
            |zipf, value| zipf.regions = value,
        )?;
        sweep.vary(
            "change",
            &self.change,
            |_| true,
            |zipf, value| zipf.change = value,
        )?;
        let checked =
            |(settings, zipf): (Row, Zipf)| zipf.check().map(|()| (settings, Workload::Zipf(zipf)));
        sweep.points.into_iter().map(checked).collect()
    }

    fn bound(&self, mut workload: Workload) -> Result<Workload> {
        match &mut workload {
            Workload::Trace(trace) => {
                let (path, length) = (trace.path().display().to_string(), trace.length());
                for text in &trace.notices {
                    notice(&format!("{path}: {text}"));
                }
                trace.warmup = self.warmup.unwrap_or(trace.warmup);
                let rest = length.saturating_sub(trace.warmup);
                ensure!(
                    rest > 0,
                    "--warmup leaves none of the {length} requests of {path} to measure"
                );
                trace.requests = self.requests.map_or(rest, |requests| requests.min(rest));
                trace.rate = self.rate;
            }
            Workload::Table(table) => {
                table.warmup = self.warmup.unwrap_or(table.warmup);
                table.requests = self.requests.unwrap_or(table.requests);
                table.rate = self.rate;
            }
            Workload::Zipf(_) | Workload::Video(_) => {}
        }
        Ok(workload)
    }
}

/// Every request of a workload, counted.
pub(crate) fn whole_demand(workload: &Workload, network: &Network, seed: u64) -> Result<Demand> {
    let demand = Demand::measure(workload, network, seed, 0..u64::MAX)?;
    let is_asked = demand.by_router.iter().any(|&requests| requests > 0);
    ensure!(is_asked, "the workload has no requests");
    Ok(demand)
}
