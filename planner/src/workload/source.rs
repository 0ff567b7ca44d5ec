//! A request, and what makes them.

use anyhow::Result;
use cache_policy::strategy::Member;

/// Requests are made a batch at a time, which keeps the generator's tables in the processor's cache.
pub(super) const BATCH: usize = 1024;

/// One request.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Request {
    /// Seconds since the workload began; never less than the time before.
    pub time: f64,
    /// The router of the client.
    pub router: Member,
    /// The object: its number from 1 in a synthetic catalogue, or the hash of its name in a log.
    pub key: u64,
    /// Its size, in units of [`Workload::unit_bytes`](super::Workload::unit_bytes).
    pub size: u64,
}

/// Makes a workload's requests.
pub(super) trait Source: Send {
    /// Appends up to [`BATCH`] requests; none at the end.
    fn fill(&mut self, batch: &mut Vec<Request>) -> Result<()>;
}
