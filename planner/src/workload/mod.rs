//! Streams of requests: synthetic ones, and those read from logs.

mod demand;
mod file;
mod named;
mod source;
mod table;
mod trace;
mod video;
mod zipf;

use anyhow::{Result, ensure};
use rustc_hash::FxHashMap;

use self::source::{BATCH, Source};
use crate::topology::Network;
pub use demand::{Demand, ObjectDemand};
pub use named::NamedRequests;
pub use source::Request;
pub use table::Table;
pub use trace::{Format, Record, Trace, TraceReader};
pub use video::Video;
pub use zipf::Zipf;

/// The bytes of an object whose size is not given.
pub const OBJECT_BYTES: u64 = 1500;
/// The most objects in a synthetic catalogue.
pub const MAX_CONTENTS: u64 = 20_000_000;

/// What clients ask for.
#[derive(Clone, Debug)]
pub enum Workload {
    /// Independent requests with Zipf popularity.
    Zipf(Zipf),
    /// Videos that are released day by day and then fade.
    Video(Video),
    /// A log, in its own order.
    Trace(Trace),
    /// Independent requests drawn from a table of counts.
    Table(Table),
}

impl Workload {
    /// The requests of the run with `seed`, warm-up first.
    pub fn requests(&self, network: &Network, seed: u64) -> Result<Requests<'_>> {
        ensure!(!network.clients.is_empty(), "no router has clients");
        let source: Box<dyn Source> = match self {
            Self::Zipf(zipf) => Box::new(zipf.source(network, seed)?),
            Self::Video(video) => Box::new(video.source(network, seed)?),
            Self::Trace(trace) => Box::new(trace.source(network, seed)?),
            Self::Table(table) => Box::new(table.source(network, seed)),
        };
        Ok(Requests {
            source,
            left: self.warmup().saturating_add(self.measured()),
            batch: Vec::with_capacity(BATCH),
            taken: 0,
        })
    }

    /// How many requests run before measuring starts.
    pub fn warmup(&self) -> u64 {
        match self {
            Self::Zipf(zipf) => zipf.warmup,
            Self::Video(video) => video.warmup(),
            Self::Trace(trace) => trace.warmup,
            Self::Table(table) => table.warmup,
        }
    }

    /// How many requests are measured.
    pub fn measured(&self) -> u64 {
        match self {
            Self::Zipf(zipf) => zipf.requests,
            Self::Video(video) => video.measured(),
            Self::Trace(trace) => trace.requests,
            Self::Table(table) => table.requests,
        }
    }

    /// The summed size of all distinct objects, in units. For a long log it is an estimate.
    pub fn catalogue_size(&self) -> u64 {
        match self {
            Self::Zipf(zipf) => zipf.contents,
            Self::Video(video) => video.contents(),
            Self::Trace(trace) => trace.catalogue_size(),
            Self::Table(table) => table.catalogue_size(),
        }
    }

    /// Whether objects have sizes of their own, in bytes. Otherwise each is one unit.
    pub fn is_sized(&self) -> bool {
        match self {
            Self::Zipf(_) | Self::Video(_) => false,
            Self::Trace(trace) => trace.is_sized(),
            Self::Table(table) => table.is_sized(),
        }
    }

    /// The bytes in a unit of size and of capacity.
    pub fn unit_bytes(&self) -> u64 {
        if self.is_sized() { 1 } else { OBJECT_BYTES }
    }

    /// The hash by which a cluster with the default seed finds the home of an object.
    #[inline]
    pub fn name_hash(&self, key: u64) -> u64 {
        match self {
            Self::Zipf(_) | Self::Video(_) => crate::names::numbered_hash(key),
            Self::Trace(_) | Self::Table(_) => key,
        }
    }

    /// The names of some objects. A log is read again for them.
    pub fn names(&self, keys: impl IntoIterator<Item = u64>) -> Result<FxHashMap<u64, String>> {
        let keys = keys.into_iter();
        match self {
            Self::Zipf(_) | Self::Video(_) => {
                Ok(keys.map(|key| (key, crate::names::numbered(key))).collect())
            }
            Self::Trace(trace) => trace::names(trace.path(), &keys.collect()),
            Self::Table(table) => trace::names(table.path(), &keys.collect()),
        }
    }
}

/// A stream of requests, whose memory does not grow with its length.
pub struct Requests<'a> {
    source: Box<dyn Source + 'a>,
    left: u64,
    batch: Vec<Request>,
    taken: usize,
}

impl Requests<'_> {
    /// The next request, or `None` at the end. Only reading a log can fail.
    #[inline]
    pub fn next_request(&mut self) -> Result<Option<Request>> {
        if self.taken == self.batch.len() && self.left > 0 {
            self.batch.clear();
            self.source.fill(&mut self.batch)?;
            self.batch.truncate(self.left.min(BATCH as u64) as usize);
            self.left -= self.batch.len() as u64;
            self.taken = 0;
        }
        let request = self.batch.get(self.taken).copied();
        self.taken += usize::from(request.is_some());
        Ok(request)
    }
}
