//! The latency of 1 KiB hits under a fixed offered load, as a client's socket sees it.

use anyhow::Result;
use bench_kit::Rounds;
use output::{Row, table};

use crate::chart::Ratio;
use crate::client::Client;
use crate::contest::Contest;
use crate::hits::{
    CONTENT_BYTES, HOT_NAMES, NAMES, fill, lone_node, start_hot_router, start_responder,
};
use crate::plan::Plan;
use crate::wire::{Wire, server};

const RATE: u32 = 50_000;
const REQUESTS: u32 = RATE / 2;
const THOUSANDTHS: [(&str, u32); 3] = [("p50", 500), ("p99", 990), ("p99.9", 999)];

fn load(wire: &Wire, names: u32) -> Result<(Client, u32, [Rounds; 3])> {
    fill(wire, names, CONTENT_BYTES)?;
    let client = wire.near.enter(|| Client::new(server(), CONTENT_BYTES))?;
    Ok((client, names, Default::default()))
}

pub(crate) fn run(plan: &Plan) -> Result<Vec<Ratio>> {
    let mut contest = Contest::new(plan);
    contest.enter("responder", |wire| {
        start_responder(wire, CONTENT_BYTES)?;
        load(wire, NAMES)
    })?;
    contest.enter("node", |wire| {
        wire.start(lone_node(256 << 20), |_| ())?;
        load(wire, NAMES)
    })?;
    contest.enter("the router's kernel", |wire| {
        start_hot_router(wire)?;
        load(wire, HOT_NAMES)
    })?;
    for _ in 0..plan.rounds {
        for (client, names, figures) in contest.contenders.iter_mut().map(|one| &mut one.load) {
            let times = client.pace(*names, RATE, REQUESTS)?;
            for (rounds, (_, part)) in figures.iter_mut().zip(THOUSANDTHS) {
                rounds
                    .0
                    .push(times[(REQUESTS * part / 1000) as usize].as_micros() as f64);
            }
        }
    }
    let mut rows = Vec::new();
    for one in &contest.contenders {
        let figures = THOUSANDTHS.iter().zip(&one.load.2);
        let row = Row::default().with("contender", one.name);
        rows.push(figures.fold(row, |row, ((label, _), rounds)| {
            row.with(label, rounds.median() as u64)
        }));
    }
    println!(
        "Latency in microseconds, at {RATE} requests a second\n{}",
        table(&rows)
    );
    Ok(Vec::new())
}
