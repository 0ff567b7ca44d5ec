//! Random walks and reinforced counters, for one object.

use anyhow::{Result, ensure};
use cache_policy::strategy::Params;
use clap::value_parser;
use output::Row;

use crate::flags::{amount, milliseconds, share};
use crate::model::{Counter, Domain, Journey, Search};
use crate::topology::Network;

/// Search failure, delay and custodian load for random walks through tiers
#[derive(Clone, Debug, clap::Args)]
#[command(after_help = "Example:
  hashroute model search --tiers 3 --domain-size 10 --occupancy 0.1 --search-time 0,5,20")]
pub(super) struct SearchArgs {
    /// The time to search each domain
    #[arg(long, value_name = "MS", value_delimiter = ',', required = true, value_parser = milliseconds)]
    search_time: Vec<f64>,
    #[command(flatten)]
    tiers: TierArgs,
}

/// How much of the time a reinforced counter keeps an object, and how often it is written
#[derive(Clone, Debug, clap::Args)]
#[command(after_help = "Example:
  hashroute model counter --rate 0.1,0.5 --counter-decay 1 --counter-threshold 0,2")]
pub(super) struct CounterArgs {
    /// Requests a second for the object at the cache
    #[arg(long, value_name = "PER_S", value_delimiter = ',', required = true, value_parser = amount)]
    rate: Vec<f64>,
    /// Decrements of the counter, per second
    #[arg(long, value_name = "PER_S", default_value_t = Params::default().counter_decay, value_parser = positive)]
    counter_decay: f64,
    /// Keep the object while its counter is above this
    #[arg(long, value_name = "K", value_delimiter = ',', default_value = "0")]
    counter_threshold: Vec<u16>,
}

/// Tiers of equal domains, and the custodian above them.
#[derive(Clone, Debug, clap::Args)]
pub(in crate::cli) struct TierArgs {
    /// Tiers, each one domain
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = value_parser!(u32).range(1..=32))]
    tiers: u32,
    /// Caches in each domain
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..=5000))]
    domain_size: u32,
    /// The chance that a cache has the object
    #[arg(long, value_name = "SHARE", value_parser = share, required_unless_present = "counter_decay")]
    occupancy: Option<f64>,
    /// Or decrements of each counter a second, which with the load on each tier decide its occupancy
    #[arg(long, value_name = "PER_S", value_parser = positive, conflicts_with = "occupancy")]
    counter_decay: Option<f64>,
    /// Keep the object while its counter is above this
    #[arg(
        long,
        value_name = "K",
        default_value_t = 0,
        conflicts_with = "occupancy"
    )]
    counter_threshold: u16,
    /// Requests a second for the object, from all clients together
    #[arg(long, value_name = "PER_S", default_value_t = 1.0, value_parser = amount)]
    rate: f64,
    /// Never visit a cache twice
    #[arg(long)]
    stateful: bool,
    #[command(flatten)]
    pub(in crate::cli) times: TimeArgs,
    /// Requests a second that the custodian can serve; its queue adds to its delay [default: no limit]
    #[arg(long, value_name = "PER_S", value_parser = positive)]
    custodian_rate: Option<f64>,
}

/// What a step and a miss take.
#[derive(Clone, Debug, clap::Args)]
pub(in crate::cli) struct TimeArgs {
    /// The mean time of a step of the walk
    #[arg(long, value_name = "MS", default_value_t = 1.0, value_parser = positive_milliseconds)]
    pub(in crate::cli) walk_step: f64,
    /// The time that the custodian takes to answer
    #[arg(long, value_name = "MS", default_value_t = 2.0 * Network::ORIGIN_DELAY_MS, value_parser = milliseconds)]
    pub(in crate::cli) custodian_delay: f64,
}

pub(in crate::cli) fn positive(text: &str) -> Result<f64, String> {
    amount(text).and_then(above_zero)
}

fn positive_milliseconds(text: &str) -> Result<f64, String> {
    milliseconds(text).and_then(above_zero)
}

fn above_zero(number: f64) -> Result<f64, String> {
    (number >= 1e-9)
        .then_some(number)
        .ok_or_else(|| "expected a number above 0".to_owned())
}

impl TierArgs {
    fn journey(&self, time: f64) -> Journey {
        let search = Search {
            caches: self.domain_size,
            step: self.times.walk_step,
            stateful: self.stateful,
        };
        (0..self.tiers).fold(Journey::new(self.rate), |journey, _| {
            let counted = |decay| {
                let counter = Counter {
                    decay,
                    threshold: self.counter_threshold,
                };
                counter.occupancy(journey.load() / f64::from(self.domain_size))
            };
            let occupancy = self
                .occupancy
                .or(self.counter_decay.map(counted))
                .unwrap_or(0.0);
            journey.through(Domain {
                search,
                time,
                occupancy,
            })
        })
    }

    /// The whole mean delay, which is infinite if the custodian is overloaded.
    pub(in crate::cli) fn delay_ms(&self, search_ms: f64) -> f64 {
        let journey = self.journey(search_ms);
        let queue_ms = |rate: f64| 1e3 / (rate - journey.load()).max(0.0);
        journey.delay(self.times.custodian_delay + self.custodian_rate.map_or(0.0, queue_ms))
    }

    /// A search this long has seen all but a millionth of what it can.
    pub(in crate::cli) fn longest_useful_ms(&self) -> f64 {
        14.0 * f64::from(self.domain_size) * self.times.walk_step
    }

    pub(in crate::cli) fn rows(&self, search_times_ms: &[f64]) -> Result<Vec<Row>> {
        let copes = search_times_ms
            .iter()
            .any(|&time| self.delay_ms(time).is_finite());
        ensure!(
            copes,
            "more requests reach the custodian than --custodian-rate lets it serve"
        );
        let row = |&time: &f64| {
            let journey = self.journey(time);
            Row::default()
                .with("search_time_ms", time)
                .with("failure", journey.failure)
                .with("mean_search_ms", journey.search_delay)
                .with("custodian_requests_per_s", journey.load())
                .with("mean_delay_ms", self.delay_ms(time))
        };
        Ok(search_times_ms.iter().map(row).collect())
    }
}

impl SearchArgs {
    pub(super) fn rows(&self) -> Result<Vec<Row>> {
        self.tiers.rows(&self.search_time)
    }
}

impl CounterArgs {
    pub(super) fn rows(&self) -> Vec<Row> {
        let row = |threshold: u16, rate: f64| {
            let counter = Counter {
                decay: self.counter_decay,
                threshold,
            };
            Row::default()
                .with("counter_threshold", threshold)
                .with("requests_per_s", rate)
                .with("occupancy", counter.occupancy(rate))
                .with("misses_per_s", rate * (1.0 - counter.occupancy(rate)))
                .with("insertions_per_s", counter.insertion_rate(rate))
        };
        let rows = |&threshold: &u16| self.rate.iter().map(move |&rate| row(threshold, rate));
        self.counter_threshold.iter().flat_map(rows).collect()
    }
}
