//! Measures contenders in turn, round after round, so that all share the machine's moods.

use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use bench_kit::Rounds;
use planner::cli::output::{Row, table};

use crate::client::Count;
use crate::wire::Wire;

pub(crate) const ROUND: Duration = Duration::from_millis(500);

pub(crate) struct Plan {
    pub(crate) rounds: usize,
    pub(crate) only: String,
    pub(crate) load_core: usize,
    pub(crate) measured_core: usize,
}

/// One server on its wire, and the load for it.
pub(crate) struct Contender<L> {
    pub(crate) name: &'static str,
    pub(crate) wire: Wire,
    pub(crate) load: L,
    rates: Rounds,
    costs: Rounds,
    busy: Rounds,
    load_busy: Rounds,
    lost: u64,
}

pub(crate) struct Contest<'a, L> {
    plan: &'a Plan,
    pub(crate) contenders: Vec<Contender<L>>,
}

impl<'a, L: Send> Contest<'a, L> {
    pub(crate) fn new(plan: &'a Plan) -> Self {
        Self {
            plan,
            contenders: Vec::new(),
        }
    }

    /// Adds what `set_up` starts on a new wire, unless it was not asked for.
    pub(crate) fn enter(
        &mut self,
        name: &'static str,
        set_up: impl FnOnce(&mut Wire) -> Result<L>,
    ) -> Result<()> {
        if name.contains(&self.plan.only) {
            let mut wire = Wire::new(self.plan)?;
            let load = set_up(&mut wire).context(name)?;
            wire.receive_on_measured_core()?;
            let (rates, costs, busy, load_busy, lost) = Default::default();
            self.contenders.push(Contender {
                name,
                wire,
                load,
                rates,
                costs,
                busy,
                load_busy,
                lost,
            });
        }
        Ok(())
    }

    /// Runs a round to warm up and then the rest, and prints the figures.
    pub(crate) fn run(
        &mut self,
        title: &str,
        round: impl Fn(&mut L) -> Result<Count> + Sync,
    ) -> Result<()> {
        for number in 0..=self.plan.rounds {
            for one in &mut self.contenders {
                let load_before = one.wire.generator_time()?;
                let (before, started) = (one.wire.cpu_time()?, Instant::now());
                let count = one
                    .wire
                    .near
                    .enter(|| round(&mut one.load))
                    .context(one.name)?;
                let seconds = started.elapsed().as_secs_f64();
                let spent = one.wire.cpu_time()?.saturating_sub(before).as_secs_f64();
                if number > 0 {
                    one.rates.0.push(count.answered as f64 / seconds);
                    one.costs.0.push(1e9 * spent / count.answered as f64);
                    one.busy.0.push(100.0 * spent / seconds);
                    let load_spent = one.wire.generator_time()?.saturating_sub(load_before);
                    one.load_busy
                        .0
                        .push(100.0 * load_spent.as_secs_f64() / seconds);
                    one.lost += count.lost;
                }
            }
        }
        let row = |one: &Contender<L>| {
            let heap = one
                .wire
                .process()
                .and_then(|process| bench_kit::anonymous_bytes(process).ok());
            Row::default()
                .with("contender", one.name)
                .with("a second", one.rates.median() as u64)
                .with("spread", one.rates.spread())
                .with("CPU ns each", one.costs.median() as u64)
                .with("core busy %", one.busy.median().round() as u64)
                .with("load's core %", one.load_busy.median().round() as u64)
                .with("lost", one.lost)
                .with("heap MiB", heap.map(|bytes| bytes >> 20))
        };
        println!(
            "{title}\n{}",
            table(&self.contenders.iter().map(row).collect::<Vec<_>>())
        );
        Ok(())
    }

    /// Prints one contender's rate over another's, if both ran, and gives it for the chart.
    pub(crate) fn ratio(
        &self,
        label: &'static str,
        ours: &str,
        theirs: &str,
    ) -> Option<crate::chart::Ratio> {
        let rate = |name| {
            Some(
                self.contenders
                    .iter()
                    .find(|one| one.name == name)?
                    .rates
                    .median(),
            )
        };
        let value = rate(ours)? / rate(theirs)?;
        println!("{label}: {value:.2} times");
        Some(crate::chart::Ratio { label, value })
    }
}
