//! The models that rest on Che's approximation.

use anyhow::Result;
use cache_policy::PolicyKind;
use output::Row;

use crate::cli::sim::Size;
use crate::flags::{NetworkArgs, WorkloadArgs, find_routers, whole_demand};
use crate::model::{Popularity, client_shares, symmetric_latency_ms};
use crate::plan::router_weights;
use crate::topology::{Network, Topology};
use crate::workload::Workload;

/// The seed that `sim` uses unless told otherwise.
const SEED: u64 = 1;

/// The hit ratio of one cache, or of a hash-routed cluster, by Che's approximation
#[derive(Clone, Debug, clap::Args)]
#[command(after_help = "Example:
  hashroute model che --contents 1000000 --alpha 0.8 --cache-size 10000,100000 --policy lru,fifo")]
pub(super) struct CheArgs {
    /// The size of the cache, or of the whole cluster, in objects or with a unit, as in 64GiB
    #[arg(long, value_name = "SIZE", value_delimiter = ',', required = true)]
    cache_size: Vec<Size>,
    /// lru, fifo or random
    #[arg(long, value_delimiter = ',', default_value = "lru")]
    policy: Vec<PolicyKind>,
    #[command(flatten)]
    workload: WorkloadArgs,
}

/// The mean latency of symmetric hash-routing on any map
#[derive(Clone, Debug, clap::Args)]
#[command(after_help = "Example:
  hashroute model latency --topology examples/maps/europe.graphml --cache-size 100,1000")]
pub(super) struct LatencyArgs {
    /// The size of each cache, in objects or with a unit, as in 64GiB
    #[arg(long, value_name = "SIZE", value_delimiter = ',', required = true)]
    cache_size: Vec<Size>,
    /// A router that has a cache; repeat for more [default: all]
    #[arg(long = "cache", value_name = "ROUTER")]
    caches: Vec<String>,
    /// lru, fifo or random
    #[arg(long, default_value = "lru")]
    policy: PolicyKind,
    #[command(flatten)]
    network: NetworkArgs,
    #[command(flatten)]
    workload: WorkloadArgs,
}

/// The hit ratio of each tier of a BIG cache under LRU
#[derive(Clone, Debug, clap::Args)]
#[command(after_help = "Example:
  hashroute model big --contents 10000 --alpha 1 --tiers 1000,1000,1000")]
pub(super) struct BigArgs {
    /// The edge's room in each tier, its own first, in objects or with a unit
    #[arg(long, value_name = "SIZE", value_delimiter = ',', required = true)]
    tiers: Vec<Size>,
    #[command(flatten)]
    workload: WorkloadArgs,
}

/// The popularity and each router's requests: exact for plain Zipf, and otherwise counted.
fn survey(workload: &Workload, network: &Network) -> Result<(Popularity, Vec<f64>)> {
    let count = || whole_demand(workload, network, SEED);
    Ok(match workload {
        Workload::Zipf(zipf) if zipf.regions == 1 && zipf.spatial_skew == 0.0 => {
            (zipf.into(), client_shares(network))
        }
        Workload::Zipf(zipf) if zipf.regions == 1 => (zipf.into(), router_weights(&count()?)),
        _ => count().map(|demand| ((&demand).into(), router_weights(&demand)))?,
    })
}

/// With no map there are no regions to rank objects differently.
fn popularity(args: &WorkloadArgs) -> Result<(Popularity, Workload)> {
    let workload = args.load()?;
    anyhow::ensure!(
        args.regions == [1],
        "--regions needs a map; use `model latency`"
    );
    let (popularity, _) = survey(&workload, &Network::new(Topology::load("line:1")?))?;
    Ok((popularity, workload))
}

impl CheArgs {
    pub(super) fn rows(&self) -> Result<Vec<Row>> {
        let (popularity, workload) = popularity(&self.workload)?;
        let mut rows = Vec::new();
        for &policy in &self.policy {
            for &size in &self.cache_size {
                let che = popularity.che(size.of(&workload)?, policy)?;
                let row = Row::default()
                    .with("policy", policy.name())
                    .with("cache_size", size)
                    .with("hit_ratio", che.hit_ratio)
                    .with("byte_hit_ratio", che.byte_hit_ratio)
                    .with("characteristic_requests", che.characteristic_time);
                rows.push(row);
            }
        }
        Ok(rows)
    }
}

impl LatencyArgs {
    pub(super) fn rows(&self) -> Result<Vec<Row>> {
        let (network, workload) = self.network.load_with(&self.workload)?;
        let caches = find_routers(&network.topology, &self.caches)?;
        let (popularity, requests) = survey(&workload, &network)?;
        let row = |&size: &Size| {
            let each = size.of(&workload)?;
            let hits = popularity
                .sharded(each, caches.len() as u64, self.policy)?
                .hit_ratio;
            Ok(Row::default()
                .with("cache_count", caches.len())
                .with("cache_size", size)
                .with("hit_ratio", hits)
                .with(
                    "mean_latency_ms",
                    symmetric_latency_ms(&network, &requests, hits, &caches),
                ))
        };
        self.cache_size.iter().map(row).collect()
    }
}

impl BigArgs {
    pub(super) fn rows(&self) -> Result<Vec<Row>> {
        let (popularity, workload) = popularity(&self.workload)?;
        let capacities = self.tiers.iter().map(|size| size.of(&workload));
        let capacities = capacities.collect::<Result<Vec<_>>>()?;
        let mut so_far = 0.0;
        let row = |((hits, &size), tier): ((f64, &Size), u32)| {
            so_far += hits;
            Row::default()
                .with("tier", tier)
                .with("cache_size", size)
                .with("hit_ratio", hits)
                .with("hit_ratio_so_far", so_far)
        };
        let tiers = popularity.big_tiers(&capacities)?.into_iter();
        Ok(tiers.zip(&self.tiers).zip(1..).map(row).collect())
    }
}
