//! Tuning random walks and reinforced counters.

use anyhow::Result;
use output::Row;

use crate::cli::model::walks::{TierArgs, TimeArgs, positive};
use crate::flags::milliseconds;
use crate::model::Counter;
use crate::plan::{SearchCosts, best_search_time, square_root};

/// The best occupancy of each object in a large domain, its counter's decay, and whether to search for it
#[derive(Clone, Debug, clap::Args)]
#[command(after_help = "Example:
  hashroute plan counters --rates 0.8,0.1,0.002 --room 1 --walk-step 40 --custodian-delay 10s")]
pub(super) struct CountersArgs {
    /// Each object's requests a second at a cache
    #[arg(long, value_name = "PER_S", value_delimiter = ',', required = true, value_parser = positive)]
    rates: Vec<f64>,
    /// The mean number of objects in a cache
    #[arg(long, value_name = "OBJECTS", value_parser = positive)]
    room: f64,
    /// The limit on a search, from 0 to a step [default: none]
    #[arg(long, value_name = "MS", value_parser = milliseconds)]
    search_time: Option<f64>,
    /// Keep an object while its counter is above this
    #[arg(long, value_name = "K", default_value_t = 0)]
    counter_threshold: u16,
    #[command(flatten)]
    times: TimeArgs,
}

/// The search time of least delay for one object, in domains of any size and any number of tiers
#[derive(Clone, Debug, clap::Args)]
#[command(after_help = "Example:
  hashroute plan search-time --tiers 3 --domain-size 10 --occupancy 0.05 --rate 100 --custodian-rate 90")]
pub(super) struct SearchTimeArgs {
    #[command(flatten)]
    tiers: TierArgs,
}

impl CountersArgs {
    pub(super) fn rows(&self) -> Result<Vec<Row>> {
        let costs = SearchCosts {
            step: self.times.walk_step,
            custodian: self.times.custodian_delay,
        };
        anyhow::ensure!(
            self.search_time.is_none_or(|time| time <= costs.step),
            "the optimum is known only for a --search-time up to --walk-step, or for none"
        );
        let occupancies = match self.search_time {
            Some(time) => costs.short_search(&self.rates, self.room, time),
            None => square_root(&self.rates, self.room),
        };
        let row = |(occupancy, &rate): (f64, &f64)| {
            let best = costs.bang_bang(occupancy);
            let time = self.search_time.map_or(best, |limit| best.min(limit));
            Row::default()
                .with("requests_per_s", rate)
                .with("occupancy", occupancy)
                .with(
                    "counter_decay",
                    Counter::for_occupancy(rate, occupancy, self.counter_threshold).decay,
                )
                .with("search", time > 0.0)
                .with("mean_delay_ms", costs.delay(occupancy, time))
        };
        Ok(occupancies.into_iter().zip(&self.rates).map(row).collect())
    }
}

impl SearchTimeArgs {
    pub(super) fn rows(&self) -> Result<Vec<Row>> {
        let tiers = &self.tiers;
        tiers.rows(&[best_search_time(tiers.longest_useful_ms(), |time| {
            tiers.delay_ms(time)
        })])
    }
}
