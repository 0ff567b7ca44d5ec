//! Showing what the search found: what each design gains, and the hits that it gives up.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use anyhow::{Context, Result};
use cache_policy::strategy::StrategyKind as Kind;
use output::Row;

use crate::cli::sim::figures;
use crate::plan::design::{Design, Problem};
use crate::plan::search::{Aim, Evaluation, Goal};
use crate::report::{self, Run};

/// The figures that go into the cluster file.
const PREDICTED: [&str; 6] = [
    "hit_ratio",
    "byte_hit_ratio",
    "mean_latency_ms",
    "p95_latency_ms",
    "link_load_cv",
    "total_cost",
];

pub(super) struct TradeOff<'a> {
    /// By falling hit ratio. A design's number is its place here, from 1.
    designs: Vec<&'a Evaluation>,
    /// The network with no cache.
    baseline: &'a Evaluation,
    chosen: &'a Evaluation,
    goal: Goal,
}

impl<'a> TradeOff<'a> {
    pub(super) fn new(
        evaluations: &'a [Evaluation],
        aim: Aim,
        pick: Option<usize>,
    ) -> Result<Self> {
        let (baselines, mut designs): (Vec<_>, Vec<_>) = evaluations
            .iter()
            .partition(|evaluation| evaluation.design.strategy == Kind::None);
        let best = aim.best(designs.iter().copied());
        designs.sort_by_key(|Evaluation { outcome, .. }| {
            (
                Reverse(outcome.hit_ratio.to_bits()),
                traded(aim.goal).of(outcome).to_bits(),
            )
        });
        let chosen = pick.map_or(best, |number| designs.get(number.checked_sub(1)?).copied());
        Ok(Self {
            chosen: chosen
                .with_context(|| format!("--pick must be from 1 to {}", designs.len()))?,
            baseline: baselines
                .first()
                .context("the network was not tried without caches")?,
            designs,
            goal: aim.goal,
        })
    }

    pub(super) fn chosen(&self) -> &Evaluation {
        self.chosen
    }

    pub(super) fn predicted(&self) -> BTreeMap<String, f64> {
        let all = all_figures(self.chosen);
        let rounded = |name: &str| {
            Some((
                name.to_owned(),
                (all.get(name)?.as_f64()? * 1e4).round() / 1e4,
            ))
        };
        PREDICTED.into_iter().filter_map(rounded).collect()
    }

    /// The chosen design beside no cache, in words.
    pub(super) fn gain(&self) -> String {
        let change = |goal: Goal| {
            let [with, without] =
                [self.chosen, self.baseline].map(|evaluation| goal.of(&evaluation.outcome));
            format!(
                "{:+.0}%",
                if without > 0.0 {
                    100.0 * (with / without - 1.0)
                } else {
                    0.0
                }
            )
        };
        let [latency, origin, cost] = [Goal::Latency, Goal::Origin, Goal::Cost].map(change);
        format!("Beside no cache: latency {latency}, origin traffic {origin}, cost {cost}.")
    }

    /// Every design, then the baseline.
    fn numbered(&self) -> impl Iterator<Item = (Option<usize>, &'a Evaluation)> {
        let designs = self
            .designs
            .iter()
            .zip(1..)
            .map(|(&evaluation, number)| (Some(number), evaluation));
        designs.chain([(None, self.baseline)])
    }

    fn is_chosen(&self, evaluation: &Evaluation) -> bool {
        evaluation.design == self.chosen.design
    }

    /// Whether it beats all that have more hits, at what hits are traded for.
    fn is_on_frontier(&self, evaluation: &Evaluation) -> bool {
        let traded = traded(self.goal);
        let mut earlier = self
            .designs
            .iter()
            .take_while(|other| other.design != evaluation.design);
        earlier.all(|other| traded.of(&other.outcome) > traded.of(&evaluation.outcome))
    }

    /// The frontier, the chosen design, and the best of each other strategy.
    fn shown(&self) -> impl Iterator<Item = (Option<usize>, &'a Evaluation)> {
        let is_notable =
            |evaluation: &Evaluation| self.is_chosen(evaluation) || self.is_on_frontier(evaluation);
        self.numbered().filter(move |(_, evaluation)| {
            let kin = || {
                self.designs
                    .iter()
                    .copied()
                    .filter(|other| other.design.strategy == evaluation.design.strategy)
            };
            let best = Aim {
                goal: self.goal,
                hit_loss: 1.0,
            }
            .best(kin());
            is_notable(evaluation)
                || !kin().any(is_notable)
                    && best.is_none_or(|best| best.design == evaluation.design)
        })
    }

