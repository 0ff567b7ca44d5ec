//! The daily video workload of the MC³ paper.

use anyhow::{Result, ensure};
use cache_policy::strategy::Member;
use fastrand::Rng;

use super::source::{BATCH, Request, Source};
use super::zipf;
use crate::random::{self, Weighted};
use crate::topology::Network;

/// The shares of a day's requests in its night, morning, afternoon and evening.
const QUARTERS: [f64; 4] = [0.1, 0.2, 0.3, 0.4];

/// Videos are released each day with a Zipf share of all requests, and draw fewer every day after:
/// 30 to 50% fewer for shows, and 5 to 20% for films, which are one in five.
#[derive(Clone, Debug, PartialEq)]
pub struct Video {
    /// The days run, those of the warm-up included.
    pub days: u32,
    /// Days before measuring starts.
    pub warmup_days: u32,
    /// Videos released each day.
    pub daily_releases: u32,
    /// Requests each day, from all clients together.
    pub daily_requests: u32,
    /// The exponent of popularity over the videos' whole lives.
    pub alpha: f64,
}

impl Default for Video {
    fn default() -> Self {
        Self {
            days: 21,
            warmup_days: 7,
            daily_releases: 300,
            daily_requests: 80_000,
            alpha: 0.7,
        }
    }
}

impl Video {
    /// Seconds in a day.
    pub const DAY: f64 = 86_400.0;

    pub(super) fn contents(&self) -> u64 {
        u64::from(self.days) * u64::from(self.daily_releases)
    }

    pub(super) fn warmup(&self) -> u64 {
        u64::from(self.warmup_days) * u64::from(self.daily_requests)
    }

    pub(super) fn measured(&self) -> u64 {
        u64::from(self.days.saturating_sub(self.warmup_days)) * u64::from(self.daily_requests)
    }

    pub(super) fn source(&self, network: &Network, seed: u64) -> Result<impl Source + '_> {
        let (days, first) = (self.days, self.warmup_days + 1);
        ensure!(
            (first..=1000).contains(&days),
            "the days must number from {first} to 1000, not {days}"
        );
        ensure!(
            (1..=1_000_000).contains(&self.contents()),
            "there must be from 1 to 1000000 videos"
        );
        ensure!(
            (1..=10_000_000).contains(&self.daily_requests),
            "a day must have from 1 to 10000000 requests"
        );
        ensure!(
            (0.0..=10.0).contains(&self.alpha),
            "alpha must be from 0 to 10, not {}",
            self.alpha
        );
        let mut rng = random::rng(seed, "video");
        let mut weights = zipf::weights(self.contents() as usize, self.alpha);
        rng.shuffle(&mut weights);
        let release = |lifetime_share: f64| {
            let is_film = rng.u8(..5) == 0;
            let (least, range) = if is_film { (0.05, 0.15) } else { (0.3, 0.2) };
            let decay = least + range * rng.f64();
            (lifetime_share * decay, decay)
        };
        Ok(Stream {
            settings: self,
            videos: weights.into_iter().map(release).collect(),
            clients: network.clients.clone(),
            day: 0,
            today: Weighted::new(vec![1.0]),
            times: Vec::new(),
            rng,
        })
    }
}

struct Stream<'a> {
    settings: &'a Video,
    /// In order of release: each video's weight on its next day, and the share of it lost each day.
    videos: Vec<(f64, f64)>,
    clients: Vec<Member>,
    /// Days begun.
    day: u32,
    today: Weighted,
    /// The times of the rest of today's requests, latest first.
    times: Vec<f64>,
    rng: Rng,
}

impl Stream<'_> {
    fn begin_day(&mut self) {
        let midnight = f64::from(self.day) * Video::DAY;
        self.day += 1;
        let released = self
            .videos
            .iter_mut()
            .take((self.day * self.settings.daily_releases) as usize);
        let fade =
            |(weight, decay): &mut (f64, f64)| std::mem::replace(weight, *weight * (1.0 - *decay));
        self.today = Weighted::new(released.map(fade).collect());
        let quarters = Weighted::new(QUARTERS.to_vec());
        for _ in 0..self.settings.daily_requests {
            let quarter = quarters.draw(&mut self.rng) as f64 + self.rng.f64();
            self.times.push(midnight + quarter / 4.0 * Video::DAY);
        }
        self.times.sort_unstable_by(|a, b| b.total_cmp(a));
    }
}

impl Source for Stream<'_> {
    fn fill(&mut self, batch: &mut Vec<Request>) -> Result<()> {
        if self.times.is_empty() {
            self.begin_day();
        }
        let rest = self.times.len().saturating_sub(BATCH);
        batch.extend(self.times.drain(rest..).rev().map(|time| Request {
            time,
            router: self.clients[self.rng.usize(..self.clients.len())],
            key: 1 + self.today.draw(&mut self.rng) as u64,
            size: 1,
        }));
        Ok(())
    }
}
