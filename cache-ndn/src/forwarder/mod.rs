//! One shard's forwarder: its faces and tables, and the pipelines between them.
//!
//! ```text
//! interest.rs   incoming Interest ─▶ content store ─▶ hit
//!                                          └────────▶ miss
//! miss.rs       miss ─▶ strategy ─▶ next_hops.rs ─▶ PIT
//! upstream.rs   PIT ─▶ outgoing Interest;  repeats, fail-over and time-outs
//! nack.rs       incoming Nack ─▶ another next hop, or search.rs, or outgoing Nack
//! data.rs       incoming Data ─▶ PIT ─▶ outgoing Data ─▶ content store;  transfers
//! ```

mod data;
mod dispatch;
mod faces;
mod interest;
mod miss;
mod nack;
mod next_hops;
mod search;
#[cfg(test)]
mod tests;
mod upstream;

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::time::Instant;

use cache_node::{Core, Demand, StrategyDriver};
use ndn::Interest;
use parking_lot::Mutex;

use self::dispatch::Stage;
pub(crate) use self::dispatch::{Dispatcher, Task};
pub(crate) use self::faces::Faces;
use self::search::SearchAllowance;
use crate::batch::Batch;
use crate::counters::Outcome;
use crate::packet::Incoming;
use crate::request::Request;
use crate::table::content_store::ContentStore;
use crate::table::measurements::Measurements;
use crate::table::pit::Pit;

pub(crate) struct Forwarder<F: Faces> {
    faces: F,
    pit: Pit<F::Downstream>,
    content_store: ContentStore,
    measurements: Measurements,
    search_allowance: SearchAllowance,
    strategy: StrategyDriver,
    demand: Arc<Mutex<Demand>>,
    dispatcher: Dispatcher<F::Downstream>,
}

impl<F: Faces> Forwarder<F> {
    pub(crate) fn new(
        faces: F,
        core: &Arc<Core>,
        demand: Arc<Mutex<Demand>>,
        prefix_entries: Arc<AtomicUsize>,
        dispatcher: Dispatcher<F::Downstream>,
    ) -> Self {
        Self {
            faces,
            pit: Pit::new(prefix_entries),
            content_store: ContentStore::new(core.clone()),
            measurements: Measurements::default(),
            search_allowance: SearchAllowance::default(),
            strategy: StrategyDriver::new(core.clone()),
            demand,
            dispatcher,
        }
    }

    #[inline]
    pub(crate) fn faces(&mut self) -> &mut F {
        &mut self.faces
    }

    /// Readies the content store for Interests with these names.
    #[inline]
    pub(crate) fn prefetch<'a>(&self, names: impl Iterator<Item = &'a [u8]>) {
        self.content_store.prefetch(names);
    }

    /// See [`Dispatcher::other_owner`].
    pub(crate) fn other_owner(&self, shard_key: u16) -> Option<usize> {
        self.dispatcher.other_owner(shard_key)
    }

    /// The requests that wait in the PIT.
    pub(crate) fn waiting(&self) -> usize {
        self.pit.waiting()
    }

    /// When [`Self::time_out`] next has work.
    pub(crate) fn next_due(&self) -> Option<Instant> {
        self.pit.next_due().map(|(due, _)| due)
    }

    /// Sends what a face has received down its pipeline. It is lent, since moving it shows in a hit's cost.
    #[inline]
    pub(crate) fn receive(
        &mut self,
        batch: &Batch<'_>,
        packet: &mut Incoming<'_, F::Downstream>,
    ) -> Outcome {
        match *packet {
            Incoming::Interest {
                wire,
                ref mut request,
                is_from_member,
            } => self.incoming_interest(batch, wire, request, is_from_member),
            Incoming::Data { from, data } => self.next_hop_data(batch, from, &data),
            Incoming::Nack {
                from,
                interest,
                nack,
            } => self.next_hop_nack(batch, from, &interest, nack),
            Incoming::MemberData {
                from,
                entry,
                data,
                note,
            } => self.member_data(batch, from, entry, &data, note),
            Incoming::MemberNack {
                from,
                entry,
                interest,
                nack,
            } => self.member_nack(batch, from, entry, &interest, nack),
            Incoming::Absent { entry } => {
                self.absent(batch, entry);
                Ok(())
            }
            Incoming::Transfer {
                from,
                hash,
                data,
                note,
            } => {
                self.unasked_data(batch, from, hash, &data, note);
                Ok(())
            }
        }
    }

    /// Goes on with what the disk or another shard has passed here.
    pub(crate) fn run(&mut self, batch: &Batch<'_>, task: Task<F::Downstream>) {
        match task {
            Task::Interest {
                wire,
                request,
                stage,
            } => {
                if let Ok(interest) = Interest::parse(&wire) {
                    self.resume(batch, &interest, request, stage);
                }
            }
            Task::Transfer {
                to,
                hash,
                note,
                entry,
            } => {
                self.transfer_stored(batch, to, hash, note, &entry);
            }
        }
    }

    fn resume(
        &mut self,
        batch: &Batch<'_>,
        interest: &Interest<'_>,
        request: Request<F::Downstream>,
        stage: Stage,
    ) {
        match stage {
            Stage::Read {
                by_prefix,
                before,
                entry,
            } => {
                let is_trusted =
                    |entry: &_| self.content_store.is_trusted(entry, before, batch.now_ms);
                let entry = entry.filter(is_trusted);
                self.after_look_up(batch, interest, &request, by_prefix, entry);
            }
            Stage::Missed => self.content_store_miss(batch, interest, request),
            Stage::Routed(next) => self.forward(batch, interest, request, next),
        }
    }
}
