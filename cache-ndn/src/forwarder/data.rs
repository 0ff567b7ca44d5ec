//! Data: from an upstream to those who wait and into the content store, and between nodes unasked.

use std::net::SocketAddr;

use cache_node::OutgoingTransfer;
use cache_node::invalidation::PurgeCount;
use cache_policy::strategy::{Member, Note};
use cache_store::{Entry, Lookup};

use super::Forwarder;
use super::dispatch::Task;
use super::faces::Faces;
use crate::batch::Batch;
use crate::counters::{Counter, Outcome};
use crate::packet::{IncomingData, OutgoingData, Payload, Reply};
use crate::request::{Downstream, Request, Role};
use crate::table::content_store;
use crate::table::pit::{EntryId, InRecord, PitEntry, Upstream};

/// The longest that a transfer is taken to be on its way.
const MAX_TRANSIT_MS: u64 = 500;

impl<F: Faces> Forwarder<F> {
    pub(super) fn origin_data(
        &mut self,
        batch: &Batch<'_>,
        origin: SocketAddr,
        data: &IncomingData<'_>,
    ) -> Outcome {
        let was_asked = |upstream: &Upstream| upstream.includes(origin);
        let mut outcome = Err(Counter::Unsolicited);
        let candidates = self.pit.candidates_for(data.packet.name);
        // Data does not say which Interest it answers, so it may be the oldest.
        let entries = candidates.iter().filter_map(|&id| self.pit.get(id));
        let since = entries.map(|entry| entry.purges).min().unwrap_or_default();
        for id in candidates {
            if let Some(entry) = self.pit.satisfy(id, &data.packet, was_asked) {
                self.incoming_data(batch, &entry, data, None, since);
                outcome = Ok(());
            }
        }
        outcome.inspect(|()| {
            self.measurements.note_data(origin);
            let bytes = data.packet.wire.len() as u64;
            batch.counters.add(Counter::OriginBytes, bytes);
        })
    }

    pub(super) fn member_data(
        &mut self,
        batch: &Batch<'_>,
        id: EntryId,
        data: &IncomingData<'_>,
        note: Note,
    ) -> Outcome {
        let is_member = |upstream: &Upstream| upstream.origin().is_none();
        let entry = self.pit.satisfy(id, &data.packet, is_member);
        let entry = entry.ok_or(Counter::Unsolicited)?;
        self.incoming_data(batch, &entry, data, Some(note), entry.purges);
        Ok(())
    }

    /// Answers each in-record, and stores the Data if the strategy says so for any of them.
    /// It was asked for after the purges of `since`.
    fn incoming_data(
        &mut self,
        batch: &Batch<'_>,
        entry: &PitEntry<F::Downstream>,
        data: &IncomingData<'_>,
        member_note: Option<Note>,
        since: PurgeCount,
    ) {
        let IncomingData {
            packet,
            fresh_ms,
            no_cache,
        } = *data;
        let Some(hash) = entry.in_records.first().map(|first| first.request.hash) else {
            return;
        };
        let is_purged = self.content_store.is_purged_since(since, packet.name);
        let no_cache = no_cache || is_purged;
        let handed_over = !is_purged && matches!(entry.upstream, Upstream::PreviousHome(_));
        if handed_over {
            batch.count(Counter::HandedOver);
            self.incoming_transfer(batch, hash, data, Note::default(), since);
        }
        let mut is_to_store = false;
        for InRecord {
            request,
            expires,
            purges,
        } in &entry.in_records
        {
            if is_purged && *purges > since {
                self.ask_again(batch, entry, *request);
                continue;
            }
            let object = self
                .content_store
                .object(packet.name, hash, packet.wire.len());
            let note = if handed_over {
                self.strategy.hit(batch, object, request.note)
            } else if no_cache || request.role == Role::Spread {
                is_to_store = !no_cache;
                Note::default()
            } else {
                let delivery = self.strategy.data(batch, object, request.note, member_note);
                is_to_store |= delivery.store;
                delivery.note
            };
            self.outgoing_transfers(batch, packet.wire, fresh_ms);
            if *expires > batch.now {
                let payload = Payload::Borrowed(packet.wire);
                let data = OutgoingData {
                    payload,
                    fresh_ms,
                    no_cache,
                    note,
                };
                self.outgoing_data(batch, entry.name(), request, data);
            }
        }
        if is_to_store {
            self.store(batch, hash, data, since);
        }
    }

