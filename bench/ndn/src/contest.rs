//! Measures contenders in turn, round after round, so that all share the machine's moods.

use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use bench_kit::Rounds;
use output::{Row, table};

use crate::client::Count;
use crate::plan::Plan;
use crate::wire::Wire;

/// Short, since a shared machine's speed changes from one second to the next.
pub(crate) const TURN: Duration = Duration::from_millis(100);
const TURNS_IN_ROUND: usize = 10;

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

/// The sums over one contender's turns in a round.
#[derive(Clone, Default)]
struct Total {
    answered: u64,
    lost: u64,
    elapsed: Duration,
    spent: Duration,
    load_spent: Duration,
}

impl<L: Send> Contender<L> {
    fn take_turn(
        &mut self,
        turn: &(impl Fn(&mut L) -> Result<Count> + Sync),
        total: &mut Total,
    ) -> Result<()> {
        let load_before = self.wire.generator_time()?;
        let (before, started) = (self.wire.cpu_time()?, Instant::now());
        let count = self.wire.near.enter(|| turn(&mut self.load))?;
        total.elapsed += started.elapsed();
        total.spent += self.wire.cpu_time()?.saturating_sub(before);
        total.load_spent += self.wire.generator_time()?.saturating_sub(load_before);
        total.answered += count.answered;
        total.lost += count.lost;
        Ok(())
    }

    fn record(&mut self, total: &Total) {
        let answered = total.answered as f64;
        let percent = |spent: Duration| 100.0 * spent.div_duration_f64(total.elapsed);
        self.rates.0.push(answered / total.elapsed.as_secs_f64());
        self.costs.0.push(total.spent.as_nanos() as f64 / answered);
        self.busy.0.push(percent(total.spent));
        self.load_busy.0.push(percent(total.load_spent));
        self.lost += total.lost;
    }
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
        turn: impl Fn(&mut L) -> Result<Count> + Sync,
    ) -> Result<()> {
        for number in 0..=self.plan.rounds {
            let mut totals = vec![Total::default(); self.contenders.len()];
            for _ in 0..TURNS_IN_ROUND {
                for (one, total) in self.contenders.iter_mut().zip(&mut totals) {
                    one.take_turn(&turn, total).context(one.name)?;
                }
            }
            if number > 0 {
                let pairs = self.contenders.iter_mut().zip(totals);
                pairs.for_each(|(one, total)| one.record(&total));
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
        let rates = |name| Some(&self.contenders.iter().find(|one| one.name == name)?.rates);
        let ratios = rates(ours)?.over(rates(theirs)?);
        let value = ratios.median();
        println!("{label}: {value:.2} times ({})", ratios.spread());
        Some(crate::chart::Ratio { label, value })
    }
}