    pub(super) fn rows(&self) -> Vec<Row> {
        let row = |(number, evaluation): (Option<usize>, &Evaluation)| {
            let design = evaluation.design;
            let mut row = Row::default()
                .with("design", number)
                .with("chosen", self.is_chosen(evaluation))
                .with("on_frontier", self.is_on_frontier(evaluation))
                .with("strategy", design.strategy.name())
                .with(
                    "cache_count",
                    evaluation
                        .capacities
                        .iter()
                        .filter(|&&size| size > 0)
                        .count(),
                )
                .with("total_capacity", evaluation.capacities.iter().sum::<u64>())
                .with("clusters", design.clusters)
                .with(
                    "clustering",
                    (design.clusters > 1).then(|| design.clustering.name()),
                )
                .with("ask_each_cluster", design.ask_each_cluster)
                .with("local_fraction", design.local_fraction)
                .with("by_demand", design.by_demand)
                .with("search_time_ms", design.search_time_ms);
            row.0.extend(all_figures(evaluation).0);
            row
        };
        self.numbered().map(row).collect()
    }

    pub(super) fn summary(&self, problem: &Problem) -> Vec<Row> {
        let row = |(number, evaluation): (Option<usize>, &Evaluation)| {
            let mut row = Row::default()
                .with("", if self.is_chosen(evaluation) { "*" } else { "" })
                .with("#", number)
                .with("design", describe(evaluation.design));
            let figures =
                figures::summary(&all_figures(evaluation), problem.workload.is_sized(), false);
            row.0.extend(
                figures
                    .0
                    .into_iter()
                    .filter(|(title, _)| !title.starts_with("link")),
            );
            row
        };
        self.shown().map(row).collect()
    }

    /// The report, with the chosen design first so that its map is drawn.
    pub(super) fn page(&self, problem: &Problem, topology: &str) -> String {
        let mut shown: Vec<_> = self.shown().collect();
        shown.sort_by_key(|(_, evaluation)| !self.is_chosen(evaluation));
        let run = |(number, evaluation): (Option<usize>, &Evaluation)| Run {
            settings: Row::default()
                .with("strategy", evaluation.design.strategy.name())
                .with("#", number.map(|number| number.to_string())),
            facts: Row::default()
                .with("topology", topology)
                .with("chosen", describe(self.chosen.design))
                .with("cache_count", problem.caches)
                .with("warmup", problem.workload.warmup())
                .with("requests", evaluation.outcome.requests),
            figures: all_figures(evaluation),
            capacities: evaluation.capacities.clone(),
            clusters: evaluation.clusters.clone(),
            link_bytes: evaluation.outcome.link_bytes.clone(),
        };
        let mut runs: Vec<_> = shown.into_iter().map(run).collect();
        for run in &mut runs {
            run.settings.0.retain(|(_, value)| !value.is_null());
        }
        report::page(
            &problem.network,
            &runs,
            &["strategy", "#"].map(str::to_owned),
            &self.summary(problem),
        )
    }
}

/// What hits are given up for. Origin traffic falls as they rise, so it is set against latency.
fn traded(goal: Goal) -> Goal {
    if goal == Goal::Cost {
        goal
    } else {
        Goal::Latency
    }
}

fn all_figures(evaluation: &Evaluation) -> Row {
    figures::all(std::slice::from_ref(&evaluation.outcome))
}

/// The strategy, and the knobs that are turned.
pub(super) fn describe(design: Design) -> String {
    let Design {
        strategy, clusters, ..
    } = design;
    let parts = [
        (true, strategy.to_string()),
        (
            clusters > 1,
            format!("{clusters} {} clusters", design.clustering.name()),
        ),
        (design.ask_each_cluster, "ask each".to_owned()),
        (
            design.local_fraction > 0.0,
            format!("{:.0}% local", 100.0 * design.local_fraction),
        ),
        (
            design.by_demand,
            if strategy == Kind::Big {
                "allotted"
            } else {
                "bin-packed"
            }
            .to_owned(),
        ),
        (
            strategy == Kind::RandomWalk,
            format!("{} ms search", design.search_time_ms),
        ),
    ];
    let parts: Vec<_> = parts
        .into_iter()
        .filter_map(|(applies, text)| applies.then_some(text))
        .collect();
    parts.join(", ")
}