    /// Answers a request for `name`.
    #[inline]
    pub(super) fn outgoing_data(
        &mut self,
        batch: &Batch<'_>,
        name: &[u8],
        request: &Request<F::Downstream>,
        data: OutgoingData<'_>,
    ) {
        if !request.downstream.is_member() {
            let (ingress, bytes) = (request.downstream.ingress(), data.payload.bytes().len());
            (self.demand.lock()).record_via(ingress, request.hash, name, bytes as u64);
        }
        self.faces.reply(batch, request, Reply::Data(data));
    }

    fn store(&mut self, batch: &Batch<'_>, hash: u64, data: &IncomingData<'_>, since: PurgeCount) {
        let insert =
            || (self.content_store).insert(&data.packet, data.fresh_ms, since, batch.now_ms);
        if !self.strategy.put_unless_evicted(hash, insert) {
            self.strategy.gone(hash);
        }
    }

    /// Takes a copy or a demotion, unless it may have left its sender before a purge reached that.
    pub(super) fn unasked_data(
        &mut self,
        batch: &Batch<'_>,
        from: SocketAddr,
        hash: u64,
        data: &IncomingData<'_>,
        note: Note,
    ) {
        let (store, name) = (&mut self.content_store, data.packet.name);
        let since = store.purges_at(batch.now_ms.saturating_sub(MAX_TRANSIT_MS));
        if store.may_copy_from(from, name) && !store.is_purged_since(since, name) {
            self.incoming_transfer(batch, hash, data, note, since);
        }
    }

    /// Stores Data that nobody here asked the strategy for, if the strategy will have it.
    fn incoming_transfer(
        &mut self,
        batch: &Batch<'_>,
        hash: u64,
        data: &IncomingData<'_>,
        note: Note,
        since: PurgeCount,
    ) {
        let packet = &data.packet;
        let object = self
            .content_store
            .object(packet.name, hash, packet.wire.len());
        if self.strategy.transfer(batch, object, note) {
            self.store(batch, hash, data, since);
        }
        self.outgoing_transfers(batch, packet.wire, data.fresh_ms);
    }

    /// Sends the copies and demotions that the last event caused. `wire` is that event's Data.
    #[inline]
    pub(super) fn outgoing_transfers(&mut self, batch: &Batch<'_>, wire: &[u8], fresh_ms: u64) {
        for OutgoingTransfer {
            to,
            hash,
            note,
            stored,
        } in self.strategy.take_transfers()
        {
            match stored {
                None => self.transfer(batch, to, hash, note, wire, fresh_ms),
                Some(Lookup::Hit(entry)) => self.transfer_stored(batch, to, hash, note, &entry),
                Some(Lookup::Cold(read)) => {
                    let dispatcher = self.dispatcher.clone();
                    read.start(move |entry| {
                        if let Some(entry) = entry {
                            dispatcher.post_to_own(Task::Transfer {
                                to,
                                hash,
                                note,
                                entry,
                            });
                        }
                    });
                }
                Some(Lookup::Miss) => {}
            }
        }
    }

    pub(super) fn transfer_stored(
        &mut self,
        batch: &Batch<'_>,
        to: Member,
        hash: u64,
        note: Note,
        entry: &Entry,
    ) {
        let before = self.content_store.before_look_up();
        if content_store::is_data(entry)
            && self.content_store.is_trusted(entry, before, batch.now_ms)
        {
            let fresh_ms = content_store::fresh_ms(entry, batch.now_ms);
            self.transfer(batch, to, hash, note, entry.as_ref(), fresh_ms);
        }
    }

    fn transfer(
        &mut self,
        batch: &Batch<'_>,
        to: Member,
        hash: u64,
        note: Note,
        wire: &[u8],
        fresh_ms: u64,
    ) {
        if let Some(node) = batch.snapshot.config().nodes.get(usize::from(to)) {
            let data = OutgoingData {
                payload: Payload::Borrowed(wire),
                fresh_ms,
                no_cache: false,
                note,
            };
            self.faces.transfer(node.listen, hash, data);
            batch.count(Counter::Transfers);
        }
    }
}
