//! Requests drawn from a table of how often each client asked for each object.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use cache_policy::strategy::Member;
use fastrand::Rng;
use rustc_hash::FxHashMap;

use super::source::{BATCH, Request, Source};
use super::trace::{Clients, Labels, TraceReader};
use super::zipf::Zipf;
use crate::random::{self, Weighted};
use crate::topology::Network;

const MAX_ROWS: usize = 5_000_000;

/// A CSV file with a `count` column. Its rows have no order, so requests are drawn independently.
#[derive(Clone, Debug)]
pub struct Table {
    /// Requests before measuring starts.
    pub warmup: u64,
    /// Requests measured.
    pub requests: u64,
    /// Requests a second from the mean client router.
    pub rate: f64,
    rows: Arc<Rows>,
}

#[derive(Debug)]
struct Rows {
    path: PathBuf,
    /// Key, size and the hash of the client.
    entries: Vec<(u64, u64, Option<u64>)>,
    by_count: Weighted,
    labels: Labels,
    catalogue_size: u64,
    is_sized: bool,
}

impl Table {
    /// Reads the whole file.
    pub fn open(path: &Path) -> Result<Self> {
        let rows =
            Self::read(path).with_context(|| format!("cannot use the trace {}", path.display()))?;
        let Zipf {
            warmup,
            requests,
            rate,
            ..
        } = Zipf::default();
        Ok(Self {
            warmup,
            requests,
            rate,
            rows: Arc::new(rows),
        })
    }

    fn read(path: &Path) -> Result<Rows> {
        let mut reader = TraceReader::open(path)?;
        let (mut entries, mut counts) = (Vec::new(), Vec::new());
        let (mut sizes, mut labels) = (FxHashMap::default(), Labels::default());
        while let Some(record) = reader.next_record()? {
            ensure!(
                entries.len() < MAX_ROWS,
                "it has over {MAX_ROWS} rows of counts"
            );
            let is_named = |name: &&str| record.name.eq_ignore_ascii_case(name);
            ensure!(
                !["total", "totals", "grand total", "sum"]
                    .iter()
                    .any(is_named),
                "the row {:?} looks like a sum of the others; remove it",
                record.name
            );
            labels.note(record.client);
            let key = record.key();
            entries.push((key, 0, record.client.map(Clients::hash)));
            counts.push(record.count);
            let size: &mut Option<u64> = sizes.entry(key).or_default();
            *size = record.size.or(*size);
        }
        // An object of unknown size is given the median of the others.
        let mut known: Vec<_> = sizes.values().flatten().copied().collect();
        known.sort_unstable();
        let usual = known.get(known.len() / 2).copied().unwrap_or(1);
        for (key, size, _) in &mut entries {
            *size = sizes[key].unwrap_or(usual);
        }
        ensure!(
            counts.iter().any(|&count| count > 0.0),
            "it holds no request"
        );
        Ok(Rows {
            path: path.to_owned(),
            entries,
            by_count: Weighted::new(counts),
            labels,
            catalogue_size: sizes.values().map(|size| size.unwrap_or(usual)).sum(),
            is_sized: !known.is_empty(),
        })
    }

    pub(super) fn path(&self) -> &Path {
        &self.rows.path
    }

    pub(super) fn labels(&self) -> &Labels {
        &self.rows.labels
    }

    pub(super) fn keys(&self) -> impl Iterator<Item = u64> {
        self.rows.entries.iter().map(|&(key, ..)| key)
    }

    pub(super) fn catalogue_size(&self) -> u64 {
        self.rows.catalogue_size
    }

    pub(super) fn is_sized(&self) -> bool {
        self.rows.is_sized
    }

    pub(super) fn source(&self, network: &Network, seed: u64) -> impl Source + '_ {
        Stream {
            rows: &self.rows,
            clients: Clients::new(network, seed),
            mean_gap: 1.0 / (self.rate * network.clients.len() as f64),
            time: 0.0,
            rng: random::rng(seed, "table"),
        }
    }
}

struct Stream<'a> {
    rows: &'a Rows,
    clients: Clients,
    mean_gap: f64,
    time: f64,
    rng: Rng,
}

impl Source for Stream<'_> {
    fn fill(&mut self, batch: &mut Vec<Request>) -> Result<()> {
        for _ in 0..BATCH {
            let (key, size, client) = self.rows.entries[self.rows.by_count.draw(&mut self.rng)];
            self.time += random::exponential(&mut self.rng) * self.mean_gap;
            let router: Member = self.clients.router(client);
            batch.push(Request {
                time: self.time,
                router,
                key,
                size,
            });
        }
        Ok(())
    }
}
