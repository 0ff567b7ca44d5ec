//! Requests with their names, for sending to a live cluster.

use anyhow::{Context, Result};
use rustc_hash::FxHashMap;

use super::{Request, Requests, TraceReader, Workload};
use crate::topology::Network;

/// The requests of [`Workload::requests`], each with its object's name.
pub struct NamedRequests<'a> {
    requests: Requests<'a>,
    names: Names,
}

enum Names {
    Numbered,
    /// A second reading of the log keeps step, so that no name is remembered.
    InStep(Box<TraceReader>),
    Known(FxHashMap<u64, String>),
}

impl Workload {
    /// The requests of the run with `seed`, with their names.
    pub fn named_requests(&self, network: &Network, seed: u64) -> Result<NamedRequests<'_>> {
        let names = match self {
            Self::Zipf(_) | Self::Video(_) => Names::Numbered,
            Self::Trace(trace) => Names::InStep(Box::new(TraceReader::open(trace.path())?)),
            Self::Table(table) => Names::Known(self.names(table.keys())?),
        };
        let requests = self.requests(network, seed)?;
        Ok(NamedRequests { requests, names })
    }
}

impl NamedRequests<'_> {
    /// The next request and its name, or `None` at the end.
    pub fn next_request(&mut self) -> Result<Option<(Request, String)>> {
        let Some(request) = self.requests.next_request()? else {
            return Ok(None);
        };
        let name = match &mut self.names {
            Names::Numbered => Some(crate::names::numbered(request.key)),
            Names::InStep(reader) => reader.next_record()?.map(|record| record.name.to_owned()),
            Names::Known(names) => names.get(&request.key).cloned(),
        };
        let name = name.context("the trace changed while it was being read")?;
        Ok(Some((request, name)))
    }
}
