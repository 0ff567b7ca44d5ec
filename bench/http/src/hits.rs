//! Hits on one core: their rate, their cost and their latency.

use std::path::Path;
use std::time::Duration;

use anyhow::{Result, ensure};
use bench_kit::Rounds;

use crate::content::{Kind, Object};
use crate::load::{Load, Run};
use crate::origin::Origin;
use crate::servers::Server;

const BASELINE: &str = "the baseline";

/// A number of objects, and the length of each.
type Objects = (usize, usize);
pub(crate) const SMALL: Objects = (1000, 1 << 10);
pub(crate) const LARGE: Objects = (64, 1 << 20);
/// Requests a second, which every peer keeps up with.
const FIXED_RATE: u32 = 10_000;
pub(crate) const FOREVER: Duration = Duration::from_mins(2);

pub(crate) struct Bench {
    pub(crate) origin: Origin,
    /// Among peers, ours is first and the bare responder last.
    pub(crate) servers: Vec<(&'static str, Server)>,
    pub(crate) rounds: u16,
    pub(crate) turn: Duration,
}

/// One server's turn.
struct Turn {
    run: Run,
    cpu: Duration,
    heap_bytes: u64,
}

impl Turn {
    fn rate(&self) -> f64 {
        self.run.replies as f64 / self.run.elapsed.as_secs_f64()
    }

    /// In microseconds.
    fn cpu_each(&self) -> f64 {
        self.cpu.as_secs_f64() * 1e6 / self.run.replies as f64
    }

    fn percent(&self, time: Duration) -> f64 {
        100.0 * time.div_duration_f64(self.run.elapsed)
    }
}

fn median(turns: &[Turn], of: impl Fn(&Turn) -> f64) -> f64 {
    Rounds(turns.iter().map(of).collect()).median()
}

fn rates(turns: &[Turn]) -> Rounds {
    Rounds(turns.iter().map(Turn::rate).collect())
}

pub(crate) fn each((count, len): Objects, kind: Kind) -> impl Iterator<Item = Object> + Clone {
    (0..count).map(move |number| Object { kind, len, number })
}

impl Bench {
    pub(crate) fn start(rounds: u16, turn: Duration, baseline: Option<&Path>) -> Result<Self> {
        let origin = Origin::start()?;
        let nginx = |tuning: &str| {
            let upstream = format!("server {};", origin.address);
            let open_files = "open_file_cache max=4096 inactive=1h; open_file_cache_valid 1h;";
            Server::nginx(
                &upstream,
                Some("keys_zone=zone:8m"),
                &[open_files, tuning].concat(),
            )
        };
        let mut servers = vec![
            (
                "hashroute",
                Server::hashroute(&bench_kit::hashroute()?, origin.address)?,
            ),
            ("nginx", nginx("output_buffers 2 128k;")?),
            ("nginx, sendfile", nginx("sendfile on; tcp_nopush on;")?),
            ("Varnish", Server::varnish(origin.address)?),
            ("bare responder", Server::bare()?),
        ];
        if let Some(binary) = baseline {
            servers.insert(1, (BASELINE, Server::hashroute(binary, origin.address)?));
        }
        Ok(Self {
            origin,
            servers,
            rounds,
            turn,
        })
    }

    /// Has every server store the objects.
    pub(crate) fn fill(&self, objects: Objects, kind: Kind) -> Result<()> {
        for (_, server) in self.servers.iter().chain(&self.servers) {
            Load::connect(&[server.address], 4)?.run(each(objects, kind), FOREVER, None)?;
        }
        Ok(())
    }

