//! Independent requests with Zipf popularity.

use anyhow::{Result, ensure};
use cache_policy::strategy::Member;
use fastrand::Rng;

use super::MAX_CONTENTS;
use super::source::{BATCH, Request, Source};
use crate::random::{self, Weighted};
use crate::topology::Network;

/// The object of rank `i` is asked for in proportion to `i^-alpha`, at Poisson times.
#[derive(Clone, Debug, PartialEq)]
pub struct Zipf {
    /// Objects in the catalogue. Unless rankings differ or change, an object's key is its rank.
    pub contents: u64,
    /// The exponent of popularity.
    pub alpha: f64,
    /// The Zipf exponent of the request rates of the client routers, ranked at random.
    pub spatial_skew: f64,
    /// Groups of nearby routers, each with its own ranking of the objects.
    pub regions: usize,
    /// The share of the objects that swap ranks at each change.
    pub change: f64,
    /// Requests between changes. `None` makes one change, at the end of the warm-up.
    pub change_every: Option<u64>,
    /// Requests a second from the mean client router.
    pub rate: f64,
    /// Requests before measuring starts.
    pub warmup: u64,
    /// Requests measured.
    pub requests: u64,
}

impl Default for Zipf {
    fn default() -> Self {
        Self {
            contents: 100_000,
            alpha: 0.8,
            spatial_skew: 0.0,
            regions: 1,
            change: 0.0,
            change_every: None,
            rate: 1.0,
            warmup: 200_000,
            requests: 300_000,
        }
    }
}

/// The weights of ranks 1 to `count`.
pub(super) fn weights(count: usize, exponent: f64) -> Vec<f64> {
    (1..=count)
        .map(|rank| (rank as f64).powf(-exponent))
        .collect()
}

impl Zipf {
    /// The probability of each rank.
    pub fn probabilities(&self) -> Vec<f64> {
        let weights = weights(self.contents as usize, self.alpha);
        let total: f64 = weights.iter().sum();
        weights.into_iter().map(|weight| weight / total).collect()
    }

    /// Refuses settings that are out of range.
    pub fn check(&self) -> Result<()> {
        let contents = self.contents;
        let fits = (1..=MAX_CONTENTS).contains(&contents);
        ensure!(
            fits,
            "the contents must number from 1 to {MAX_CONTENTS}, not {contents}"
        );
        for (name, value, least, most) in [
            ("alpha", self.alpha, 0.0, 10.0),
            ("the spatial skew", self.spatial_skew, 0.0, 10.0),
            ("the share that changes", self.change, 0.0, 1.0),
            ("the rate", self.rate, 1e-6, 1e9),
        ] {
            let fits = (least..=most).contains(&value);
            ensure!(fits, "{name} must be from {least} to {most}, not {value}");
        }
        ensure!(self.regions > 0, "there must be at least one region");
        ensure!(
            self.change_every != Some(0),
            "changes must be at least one request apart"
        );
        Ok(())
    }

    pub(super) fn source(&self, network: &Network, seed: u64) -> Result<impl Source + '_> {
        self.check()?;
        let mut rng = random::rng(seed, "zipf");
        let rankings: Vec<_> = (0..self.regions.min(network.clients.len()))
            .map(|region| Ranking::new(region, self.contents, &mut rng))
            .collect();
        let regions = regions(network, rankings.len());
        let mut clients: Vec<_> = (network.clients.iter().zip(regions))
            .map(|(&router, region)| (router, rankings[region]))
            .collect();
        rng.shuffle(&mut clients);
        let changing = if self.change > 0.0 { self.contents } else { 0 };
        Ok(Stream {
            settings: self,
            ranks: Weighted::new(weights(self.contents as usize, self.alpha)),
            by_client: Weighted::new(weights(clients.len(), self.spatial_skew)),
            mean_gap: 1.0 / (self.rate * clients.len() as f64),
            clients,
            objects: (0..changing as u32).collect(),
            until_change: self.change_every.unwrap_or(self.warmup),
            time: 0.0,
            rng,
        })
    }
}

/// A shuffle of the ranks that takes no memory: `rank * factor + shift`, modulo the catalogue.
#[derive(Clone, Copy)]
struct Ranking {
    factor: u64,
    shift: u64,
}

impl Ranking {
    fn new(region: usize, contents: u64, rng: &mut Rng) -> Self {
        if region == 0 {
            return Self {
                factor: 1,
                shift: 0,
            };
        }
        let gcd = |mut a: u64, mut b: u64| {
            while b > 0 {
                (a, b) = (b, a % b);
            }
            a
        };
        let mut factor = rng.u64(1..=contents);
        while gcd(factor, contents) != 1 {
            factor += 1;
        }
        Self {
            factor,
            shift: rng.u64(..contents),
        }
    }
}

/// Each client's region: that of the nearest of `count` centres, each the farthest from those before.
fn regions(network: &Network, count: usize) -> Vec<usize> {
    let clients = &network.clients;
    let mut nearest = vec![(f64::INFINITY, 0); clients.len()];
    for region in 0..count {
        let farthest = (0..clients.len()).max_by(|&a, &b| nearest[a].0.total_cmp(&nearest[b].0));
        let delays = network.routes.delays_ms(clients[farthest.unwrap_or(0)]);
        for (&client, nearest) in clients.iter().zip(&mut nearest) {
            if delays[usize::from(client)] < nearest.0 {
                *nearest = (delays[usize::from(client)], region);
            }
        }
    }
    nearest.into_iter().map(|(_, region)| region).collect()
}

struct Stream<'a> {
    settings: &'a Zipf,
    ranks: Weighted,
    clients: Vec<(Member, Ranking)>,
    by_client: Weighted,
    /// The object at each rank; empty if popularity never changes.
    objects: Vec<u32>,
    until_change: u64,
    mean_gap: f64,
    time: f64,
    rng: Rng,
}

impl Stream<'_> {
    /// Passes the objects at a random set of ranks round that set.
    fn change_popularity(&mut self) {
        let count = (self.settings.change * self.objects.len() as f64).round() as usize;
        let mut ranks = self.rng.choose_multiple(0..self.objects.len(), count);
        self.rng.shuffle(&mut ranks);
        for pair in ranks.windows(2) {
            self.objects.swap(pair[0], pair[1]);
        }
    }
}

impl Source for Stream<'_> {
    fn fill(&mut self, batch: &mut Vec<Request>) -> Result<()> {
        for _ in 0..BATCH {
            if self.until_change == 0 {
                self.change_popularity();
                self.until_change = self.settings.change_every.unwrap_or(u64::MAX);
            }
            self.until_change -= 1;
            self.time += random::exponential(&mut self.rng) * self.mean_gap;
            let (router, ranking) = self.clients[self.by_client.draw(&mut self.rng)];
            let mut rank = self.ranks.draw(&mut self.rng) as u64;
            if self.settings.regions > 1 {
                rank = (rank * ranking.factor + ranking.shift) % self.settings.contents;
            }
            let object = self.objects.get(rank as usize);
            batch.push(Request {
                time: self.time,
                router,
                key: 1 + object.map_or(rank, |&object| object.into()),
                size: 1,
            });
        }
        Ok(())
    }
}
