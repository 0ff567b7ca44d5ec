//! The optimisers that work on a map, each on its own.

use anyhow::{Result, ensure};
use cache_policy::PolicyKind;
use cache_policy::strategy::{Member, Params};
use clap::value_parser;
use output::{Row, display};

use super::{InputArgs, Results};
use crate::cli::sim::Size;
use crate::flags::{amount, find_routers, fraction, share};
use crate::model::{Popularity, home_round_trips_ms};
use crate::plan::{
    Clustering, PACKING_SLACK, POPULARITY_WEIGHT, Stationary, big_allotments, bin_pack, edge_sites,
    hashing_sites, router_weights,
};
use crate::sim::Scenario;
use crate::workload::Demand;

/// The best routers for a number of caches: optimal for hash-routing, or the p-median for edge caching
#[derive(Clone, Debug, clap::Args)]
#[command(after_help = "Examples:
  hashroute plan sites --topology random:100 --caches 5 --cache-size 2000
  hashroute plan sites --topology random:100 --caches 5 --edge")]
pub(super) struct SitesArgs {
    /// The number of caches
    #[arg(long, value_name = "N", value_parser = value_parser!(u16).range(1..))]
    caches: u16,
    /// The size of each, in objects or with a unit; with fewer hits, the way to the origins counts more
    #[arg(long, value_name = "SIZE", required_unless_present = "edge")]
    cache_size: Option<Size>,
    /// Place edge caches, of which each request uses the nearest
    #[arg(long, conflicts_with = "cache_size")]
    edge: bool,
    /// A router that may have a cache; repeat for more [default: all]
    #[arg(long = "site", value_name = "ROUTER")]
    sites: Vec<String>,
    #[command(flatten)]
    inputs: InputArgs,
}

/// Split a map into clusters, by k-split or k-medoids
#[derive(Clone, Debug, clap::Args)]
#[command(after_help = "Example:
  hashroute plan clusters --topology examples/maps/europe.graphml --clusters 3 --clustering distance")]
pub(super) struct ClustersArgs {
    #[command(flatten)]
    split: SplitArgs,
    #[command(flatten)]
    inputs: InputArgs,
}

/// Give popular objects homes near their clients, by bin packing
#[derive(Clone, Debug, clap::Args)]
#[command(after_help = "Example:
  hashroute plan pins --topology examples/maps/campus.csv --trace examples/traces/demand.csv --csv")]
pub(super) struct PinsArgs {
    /// Pin this many of each cluster's most requested objects
    #[arg(long, value_name = "N", default_value_t = 1000, value_parser = value_parser!(u32).range(1..))]
    objects: u32,
    /// How far a cache's load may pass its even share
    #[arg(long, value_name = "FRACTION", default_value_t = PACKING_SLACK, value_parser = fraction)]
    slack: f64,
    #[command(flatten)]
    split: SplitArgs,
    #[command(flatten)]
    caches: CacheArgs,
}

/// The fixed placement of least storage and transport cost, when space is unlimited
#[derive(Clone, Debug, clap::Args)]
#[command(after_help = "Example:
  hashroute plan osc --topology tree:2x3 --contents 1000 --storage-cost 0.01")]
pub(super) struct OscArgs {
    /// The cost of storing an object (or a byte) for a second
    #[arg(long, value_name = "COST", default_value_t = Params::default().storage_cost, value_parser = amount)]
    storage_cost: f64,
    #[command(flatten)]
    caches: CacheArgs,
}

/// Share each cache of a BIG hierarchy among the edges below it
#[derive(Clone, Debug, clap::Args)]
#[command(after_help = "Example:
  hashroute plan allot --topology tree:2x3 --cache-size 100 --spatial-skew 1")]
pub(super) struct AllotArgs {
    /// The size of each cache, in objects or with a unit, as in 64GiB
    #[arg(long, value_name = "SIZE")]
    cache_size: Size,
    #[command(flatten)]
    caches: CacheArgs,
}

