//! The flags that describe a network and a workload.

use std::collections::BTreeSet;
use std::path::PathBuf;

use anyhow::{Result, bail, ensure};
use cache_policy::strategy::Member;

use super::output::{Row, notice};
use crate::topology::{Network, Topology};
use crate::workload::{Demand, Video, Workload, Zipf};

/// The most combinations that lists of values may make.
pub const MAX_RUNS: usize = 10_000;

/// The map, and where clients and origins attach to it.
#[derive(Clone, Debug, clap::Args)]
#[command(next_help_heading = "Network")]
pub struct NetworkArgs {
    /// A map (Rocketfuel, GraphML, GML, or CSV of links), or line:N, ring:N, mesh:N, random:N,
    /// tree:FANOUTxLEVELS or tiers:TIERSxROUTERS, with @MS for the link delay
    #[arg(long, value_name = "FILE|SHAPE")]
    pub topology: String,
    /// A router with an origin behind it; repeat for more [default: the tenth with most links, or the top of a hierarchy]
    #[arg(long = "origin", value_name = "ROUTER")]
    pub origins: Vec<String>,
    /// A router with clients; repeat for more [default: all, or the bottom of a hierarchy]
    #[arg(long = "client", value_name = "ROUTER")]
    pub clients: Vec<String>,
    /// Every origin has every object, and requests take the nearest [default: each object is at one]
    #[arg(long)]
    pub any_origin: bool,
    /// One-way delay from an origin to its router
    #[arg(long, value_name = "MS", default_value_t = Network::ORIGIN_DELAY_MS, value_parser = milliseconds)]
    pub origin_delay: f64,
    /// One-way delay from a client to its router
    #[arg(long, value_name = "MS", default_value_t = 0.0, value_parser = milliseconds)]
    pub access_delay: f64,
    /// The cost of carrying an object (or a byte) from an origin; a link costs 1 unless the map says otherwise
    #[arg(long, value_name = "COST", default_value_t = 1.0, value_parser = amount)]
    pub origin_cost: f64,
}

impl NetworkArgs {
    /// The network and its one workload, with a notice if that names places which the map lacks.
    pub fn load_with(&self, workload: &WorkloadArgs) -> Result<(Network, Workload)> {
        let (network, workload) = (self.load()?, workload.load()?);
        if let Some(text) = workload.strangers(&network) {
            notice(&text);
        }
        Ok((network, workload))
    }

    /// Reads the map, says what was assumed of it, and finds its routes.
    pub fn load(&self) -> Result<Network> {
        let topology = Topology::load(&self.topology)?;
        for text in &topology.notices {
            notice(&format!("{}: {text}", self.topology));
        }
        let mut network = Network::new(topology);
        for (given, routers) in [
            (&self.origins, &mut network.origins),
            (&self.clients, &mut network.clients),
        ] {
            if !given.is_empty() {
                *routers = find_routers(&network.topology, given)?;
            }
        }
        network.any_origin |= self.any_origin;
        network.origin_delay_ms = self.origin_delay;
        network.access_delay_ms = self.access_delay;
        network.origin_cost = self.origin_cost;
        Ok(network)
    }
}

/// The routers with these names in ascending order, or all if there is no name.
pub(super) fn find_routers(topology: &Topology, names: &[String]) -> Result<Vec<Member>> {
    if names.is_empty() {
        return Ok((0..topology.nodes.len() as Member).collect());
    }
    let found = names.iter().map(|name| topology.find(name));
    Ok(Vec::from_iter(found.collect::<Result<BTreeSet<_>>>()?))
}

/// Every request of a workload, counted.
pub(super) fn whole_demand(workload: &Workload, network: &Network, seed: u64) -> Result<Demand> {
    let demand = Demand::measure(workload, network, seed, 0..u64::MAX)?;
    let is_asked = demand.by_router.iter().any(|&requests| requests > 0);
    ensure!(is_asked, "the workload has no requests");
    Ok(demand)
}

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

/// Every combination of some lists of values, each with the settings that make it.
pub(crate) struct Sweep<T> {
    pub(crate) points: Vec<(Row, T)>,
}

impl<T: Clone> Sweep<T> {
    pub(crate) fn new(start: T) -> Self {
        Self {
            points: vec![(Row::default(), start)],
        }
    }

    /// Replaces each point that the setting `applies` to by one for each of the values, if any.
    pub(crate) fn vary<V: Clone + Into<serde_json::Value>>(
        &mut self,
        name: &str,
        values: &[V],
        applies: impl Fn(&T) -> bool,
        set: impl Fn(&mut T, V),
    ) -> Result<()> {
        for (settings, point) in std::mem::take(&mut self.points) {
            if values.is_empty() || !applies(&point) {
                self.points.push((settings, point));
                continue;
            }
            for value in values {
                ensure!(
                    self.points.len() < MAX_RUNS,
                    "the lists make over {MAX_RUNS} runs"
                );
                let mut point = point.clone();
                set(&mut point, value.clone());
                self.points
                    .push((settings.clone().with(name, value.clone()), point));
            }
        }
        Ok(())
    }
}

/// Parses a flag's number from 0 to 10¹².
pub fn amount(text: &str) -> Result<f64, String> {
    let number = text
        .trim()
        .parse()
        .ok()
        .filter(|number| (0.0..=1e12).contains(number));
    number.ok_or_else(|| "expected a number from 0 up".to_owned())
}

/// Parses a flag's share from 0 to 1, or its percentage.
pub fn share(text: &str) -> Result<f64, String> {
    let number = fraction(text).ok().filter(|&number| number <= 1.0);
    number.ok_or_else(|| "expected a share from 0 to 1, such as 0.25 or 25%".to_owned())
}

/// Parses a flag's number from 0 up, or its percentage.
pub fn fraction(text: &str) -> Result<f64, String> {
    match text.trim().strip_suffix('%') {
        Some(percent) => amount(percent).map(|percent| percent / 100.0),
        None => amount(text),
    }
}

/// Parses a flag's duration into milliseconds, which is the unit of a bare number.
pub fn milliseconds(text: &str) -> Result<f64, String> {
    let duration = || humantime::parse_duration(text).map(|time| time.as_nanos() as f64 / 1e6);
    let parsed = amount(text).or_else(|_| duration());
    parsed.map_err(|_| "expected milliseconds, or a duration such as 1.5s".to_owned())
}
