//! From flags to scenarios: one point for each combination of values.

use std::sync::Arc;

use anyhow::{Result, anyhow, ensure};
use cache_policy::PolicyKind;
use cache_policy::strategy::{Member, Params, StrategyKind as Kind};
use output::Row;

use super::args::{Args, Assign, Choice, Size, TierArgs};
use crate::flags::Sweep;
use crate::plan::{self, Clustering};
use crate::sim::{Assignment, Placement, Scenario};
use crate::topology::Network;
use crate::workload::{Demand, Workload};

#[derive(Clone)]
pub(super) struct Point {
    pub(super) workload: Arc<Workload>,
    pub(super) seed: u64,
    choice: Choice,
    params: Params,
    cache_fraction: f64,
    cache_size: Option<Size>,
    assign: Assign,
    clusters: Option<u16>,
    clustering: Clustering,
}

/// The routers given to `--cache`, each with its own size if it has one.
pub(super) type Sites = Vec<(Member, Option<Size>)>;

pub(super) fn sites(args: &Args, network: &Network) -> Result<Sites> {
    let site = |text: &String| match (network.topology.find(text), text.rsplit_once('=')) {
        (Err(_), Some((name, size))) => {
            let size = size
                .parse()
                .map_err(|cause| anyhow!("--cache {text}: {cause}"))?;
            Ok((network.topology.find(name)?, Some(size)))
        }
        (router, _) => Ok((router?, None)),
    };
    let mut sites = args.caches.at.iter().map(site).collect::<Result<Sites>>()?;
    sites.sort_by_key(|site| site.0);
    let twice = sites.windows(2).any(|pair| pair[0].0 == pair[1].0);
    ensure!(!twice, "--cache names one router twice");
    Ok(sites)
}

/// A setting multiplies only the points whose strategy reads it.
pub(super) fn sweep(args: &Args, sites: &Sites) -> Result<Vec<(Row, Point)>> {
    let Args {
        caches,
        hashing,
        tiers,
        ..
    } = args;
    let start = |(settings, workload)| {
        let point = Point {
            workload: Arc::new(workload),
            seed: 0,
            choice: Choice::Oracle,
            params: Params {
                ask_each_cluster: hashing.ask_each_cluster,
                stateful: tiers.stateful,
                share_copies: !tiers.separate_copies,
                ..Params::default()
            },
            cache_fraction: 0.0,
            cache_size: None,
            assign: Assign::Modulo,
            clusters: None,
            clustering: Clustering::Pam,
        };
        (settings, point)
    };
    let mut sweep = Sweep {
        points: args.workload.load_all()?.into_iter().map(start).collect(),
    };
    let all = |_: &Point| true;
    let replaces = |point: &Point| {
        !matches!(
            point.choice.kind(),
            Kind::Static | Kind::Mc3 | Kind::RandomWalk
        )
    };
    let policies: Vec<_> = caches.policy.iter().map(|policy| policy.name()).collect();

    sweep.vary("strategy", &caches.strategy, all, |p, value| {
        p.choice = value;
    })?;
    sweep.vary("policy", &policies, replaces, |p, name| {
        p.params.policy = name.parse().unwrap_or_default();
        p.params.climb = p.params.policy == PolicyKind::Climb;
    })?;
    sweep.vary("cache_size", &caches.cache_size, all, |p, value| {
        p.cache_size = Some(value);
    })?;
    sweep.vary(
        "cache_fraction",
        &caches.cache_fraction,
        |p| p.cache_size.is_none(),
        |p, value| p.cache_fraction = value,
    )?;
    vary_hashing(&mut sweep, args, sites)?;
    vary_tiers(&mut sweep, tiers)?;
    sweep.vary("seed", &args.seed, all, |p, value| p.seed = value)?;
    for (_, point) in &sweep.points {
        point.params.check()?;
    }
    Ok(sweep.points)
}

fn vary_hashing(sweep: &mut Sweep<Point>, args: &Args, sites: &Sites) -> Result<()> {
    let Args {
        caches, hashing, ..
    } = args;
    let hashes = |point: &Point| point.choice.kind().is_hash_routing();
    let unequal = caches.size_by_degree || sites.iter().any(|site| site.1.is_some());
    let assign = match &hashing.assign[..] {
        [] if unequal => &[Assign::Hash],
        [] => &[Assign::Modulo],
        given => given,
    };
    let splits = |point: &Point| hashes(point) || point.choice.kind() == Kind::RandomWalk;
    let is_split = |point: &Point| point.clusters.is_some_and(|count| count > 1);
    sweep.vary("clusters", &hashing.clusters, splits, |p, value| {
        p.clusters = Some(value);
    })?;
    sweep.vary("clustering", &hashing.clustering, is_split, |p, value| {
        p.clustering = value;
    })?;
    sweep.vary("assign", assign, hashes, |p, value| p.assign = value)?;
    sweep.vary(
        "local_fraction",
        &hashing.local_fraction,
        hashes,
        |p, value| p.params.local_fraction = value,
    )?;
    Ok(())
}

