//! The flags of `hashroute sim`.

use std::path::PathBuf;
use std::str::FromStr;

use bytesize::ByteSize;
use cache_policy::PolicyKind;
use cache_policy::strategy::{Params, StrategyKind};
use output::OutputArgs;

use crate::flags::{NetworkArgs, WorkloadArgs, amount, fraction, milliseconds, share};
use crate::plan::Clustering;
use crate::workload::Workload;

const EXAMPLES: &str = "\
Values separated by commas are swept: every combination runs, in parallel.

Examples:
  hashroute sim --topology random:100 --strategy symmetric,multicast,lcd,none
  hashroute sim --topology examples/maps/campus.csv --trace examples/traces/access.log \\
      --strategy symmetric,edge --cache-fraction 0.05,0.1,0.2 --repeats 5 --report sim.html";

/// Simulate caching strategies on a map and a workload
#[derive(Clone, Debug, clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    #[command(flatten)]
    pub(super) network: NetworkArgs,
    #[command(flatten)]
    pub(super) workload: WorkloadArgs,
    #[command(flatten)]
    pub(super) caches: CacheArgs,
    #[command(flatten)]
    pub(super) hashing: HashArgs,
    #[command(flatten)]
    pub(super) tiers: TierArgs,
    #[command(flatten)]
    pub(super) output: OutputArgs,
    /// Also write a self-contained page with charts and the map
    #[arg(long, value_name = "FILE.html", help_heading = "Output")]
    pub(super) report: Option<PathBuf>,
    /// Decides the requests, each object's origin and every random choice
    #[arg(
        long,
        value_delimiter = ',',
        default_value = "1",
        help_heading = "Runs"
    )]
    pub(super) seed: Vec<u64>,
    /// Run N successive seeds, and report the mean with a 95% confidence interval
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u16).range(1..=1000), help_heading = "Runs")]
    pub(super) repeats: u16,
}

#[derive(Clone, Debug, clap::Args)]
#[command(next_help_heading = "Caches")]
pub(super) struct CacheArgs {
    /// symmetric, asymmetric, multicast, none, edge, lce, lcd, lcp, probcache, cl4m, static, oracle, mc3, random-walk or big
    #[arg(long, value_delimiter = ',', default_value = "symmetric")]
    pub(super) strategy: Vec<Choice>,
    /// lru, fifo, random, lfu, perfect-lfu, k-hit, s3-fifo or climb (which big runs as dCLIMB)
    #[arg(long, value_delimiter = ',', default_value = "lru")]
    pub(super) policy: Vec<PolicyKind>,
    /// All caches together, as a fraction of the catalogue
    #[arg(long, value_name = "FRACTION", value_delimiter = ',', default_value = "0.01", value_parser = fraction)]
    pub(super) cache_fraction: Vec<f64>,
    /// Or the size of each cache, in objects or with a unit, as in 64GiB
    #[arg(
        long,
        value_name = "SIZE",
        value_delimiter = ',',
        conflicts_with = "cache_fraction"
    )]
    pub(super) cache_size: Vec<Size>,
    /// Share the same total among the caches by their routers' numbers of links
    #[arg(long)]
    pub(super) size_by_degree: bool,
    /// A router that has a cache, perhaps of its own size; repeat for more [default: all]
    #[arg(long = "cache", value_name = "ROUTER[=SIZE]")]
    pub(super) at: Vec<String>,
}

#[derive(Clone, Debug, clap::Args)]
#[command(next_help_heading = "Hash-routing")]
pub(super) struct HashArgs {
    /// How homes are chosen [default: modulo, or hash if the caches differ in size]
    #[arg(long, value_delimiter = ',', ignore_case = true)]
    pub(super) assign: Vec<Assign>,
    /// The share of each cache kept for what its own clients ask
    #[arg(long, value_name = "SHARE", value_delimiter = ',', default_value = "0", value_parser = share)]
    pub(super) local_fraction: Vec<f64>,
    /// Split the map into this many clusters, each with a replica; for random-walk, into domains
    #[arg(long, value_name = "K", value_delimiter = ',', value_parser = clap::value_parser!(u16).range(1..))]
    pub(super) clusters: Vec<u16>,
    /// How clusters are formed
    #[arg(
        long,
        value_name = "METHOD",
        value_delimiter = ',',
        default_value = "pam",
        ignore_case = true,
        requires = "clusters"
    )]
    pub(super) clustering: Vec<Clustering>,
    /// After a miss, ask the home in each cluster on the way to the origin
    #[arg(long)]
    pub(super) ask_each_cluster: bool,
}