#[derive(Clone, Debug, clap::Args)]
struct SplitArgs {
    /// The number of clusters
    #[arg(long, value_name = "K", default_value_t = 1, value_parser = value_parser!(u16).range(1..))]
    clusters: u16,
    /// How they are formed
    #[arg(long, value_name = "METHOD", default_value = "pam", ignore_case = true)]
    clustering: Clustering,
    /// popularity: how much the difference in demand counts beside the delay
    #[arg(long, value_name = "SHARE", default_value_t = POPULARITY_WEIGHT, value_parser = share)]
    popularity_weight: f64,
}

#[derive(Clone, Debug, clap::Args)]
struct CacheArgs {
    /// A router that has a cache; repeat for more [default: all]
    #[arg(long = "cache", value_name = "ROUTER")]
    at: Vec<String>,
    #[command(flatten)]
    inputs: InputArgs,
}

fn name(scenario: &Scenario, router: Member) -> &str {
    &scenario.network.topology.nodes[usize::from(router)].name
}

impl SplitArgs {
    fn split(&self, scenario: &Scenario, demand: &Demand) -> Result<Vec<u16>> {
        let (routers, count) = (scenario.network.routers(), usize::from(self.clusters));
        ensure!(
            count <= routers,
            "--clusters is {count}, but the map has {routers} routers"
        );
        Ok(self
            .clustering
            .split(&scenario.network, demand, count, self.popularity_weight))
    }
}

impl CacheArgs {
    /// Where only the places matter, the caches need no `size`.
    fn survey(&self, size: Option<Size>) -> Result<(Scenario, Demand)> {
        let (mut scenario, demand) = self.inputs.survey()?;
        let capacity = size.map_or(Ok(1), |size| size.of(&scenario.workload))?;
        ensure!(capacity > 0, "--cache-size is less than one object");
        scenario.capacities.fill(0);
        for cache in find_routers(&scenario.network.topology, &self.at)? {
            scenario.capacities[usize::from(cache)] = capacity;
        }
        Ok((scenario, demand))
    }
}

impl SitesArgs {
    pub(super) fn rows(&self) -> Result<Vec<Row>> {
        let (scenario, demand) = self.inputs.survey()?;
        let (network, requests) = (&scenario.network, router_weights(&demand));
        let (sites, count) = (
            find_routers(&network.topology, &self.sites)?,
            usize::from(self.caches),
        );
        ensure!(
            count <= sites.len(),
            "--caches is {count}, but only {} routers can have one",
            sites.len()
        );
        let row = |site| Row::default().with("router", name(&scenario, site));
        if let Some(size) = self.cache_size {
            let each = size.of(&scenario.workload)?;
            let hits = Popularity::from(&demand)
                .sharded(each, count as u64, PolicyKind::Lru)?
                .hit_ratio;
            let chosen = hashing_sites(network, &requests, hits, &sites, count);
            let round_trips = home_round_trips_ms(network, &requests, hits, &chosen);
            let row = |(site, ms)| {
                row(site)
                    .with("request_share", 1.0 / count as f64)
                    .with("mean_latency_ms", ms)
            };
            return Ok(chosen.into_iter().zip(round_trips).map(row).collect());
        }
        let chosen = edge_sites(network, &requests, &sites, count);
        let mut served = vec![(0.0, 0.0); count];
        for (&rate, router) in requests.iter().zip(0..) {
            let delays = chosen
                .iter()
                .map(|&site| network.routes.delay_ms(router, site));
            if let Some((ms, (all, all_ms))) =
                delays.zip(&mut served).min_by(|a, b| a.0.total_cmp(&b.0))
            {
                *all += rate;
                *all_ms += rate * 2.0 * (ms + network.access_delay_ms);
            }
        }
        let all: f64 = requests.iter().sum();
        let row = |(site, (rate, ms)): (_, (f64, f64))| {
            row(site)
                .with("request_share", rate / all)
                .with("mean_hit_latency_ms", ms / rate)
        };
        Ok(chosen.into_iter().zip(served).map(row).collect())
    }
}

