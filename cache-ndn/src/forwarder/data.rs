//! Data: from an upstream to those who wait and into the content store, and between nodes unasked.

use std::net::SocketAddr;

use cache_node::OutgoingTransfer;
use cache_node::invalidation::PurgeCount;
use cache_policy::strategy::{Member, Note, View};
use cache_store::{Entry, Lookup};
use router_common::hash;

use super::Forwarder;
use super::dispatch::Task;
use super::faces::Faces;
use crate::batch::Batch;
use crate::counters::{Counter, Outcome};
use crate::packet::{IncomingData, OutgoingData, Payload, Reply};
use crate::request::{Downstream, Request, Role};
use crate::table::content_store;
use crate::table::fib::NextHop;
use crate::table::pit::EntryId;
use crate::table::pit_entry::{InRecord, PitEntry, Search, Upstream};

/// The longest that a transfer is taken to be on its way.
const MAX_TRANSIT_MS: u64 = 500;

impl<F: Faces> Forwarder<F> {
    /// Takes Data from an origin or a producer.
    pub(super) fn next_hop_data(
        &mut self,
        batch: &Batch<'_>,
        from: NextHop,
        data: &IncomingData<'_>,
    ) -> Outcome {
        let was_asked = |entry: &PitEntry<_>| entry.out_records.was_asked(from);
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
            self.measurements.note_data(from);
            let bytes = data.packet.wire.len() as u64;
            batch.counters.add(Counter::OriginBytes, bytes);
        })
    }

    pub(super) fn member_data(
        &mut self,
        batch: &Batch<'_>,
        from: SocketAddr,
        id: EntryId,
        data: &IncomingData<'_>,
        note: Note,
    ) -> Outcome {
        let is_welcome = |entry: &PitEntry<_>| match (entry.upstream, entry.search) {
            (Upstream::Routes(_), Search::Running { .. } | Search::Over) => {
                self.content_store.may_copy_from(from, data.packet.name)
            }
            (Upstream::Routes(_), _) => entry.out_records.was_asked(NextHop::Node(from)),
            // It may have delegated the request.
            (Upstream::Member(_) | Upstream::PreviousHome(_), _) => true,
        };
        let entry = self.pit.satisfy(id, &data.packet, is_welcome);
        let entry = entry.ok_or(Counter::Unsolicited)?;
        // To the strategy, another node's producer is an origin.
        let note = Some(note).filter(|_| !matches!(entry.upstream, Upstream::Routes(_)));
        self.measurements.note_data(NextHop::Node(from));
        self.incoming_data(batch, &entry, data, note, entry.purges);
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
            congestion_mark,
        } = *data;
        let hash = entry.hash;
        batch.count(Counter::DataReceived);
        let is_purged = self.content_store.is_purged_since(since, packet.name);
        let no_cache = no_cache || is_purged;
        let handed_over = !is_purged && matches!(entry.upstream, Upstream::PreviousHome(_));
        if handed_over {
            batch.count(Counter::HandedOver);
            self.incoming_transfer(batch, hash, data, Note::default(), since);
        }
        if !no_cache && packet.name.len() > entry.name.len() {
            self.copy_to_own_home(batch, entry, data);
        }
        let mut is_to_store = false;
        for in_record in &entry.in_records {
            let request = &in_record.request;
            if is_purged && in_record.purges > since {
                self.ask_again(batch, entry, in_record);
                continue;
            }
            let object = self
                .content_store
                .object(packet.name, hash, packet.wire.len());
            let note = if handed_over {
                self.strategy.hit(batch, object, request.note)
            } else if no_cache || !request.role.follows_strategy() {
                is_to_store |= !no_cache && request.role == Role::Spread;
                Note::default()
            } else {
                let delivery = self.strategy.data(batch, object, request.note, member_note);
                is_to_store |= delivery.store;
                delivery.note
            };
            self.outgoing_transfers(batch, packet.wire, fresh_ms);
            if in_record.expires > batch.now {
                let payload = Payload::Borrowed(packet.wire);
                let data = OutgoingData {
                    payload,
                    fresh_ms,
                    no_cache,
                    congestion_mark,
                    note,
                };
                self.outgoing_data(batch, &entry.name, request, data);
            }
        }
        if is_to_store {
            self.store(batch, hash, data, since);
        }
    }

    /// Data that was asked for by a prefix has another home under its full name, which gets a copy
    /// before any client can ask it.
    fn copy_to_own_home(
        &mut self,
        batch: &Batch<'_>,
        entry: &PitEntry<F::Downstream>,
        data: &IncomingData<'_>,
    ) {
        let (snapshot, packet) = (batch.snapshot, &data.packet);
        let is_cached = |one: &InRecord<_>| one.request.role.follows_strategy();
        // An egress may answer the client without the prefix's home.
        let is_first_or_home = matches!(entry.upstream, Upstream::Routes(_))
            || snapshot.view.home(entry.hash) == snapshot.me();
        if !snapshot.config().strategy.is_hash_routing()
            || !is_first_or_home
            || !entry.in_records.iter().any(is_cached)
        {
            return;
        }
        let hash = hash::of_bytes(packet.name, snapshot.config().seed);
        let home = snapshot.view.home(hash);
        if home == snapshot.me() {
            if snapshot.view.home(entry.hash) != home {
                self.incoming_transfer(batch, hash, data, Note::default(), entry.purges);
            }
        } else {
            self.transfer(
                batch,
                home,
                hash,
                Note::default(),
                packet.wire,
                data.fresh_ms,
            );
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
        batch.count(Counter::DataSent);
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
                congestion_mark: false,
                note,
            };
            self.faces.transfer(node.listen, hash, data);
            batch.count(Counter::Transfers);
        }
    }
}