#[derive(Clone, Debug, clap::Args)]
#[command(next_help_heading = "Other strategies")]
pub(super) struct TierArgs {
    /// lcp: the probability of leaving a copy
    #[arg(long, value_name = "P", value_delimiter = ',', default_values_t = [Params::default().copy_probability], value_parser = share)]
    pub(super) copy_probability: Vec<f64>,
    /// The cost of storing an object (or a byte) for a second; mc3 weighs it against the links' costs
    #[arg(long, value_name = "COST", value_delimiter = ',', default_values_t = [Params::default().storage_cost], value_parser = amount)]
    pub(super) storage_cost: Vec<f64>,
    /// mc3: expected gaps between requests that pass before an estimate is corrected
    #[arg(long, value_name = "GAPS", value_delimiter = ',', default_values_t = [Params::default().guard], value_parser = amount)]
    pub(super) guard: Vec<f64>,
    /// random-walk: the time to search each domain
    #[arg(long, value_name = "MS", value_delimiter = ',', default_values_t = [Params::default().search_time * 1e3], value_parser = milliseconds)]
    pub(super) search_time: Vec<f64>,
    /// random-walk: never visit a cache twice
    #[arg(long)]
    pub(super) stateful: bool,
    /// random-walk: steps use up exponential times with this mean, not their links' delays
    #[arg(long, value_name = "MS", value_parser = milliseconds)]
    pub(super) walk_step: Option<f64>,
    /// random-walk: keep an object while its counter is above this
    #[arg(long, value_name = "K", value_delimiter = ',', default_values_t = [Params::default().counter_threshold])]
    pub(super) counter_threshold: Vec<u16>,
    /// random-walk: decrements of each counter, per second
    #[arg(long, value_name = "PER_S", value_delimiter = ',', default_values_t = [Params::default().counter_decay], value_parser = amount)]
    pub(super) counter_decay: Vec<f64>,
    /// big: keep each edge to its own allotment and its own copies
    #[arg(long)]
    pub(super) separate_copies: bool,
    /// big: share each cache among the edges by their demand in the warm-up, and not equally
    #[arg(long)]
    pub(super) allot_by_demand: bool,
}

/// A strategy that nodes can run, or the oracle, which only a simulation can.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Choice {
    Strategy(StrategyKind),
    Oracle,
}

impl Choice {
    pub(super) fn kind(self) -> StrategyKind {
        match self {
            Self::Strategy(kind) => kind,
            Self::Oracle => StrategyKind::Static,
        }
    }
}

impl FromStr for Choice {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if text.trim().eq_ignore_ascii_case("oracle") {
            return Ok(Self::Oracle);
        }
        text.parse()
            .map(Self::Strategy)
            .map_err(|error| format!("{error}, oracle"))
    }
}

impl From<Choice> for serde_json::Value {
    fn from(choice: Choice) -> Self {
        match choice {
            Choice::Strategy(kind) => kind.name().into(),
            Choice::Oracle => "oracle".into(),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub(super) enum Assign {
    /// Consistent hashing weighted by size, as in a live cluster
    #[value(alias = "consistent")]
    Hash,
    /// The object's number, modulo the number of caches
    Modulo,
    /// Near the clients that asked during the warm-up, with the load kept even; the rest by hash
    #[value(alias = "bin")]
    BinPacking,
}

impl From<Assign> for serde_json::Value {
    fn from(assign: Assign) -> Self {
        let name = clap::ValueEnum::to_possible_value(&assign);
        name.map(|name| name.get_name().to_owned()).into()
    }
}

impl From<Clustering> for serde_json::Value {
    fn from(clustering: Clustering) -> Self {
        clustering.name().into()
    }
}

/// A cache's size: a bare number is in the workload's own unit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Size {
    Units(u64),
    Bytes(u64),
}

impl Size {
    /// As [`Self::units`], but never takes a number of objects for a number of bytes.
    pub(crate) fn of(self, workload: &Workload) -> anyhow::Result<u64> {
        anyhow::ensure!(
            matches!(self, Self::Bytes(_)) || !workload.is_sized(),
            "the trace's objects have sizes, so give the cache's with a unit, as in 64MiB"
        );
        Ok(self.units(workload.unit_bytes()))
    }

    pub(crate) fn units(self, unit_bytes: u64) -> u64 {
        match self {
            Self::Units(units) => units,
            Self::Bytes(bytes) => bytes / unit_bytes,
        }
    }
}

impl FromStr for Size {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.trim();
        let bytes = || {
            text.parse::<ByteSize>()
                .ok()
                .filter(|_| text.ends_with(['b', 'B']))
        };
        let size = text
            .parse()
            .ok()
            .map(Self::Units)
            .or_else(|| Some(Self::Bytes(bytes()?.0)));
        size.ok_or_else(|| {
            format!("expected a number of objects, or a size such as 64GiB, not {text:?}")
        })
    }
}

impl From<Size> for serde_json::Value {
    fn from(size: Size) -> Self {
        match size {
            Size::Units(units) => units.into(),
            Size::Bytes(bytes) => ByteSize(bytes).to_string().into(),
        }
    }
}