impl ClustersArgs {
    pub(super) fn rows(&self) -> Result<Vec<Row>> {
        let (scenario, demand) = self.inputs.survey()?;
        let mut routers: Vec<_> = self
            .split
            .split(&scenario, &demand)?
            .into_iter()
            .zip(0..)
            .collect();
        routers.sort_unstable();
        let row = |(cluster, router): (u16, Member)| {
            Row::default()
                .with("cluster", cluster + 1)
                .with("router", name(&scenario, router))
        };
        Ok(routers.into_iter().map(row).collect())
    }
}

impl PinsArgs {
    pub(super) fn rows(&self) -> Result<Vec<Row>> {
        let (mut scenario, demand) = self.caches.survey(None)?;
        scenario.clusters = self.split.split(&scenario, &demand)?;
        let pins = bin_pack(&scenario, &demand, self.slack, self.objects as usize);
        let names = scenario
            .workload
            .names(pins.iter().flatten().map(|(&key, _)| key))?;
        let mut rows = Vec::new();
        for (pins, cluster) in pins.iter().zip(1_u32..) {
            let pinned = demand
                .objects
                .iter()
                .filter_map(|object| names.get(&object.key).zip(pins.get(&object.key)));
            rows.extend(pinned.map(|(object, &home)| {
                Row::default()
                    .with("cluster", cluster)
                    .with("name", object.as_str())
                    .with("router", name(&scenario, home))
            }));
        }
        Ok(rows)
    }
}

impl OscArgs {
    /// The table has the totals of each cache, and the rows every copy.
    pub(super) fn results(&self) -> Result<Results> {
        let (mut scenario, demand) = self.caches.survey(None)?;
        scenario.params.storage_cost = self.storage_cost;
        let best = Stationary::new(&scenario, &demand);
        let names = scenario
            .workload
            .names(best.held.iter().flatten().map(|(&key, _)| key))?;
        let unit_bytes = scenario.workload.unit_bytes();
        let mut results = Results::default();
        for cache in scenario.caches() {
            let (row, held) = (
                Row::default().with("router", name(&scenario, cache)),
                &best.held[usize::from(cache)],
            );
            let mut copies: Vec<_> = held
                .iter()
                .filter_map(|(key, &size)| Some((names.get(key)?.as_str(), size)))
                .collect();
            copies.sort_unstable();
            let copy = |(object, size)| {
                row.clone()
                    .with("name", object)
                    .with("bytes", size * unit_bytes)
            };
            results.rows.extend(copies.into_iter().map(copy));
            results.summary.push(
                row.with("objects", held.len())
                    .with("bytes", held.values().sum::<u64>() * unit_bytes),
            );
        }
        scenario.capacities.fill(0);
        let [with, without] =
            [best.cost, Stationary::new(&scenario, &demand).cost].map(|cost| display(&cost.into()));
        results.conclusion = format!(
            "A request costs {with}, and {without} with no cache. --csv or --json lists every copy."
        );
        Ok(results)
    }
}

impl AllotArgs {
    pub(super) fn rows(&self) -> Result<Vec<Row>> {
        let (scenario, demand) = self.caches.survey(Some(self.cache_size))?;
        let unit = if scenario.workload.is_sized() {
            "bytes"
        } else {
            "objects"
        };
        let mut rows = Vec::new();
        for (shares, cache) in big_allotments(&scenario, &demand).into_iter().zip(0..) {
            let mut shares: Vec<_> = shares.into_iter().collect();
            shares.sort_unstable();
            rows.extend(shares.into_iter().map(|(edge, room)| {
                Row::default()
                    .with("router", name(&scenario, cache))
                    .with("edge", name(&scenario, edge))
                    .with(unit, room)
            }));
        }
        Ok(rows)
    }
}