fn vary_tiers(sweep: &mut Sweep<Point>, tiers: &TierArgs) -> Result<()> {
    let is = |kind| move |point: &Point| point.choice.kind() == kind;
    sweep.vary(
        "copy_probability",
        &tiers.copy_probability,
        is(Kind::Lcp),
        |p, value| p.params.copy_probability = value,
    )?;
    sweep.vary(
        "storage_cost_rate",
        &tiers.storage_cost,
        |_| true,
        |p, value| {
            p.params.storage_cost = value;
        },
    )?;
    sweep.vary("guard", &tiers.guard, is(Kind::Mc3), |p, value| {
        p.params.guard = value;
    })?;
    let walks = is(Kind::RandomWalk);
    sweep.vary("search_time_ms", &tiers.search_time, walks, |p, ms| {
        p.params.search_time = ms / 1e3;
    })?;
    sweep.vary(
        "counter_threshold",
        &tiers.counter_threshold,
        walks,
        |p, value| p.params.counter_threshold = value,
    )?;
    sweep.vary("counter_decay", &tiers.counter_decay, walks, |p, value| {
        p.params.counter_decay = value;
    })?;
    Ok(())
}

impl Point {
    pub(super) fn scenario(
        &self,
        args: &Args,
        network: &Network,
        sites: &Sites,
        seed: u64,
    ) -> Result<Scenario> {
        let mut scenario = Scenario::new(
            network.clone(),
            self.workload.clone(),
            self.choice.kind(),
            0,
        );
        scenario.seed = seed;
        scenario.params = self.params.clone();
        scenario.walk_step_ms = args.tiers.walk_step;
        scenario.assignment = match self.assign {
            Assign::Modulo => Assignment::Modulo,
            Assign::Hash | Assign::BinPacking => Assignment::Hash,
        };
        let everywhere: Sites = (0..network.routers() as Member)
            .map(|router| (router, None))
            .collect();
        scenario.capacities = self.capacities(
            args,
            network,
            if sites.is_empty() { &everywhere } else { sites },
        );
        self.arrange(args, &mut scenario)?;
        scenario.placement = match self.choice {
            Choice::Oracle => Placement::oracle(&scenario)?,
            Choice::Strategy(Kind::Static) => Placement::from_warmup(&scenario)?,
            Choice::Strategy(_) => Placement::default(),
        };
        Ok(scenario)
    }

    /// Forms clusters, pins and allotments from the warm-up, as an operator would from past demand.
    fn arrange(&self, args: &Args, scenario: &mut Scenario) -> Result<()> {
        let packs = self.assign == Assign::BinPacking;
        let allots = args.tiers.allot_by_demand && scenario.strategy == Kind::Big;
        if !packs && !allots && self.clusters.is_none() {
            return Ok(());
        }
        let (network, warmup) = (&scenario.network, self.workload.warmup());
        ensure!(
            warmup > 0,
            "clusters, bin packing and allotments are made from the warm-up, so --warmup cannot be 0"
        );
        let demand = Demand::measure(&self.workload, network, scenario.seed, 0..warmup)?;
        if let Some(count) = self.clusters.map(usize::from) {
            let routers = network.routers();
            ensure!(
                count <= routers,
                "{routers} routers cannot form {count} clusters"
            );
            scenario.clusters =
                self.clustering
                    .split(network, &demand, count, plan::POPULARITY_WEIGHT);
        }
        if packs {
            scenario.pins = plan::bin_pack(scenario, &demand, plan::PACKING_SLACK, usize::MAX);
        }
        if allots {
            scenario.allotments = plan::big_allotments(scenario, &demand);
        }
        Ok(())
    }

    fn capacities(&self, args: &Args, network: &Network, sites: &Sites) -> Vec<u64> {
        let unit_bytes = self.workload.unit_bytes();
        let mean = match self.cache_size {
            Some(size) => size.units(unit_bytes) as f64,
            None => {
                self.workload.catalogue_size() as f64 * self.cache_fraction / sites.len() as f64
            }
        };
        let neighbours = network.topology.neighbours();
        let weight = |router: Member| match neighbours[usize::from(router)].len() {
            links if args.caches.size_by_degree => links.max(1) as f64,
            _ => 1.0,
        };
        let mean_weight = sites.iter().map(|site| weight(site.0)).sum::<f64>() / sites.len() as f64;
        let mut capacities = vec![0; network.routers()];
        for &(router, own) in sites {
            let share = (mean * weight(router) / mean_weight).round_ties_even() as u64;
            capacities[usize::from(router)] = own.map_or(share, |size| size.units(unit_bytes));
        }
        capacities
    }
}
