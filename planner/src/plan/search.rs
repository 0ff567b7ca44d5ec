//! The search: a coarse sweep of designs, then a climb from the best, one knob at a time.

use anyhow::Result;
use cache_policy::strategy::StrategyKind as Kind;
use clap::ValueEnum;
use rayon::prelude::*;

use super::Clustering;
use super::design::{Design, Problem};
use crate::sim::Outcome;

/// Each round tries about a dozen designs.
const MOST_ROUNDS: usize = 4;
/// A gain this small is within the noise of a simulation, and not worth a knob.
const NEGLIGIBLE: f64 = 0.005;
const LOCAL_FRACTIONS: [f64; 5] = [0.0, 0.05, 0.1, 0.25, 0.5];
const SEARCH_TIMES_MS: [f64; 3] = [0.0, 5.0, 20.0];

/// What to make least.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub(crate) enum Goal {
    /// The mean round trip
    Latency,
    /// The bytes fetched from origins
    #[value(alias = "origin-traffic")]
    Origin,
    /// The cost of transport and storage
    Cost,
}

/// A goal, and the share of the best hit ratio that may be given up for it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Aim {
    pub(crate) goal: Goal,
    pub(crate) hit_loss: f64,
}

/// A design that has been simulated.
pub(crate) struct Evaluation {
    pub(crate) design: Design,
    pub(crate) capacities: Vec<u64>,
    pub(crate) clusters: Vec<u16>,
    pub(crate) outcome: Outcome,
}

impl Goal {
    pub(crate) fn of(self, outcome: &Outcome) -> f64 {
        match self {
            Self::Latency => outcome.mean_latency_ms,
            Self::Origin => outcome.origin_bytes_per_request,
            Self::Cost => outcome.transport_cost + outcome.storage_cost,
        }
    }
}

impl Aim {
    /// The best of the evaluations that lose few enough hits. Of those that are nearly as good, the one
    /// with the fewest knobs turned wins, and latency breaks ties.
    pub(crate) fn best<'a>(
        self,
        evaluations: impl Iterator<Item = &'a Evaluation> + Clone,
    ) -> Option<&'a Evaluation> {
        let most_hits = evaluations
            .clone()
            .map(|evaluation| evaluation.outcome.hit_ratio)
            .fold(0.0, f64::max);
        let tolerated = evaluations
            .filter(|evaluation| evaluation.outcome.hit_ratio >= most_hits * (1.0 - self.hit_loss));
        let value = |evaluation: &Evaluation| self.goal.of(&evaluation.outcome);
        let least = tolerated.clone().map(value).fold(f64::INFINITY, f64::min);
        let near = tolerated.filter(|evaluation| value(evaluation) <= least * (1.0 + NEGLIGIBLE));
        // Neither figure is negative, so their bits sort as they do.
        near.min_by_key(|evaluation| {
            let figures = [value(evaluation), evaluation.outcome.mean_latency_ms];
            (evaluation.design.knobs_turned(), figures.map(f64::to_bits))
        })
    }
}

/// Simulates designs of the given strategies, none of which has an obstacle. `planned` hears of each
/// batch of designs, and `progress` of the requests done.
pub(crate) fn search(
    problem: &Problem,
    strategies: &[Kind],
    aim: Aim,
    planned: &dyn Fn(usize),
    progress: &(dyn Fn(u64) + Sync),
) -> Result<Vec<Evaluation>> {
    let try_out = |&design: &Design| {
        let scenario = problem.scenario(design)?;
        Ok(Evaluation {
            design,
            outcome: scenario.run_with_progress(progress)?,
            capacities: scenario.capacities,
            clusters: scenario.clusters,
        })
    };
    let mut evaluations = Vec::<Evaluation>::new();
    let mut wanted = sweep(problem, strategies);
    for _ in 0..=MOST_ROUNDS {
        let mut batch = Vec::new();
        for design in wanted {
            let tried = batch.contains(&design)
                || evaluations
                    .iter()
                    .any(|evaluation| evaluation.design == design);
            if !tried && problem.allows(design) {
                batch.push(design);
            }
        }
        planned(batch.len());
        evaluations.extend(
            batch
                .par_iter()
                .with_max_len(1)
                .map(try_out)
                .collect::<Result<Vec<_>>>()?,
        );
        let hashing = evaluations
            .iter()
            .filter(|evaluation| evaluation.design.strategy.is_hash_routing());
        let best = aim.best(hashing).map(|evaluation| evaluation.design);
        wanted = best
            .map(|best| neighbours(best, problem, strategies))
            .unwrap_or_default();
    }
    Ok(evaluations)
}

/// The numbers of clusters to try: every small one, then steps of a half or a third.
fn ladder(caches: usize) -> Vec<usize> {
    let steps = (0..usize::BITS - 2).flat_map(|power| [1 << power, (3 << power) / 2]);
    let mut counts: Vec<_> = steps
        .take_while(|&count| count < caches)
        .chain([caches])
        .collect();
    counts.dedup();
    counts
}

fn sweep(problem: &Problem, strategies: &[Kind]) -> Vec<Design> {
    let leader = strategies.iter().find(|kind| kind.is_hash_routing());
    let mut designs = vec![Design::plain(Kind::None)];
    for &strategy in strategies {
        let plain = Design::plain(strategy);
        designs.push(plain);
        let counts = ladder(problem.caches).into_iter();
        match strategy {
            Kind::Big => designs.push(Design {
                by_demand: true,
                ..plain
            }),
            Kind::RandomWalk => {
                for clusters in counts.filter(|count| count.is_power_of_two()).take(4) {
                    designs.extend(SEARCH_TIMES_MS.map(|search_time_ms| Design {
                        clusters,
                        search_time_ms,
                        ..plain
                    }));
                }
            }
            _ if Some(&strategy) == leader => {
                designs.push(Design {
                    by_demand: true,
                    ..plain
                });
                for clusters in counts.filter(|&count| count < 8 || count.is_power_of_two()) {
                    let ask_each_cluster = clusters <= 8;
                    designs.push(Design { clusters, ..plain });
                    designs.push(Design {
                        clusters,
                        ask_each_cluster,
                        ..plain
                    });
                }
            }
            _ => {}
        }
    }
    designs
}

/// The designs that differ from `from` in one knob, by one step where it has an order.
fn neighbours(from: Design, problem: &Problem, strategies: &[Kind]) -> Vec<Design> {
    let mut designs = vec![
        Design {
            by_demand: !from.by_demand,
            ..from
        },
        Design {
            ask_each_cluster: !from.ask_each_cluster,
            ..from
        },
    ];
    let counts = ladder(problem.caches);
    let pairs = counts
        .windows(2)
        .filter(|pair| pair.contains(&from.clusters));
    designs.extend(pairs.flatten().map(|&clusters| Design { clusters, ..from }));
    designs.extend(LOCAL_FRACTIONS.map(|local_fraction| Design {
        local_fraction,
        ..from
    }));
    let methods = Clustering::value_variants().iter();
    designs.extend(methods.map(|&clustering| Design { clustering, ..from }));
    let hashing = strategies.iter().filter(|kind| kind.is_hash_routing());
    designs.extend(hashing.map(|&strategy| Design { strategy, ..from }));
    designs
}
