//! Request logs, streamed.

mod clients;
mod labels;
mod logs;
mod reader;
mod record;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use rustc_hash::{FxHashMap, FxHashSet};

use super::source::{BATCH, Request, Source};
use crate::topology::Network;
pub(super) use clients::Clients;
pub(super) use labels::Labels;
pub use reader::{Format, TraceReader};
pub use record::Record;

/// The objects sampled to size the catalogue. The count is then within about 1%.
const SAMPLE: usize = 16_384;
/// The years 2000 to 2099, as spreadsheets number their days.
const SPREADSHEET_DAYS: std::ops::Range<f64> = 36_526.0..73_051.0;

/// A log that has been read through once, and is read again for each run.
#[derive(Clone, Debug)]
pub struct Trace {
    /// Requests before measuring starts; a quarter of the log by default.
    pub warmup: u64,
    /// Requests measured; the rest of the log by default.
    pub requests: u64,
    /// Requests a second from the mean client router, if the log has no times.
    pub rate: f64,
    /// What was left out, to be shown to the user.
    pub notices: Vec<String>,
    path: PathBuf,
    labels: Labels,
    length: u64,
    catalogue_size: u64,
    is_sized: bool,
}

impl Trace {
    pub(super) fn scan(path: &Path, mut reader: TraceReader) -> Result<Self> {
        // The objects with the least keys are a uniform sample of all.
        let mut sample = BTreeMap::new();
        let mut limit = u64::MAX;
        let mut length = 0;
        let (mut labels, mut may_be_days) = (Labels::default(), true);
        while let Some(record) = reader.next_record()? {
            length += 1;
            labels.note(record.client);
            may_be_days &= record
                .time
                .is_some_and(|time| SPREADSHEET_DAYS.contains(&time));
            let key = record.key();
            if key <= limit {
                sample.entry(key).or_insert(record.size.unwrap_or(1));
            }
            if sample.len() > SAMPLE
                && let Some((greatest, _)) = sample.pop_last()
            {
                limit = greatest.saturating_sub(1);
            }
        }
        let mut notices = reader.notices()?;
        ensure!(
            length > 0,
            "it holds no request{}",
            if notices.is_empty() {
                ""
            } else {
                " that a cache could answer"
            }
        );
        if may_be_days {
            let text = "its times are read as seconds; if they are a spreadsheet's days, save them as 2025-01-31 23:59:59";
            notices.push(text.to_owned());
        }
        let sampled = sample.values().sum::<u64>() as f64;
        Ok(Self {
            warmup: length / 4,
            requests: length - length / 4,
            rate: 1.0,
            notices,
            path: path.to_owned(),
            labels,
            length,
            catalogue_size: (sampled * (u64::MAX as f64 / limit as f64)).round() as u64,
            is_sized: reader.is_sized(),
        })
    }

    /// The file.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The requests in the file.
    pub fn length(&self) -> u64 {
        self.length
    }

    pub(super) fn labels(&self) -> &Labels {
        &self.labels
    }

    pub(super) fn catalogue_size(&self) -> u64 {
        self.catalogue_size
    }

    pub(super) fn is_sized(&self) -> bool {
        self.is_sized
    }

    pub(super) fn source(&self, network: &Network, seed: u64) -> Result<impl Source + '_> {
        Ok(Stream {
            reader: TraceReader::open(&self.path)?,
            clients: Clients::new(network, seed),
            gap: 1.0 / (self.rate * network.clients.len() as f64),
            start: None,
            time: 0.0,
        })
    }
}

pub(super) fn names(path: &Path, keys: &FxHashSet<u64>) -> Result<FxHashMap<u64, String>> {
    let mut reader = TraceReader::open(path)?;
    let mut names = FxHashMap::default();
    while names.len() < keys.len()
        && let Some(record) = reader.next_record()?
    {
        if keys.contains(&record.key()) {
            names
                .entry(record.key())
                .or_insert_with(|| record.name.to_owned());
        }
    }
    Ok(names)
}

struct Stream {
    reader: TraceReader,
    clients: Clients,
    gap: f64,
    start: Option<f64>,
    time: f64,
}

impl Source for Stream {
    fn fill(&mut self, batch: &mut Vec<Request>) -> Result<()> {
        while batch.len() < BATCH
            && let Some(record) = self.reader.next_record()?
        {
            // Logs are written as requests end, so their times step back a little.
            self.time = match record.time {
                Some(time) => self.time.max(time - *self.start.get_or_insert(time)),
                None => self.time + self.gap,
            };
            batch.push(Request {
                time: self.time,
                router: self.clients.router(record.client.map(Clients::hash)),
                key: record.key(),
                size: record.size.unwrap_or(1),
            });
        }
        Ok(())
    }
}
