//! Lets concurrent misses share one fetch.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use cache_policy::strategy::{Next, Note};
use parking_lot::Mutex;
use tokio::sync::watch;

use super::fill::Fill;
use super::record::Stored;
use super::tickets::Ticket;
use crate::upstream::Failure;

const UNSHARED_SLOTS: usize = 1 << 14;

/// A response that has begun to arrive.
pub(crate) struct Arrival {
    pub(crate) stored: Stored,
    /// Its body, if that is on its way too.
    pub(crate) fill: Option<Arc<Fill>>,
    /// What the request that fetched it had in the fields that it varies by.
    pub(crate) selection: Vec<u8>,
    /// What the member that sent it told the strategy.
    pub(crate) note: Option<Note>,
}

/// What a fetch has for those that wait for it.
#[derive(Clone)]
pub(crate) enum Outcome {
    Shared(Arc<Arrival>),
    /// Each must ask for itself.
    Personal,
    Failed(Failure),
}

/// Fetches to different places are kept apart, so that two members never wait for each other.
type Name = (Vec<u8>, Next, u64);

/// The fetches under way at one node.
pub(crate) struct Flights {
    table: Mutex<HashMap<Name, watch::Receiver<Option<Outcome>>>>,
    /// The hashes of URLs whose last response could not be shared, so that nobody waits for the next.
    unshared: Box<[AtomicU64]>,
}

pub(crate) enum Role {
    Lead(Lead),
    Follow(watch::Receiver<Option<Outcome>>),
}

/// Held by whoever fetches. Others can join until it is dropped.
pub(crate) struct Lead {
    flights: Arc<Flights>,
    name: Name,
    outcome: watch::Sender<Option<Outcome>>,
    /// The epoch in the name means something only while its ticket is held.
    _ticket: Ticket,
}

impl Flights {
    pub(crate) fn new() -> Self {
        Self {
            table: Mutex::default(),
            unshared: (0..UNSHARED_SLOTS).map(|_| AtomicU64::new(0)).collect(),
        }
    }

    /// Joins the fetch of `key`, unless that began before a removal.
    pub(crate) fn join(self: &Arc<Self>, key: &[u8], next: Next, ticket: Ticket) -> Role {
        let name = (key.to_vec(), next, ticket.epoch);
        let mut table = self.table.lock();
        if let Some(outcome) = table.get(&name) {
            return Role::Follow(outcome.clone());
        }
        let (outcome, receiver) = watch::channel(None);
        table.insert(name.clone(), receiver);
        Role::Lead(Lead {
            flights: self.clone(),
            name,
            outcome,
            _ticket: ticket,
        })
    }

    pub(crate) fn is_unshared(&self, hash: u64) -> bool {
        self.unshared[hash as usize % UNSHARED_SLOTS].load(Relaxed) == hash
    }

    pub(crate) fn note_sharing(&self, hash: u64, is_shared: bool) {
        let slot = &self.unshared[hash as usize % UNSHARED_SLOTS];
        slot.store(if is_shared { 0 } else { hash }, Relaxed);
    }
}

impl Lead {
    pub(crate) fn announce(&self, outcome: Outcome) {
        self.outcome.send_replace(Some(outcome));
    }
}

impl Drop for Lead {
    fn drop(&mut self) {
        self.flights.table.lock().remove(&self.name);
    }
}