    /// Each server's name and turns, which are taken in a rotating order.
    fn turns(
        &self,
        objects: Objects,
        kind: Kind,
        connections: usize,
        gap: Option<Duration>,
    ) -> Result<Vec<(&str, Vec<Turn>)>> {
        let all = || each(objects, kind);
        self.fill(objects, kind)?;
        let fetches = self.origin.requests();
        let mut turns: Vec<_> = self
            .servers
            .iter()
            .map(|server| (server.0, Vec::new()))
            .collect();
        for round in 0..usize::from(self.rounds) {
            for index in (0..self.servers.len()).map(|index| (index + round) % self.servers.len()) {
                let server = &self.servers[index].1;
                let mut load = Load::connect(&[server.address], connections)?;
                load.run(all().cycle().take(2 * connections), FOREVER, None)?;
                let before = server.cpu_time();
                let mut run = load.run(all().cycle(), self.turn, gap)?;
                let (cpu, heap_bytes) = (
                    server.cpu_time().saturating_sub(before),
                    server.heap_bytes(),
                );
                run.latencies.sort_unstable();
                turns[index].1.push(Turn {
                    run,
                    cpu,
                    heap_bytes,
                });
            }
        }
        ensure!(
            self.origin.requests() == fetches,
            "not every request was a hit"
        );
        Ok(turns)
    }

    pub(crate) fn rates(&self, objects: Objects, connections: usize) -> Result<()> {
        let all = self.turns(objects, Kind::Bare, connections, None)?;
        println!(
            "\n{} KiB hits on {} URLs over {connections} connections",
            objects.1 >> 10,
            objects.0
        );
        println!(
            "                  a second spread  CPU µs each  server busy  load busy  heap MiB"
        );
        for (name, turns) in &all {
            let rates = rates(turns);
            println!(
                "{name:16} {:9.0} {:>6} {:12.1} {:11.0}% {:9.0}% {:9.1}",
                rates.median(),
                rates.spread(),
                median(turns, Turn::cpu_each),
                median(turns, |turn| turn.percent(turn.cpu)),
                median(turns, |turn| 100.0 - turn.percent(turn.run.idle)),
                median(turns, |turn| turn.heap_bytes as f64 / f64::from(1 << 20)),
            );
        }
        let others = all[1..all.len() - 1].iter();
        let (baseline, peers): (Vec<_>, Vec<_>) = others.partition(|other| other.0 == BASELINE);
        let best = peers
            .into_iter()
            .max_by_key(|peer| median(&peer.1, Turn::rate) as u64);
        for (name, turns) in best.into_iter().chain(baseline) {
            let ratios = rates(&all[0].1).over(&rates(turns));
            println!(
                "hashroute's rate is {:.2} times that of {name} ({})",
                ratios.median(),
                ratios.spread()
            );
        }
        Ok(())
    }

    /// Small hits at each server, over those at the first in the same round.
    pub(crate) fn ratios(&self, kind: Kind) -> Result<()> {
        let all = self.turns(SMALL, kind, 64, None)?;
        let costs = |turns: &[Turn]| Rounds(turns.iter().map(Turn::cpu_each).collect());
        println!("                   a second  ratio spread  CPU µs each  ratio spread  load busy");
        for (name, turns) in &all {
            let rate = rates(turns).over(&rates(&all[0].1));
            let cost = costs(turns).over(&costs(&all[0].1));
            println!(
                "{name:17} {:9.0} {:6.2} {:>6} {:12.1} {:6.2} {:>6} {:9.0}%",
                median(turns, Turn::rate),
                rate.median(),
                rate.spread(),
                median(turns, Turn::cpu_each),
                cost.median(),
                cost.spread(),
                median(turns, |turn| 100.0 - turn.percent(turn.run.idle)),
            );
        }
        Ok(())
    }

    pub(crate) fn latency(&self) -> Result<()> {
        let all = self.turns(
            SMALL,
            Kind::Bare,
            64,
            Some(Duration::from_secs(1) / FIXED_RATE),
        )?;
        println!("\nµs from when a 1 KiB hit is due to its last byte, at {FIXED_RATE} a second");
        println!("                       p50       p99     p99.9");
        for (name, turns) in &all {
            let [middle, high, highest] = [500, 990, 999].map(|rank| {
                median(turns, |turn| {
                    let all = &turn.run.latencies;
                    all[all.len() * rank / 1000].as_secs_f64() * 1e6
                })
            });
            println!("{name:16} {middle:9.0} {high:9.0} {highest:9.0}");
        }
        Ok(())
    }
}
