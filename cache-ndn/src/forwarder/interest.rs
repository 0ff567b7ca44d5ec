//! An incoming Interest, as far as a hit or a miss in the content store.

use cache_node::Object;
use cache_policy::strategy::{Next, Note, Step};
use cache_store::{Entry, Lookup};
use ndn::Interest;
use ndn::name::{is_localhop, is_localhost};
use router_common::hash;
use router_common::header::shard_key;

use super::Forwarder;
use super::dispatch::{Stage, Task};
use super::faces::Faces;
use crate::batch::Batch;
use crate::counters::{Counter, Outcome};
use crate::packet::{OutgoingData, Payload, Reply};
use crate::request::{Downstream, Request, Role};
use crate::table::content_store;

impl<F: Faces> Forwarder<F> {
    #[inline]
    pub(super) fn incoming_interest(
        &mut self,
        batch: &Batch<'_>,
        wire: &[u8],
        request: &mut Request<F::Downstream>,
        is_from_member: bool,
    ) -> Outcome {
        let interest = Interest::parse(wire)?;
        if interest.hop_limit == Some(0) {
            return Err(Counter::HopLimit);
        }
        let is_local = request.downstream.is_local();
        if is_localhost(interest.name) && !is_local {
            return Err(Counter::Localhost);
        }
        if !interest.has_valid_parameters_digest() {
            // A router peeks for a hot name without the parameters that clients send with it.
            if request.role == Role::Peek {
                self.faces.reply(batch, request, Reply::Absent);
                return Ok(());
            }
            return Err(Counter::ParametersDigest);
        }
        if !is_from_member {
            batch.count(Counter::Requests);
        } else if request.role != Role::Peek {
            batch.count(Counter::MemberRequests);
        }
        request.hash = hash::of_bytes(interest.name, batch.snapshot.config().seed);
        request.nonce = (interest.nonce).unwrap_or_else(|| fastrand::u32(..).to_ne_bytes());
        // No other node would know that it is local.
        if is_local && (is_localhost(interest.name) || is_localhop(interest.name)) {
            request.role = Role::Relay;
        }
        if matches!(request.role, Role::Relay | Role::Produce) {
            self.resume_at_owner(batch, &interest, *request, Stage::Routed(Next::Origin));
            return Ok(());
        }
        if request.role.follows_strategy() {
            let object = self.content_store.object(interest.name, request.hash, 0);
            if let Step::Pass(next) = self.strategy.request(batch, object, &mut request.note) {
                self.resume_at_owner(batch, &interest, *request, Stage::Routed(next));
                return Ok(());
            }
        }
        self.look_up(batch, &interest, request, false);
        Ok(())
    }

    #[inline]
    fn look_up(
        &mut self,
        batch: &Batch<'_>,
        interest: &Interest<'_>,
        request: &Request<F::Downstream>,
        by_prefix: bool,
    ) {
        let before = self.content_store.before_look_up();
        let entry = match self.content_store.find(interest, by_prefix) {
            Lookup::Hit(entry) => Some(entry)
                .filter(|entry| self.content_store.is_trusted(entry, before, batch.now_ms)),
            Lookup::Miss => None,
            Lookup::Cold(read) => {
                let (dispatcher, wire, request) =
                    (self.dispatcher.clone(), interest.wire.to_vec(), *request);
                return read.start(move |entry| {
                    let stage = Stage::Read {
                        by_prefix,
                        before,
                        entry,
                    };
                    dispatcher.post_to_own(Task::Interest {
                        wire,
                        request,
                        stage,
                    });
                });
            }
        };
        self.after_look_up(batch, interest, request, by_prefix, entry);
    }

    #[inline]
    pub(super) fn after_look_up(
        &mut self,
        batch: &Batch<'_>,
        interest: &Interest<'_>,
        request: &Request<F::Downstream>,
        by_prefix: bool,
        entry: Option<Entry>,
    ) {
        let satisfies = |entry: &Entry| content_store::satisfies(entry, interest, batch.now_ms);
        if let Some(entry) = entry.filter(satisfies) {
            self.content_store_hit(batch, interest.name, request, entry);
        } else if interest.can_be_prefix && interest.digest.is_none() && !by_prefix {
            self.look_up(batch, interest, request, true);
        } else if request.role == Role::Peek {
            self.faces.reply(batch, request, Reply::Absent);
        } else {
            batch.count(Counter::Misses);
            self.resume_at_owner(batch, interest, *request, Stage::Missed);
        }
    }

    #[inline]
    fn content_store_hit(
        &mut self,
        batch: &Batch<'_>,
        name: &[u8],
        request: &Request<F::Downstream>,
        entry: Entry,
    ) {
        let bytes = entry.as_ref().len() as u64;
        let fresh_ms = content_store::fresh_ms(&entry, batch.now_ms);
        let mut note = Note::default();
        if request.role.follows_strategy() {
            let object = Object {
                hash: request.hash,
                store_key: entry.key(),
                bytes,
            };
            note = self.strategy.hit(batch, object, request.note);
            self.outgoing_transfers(batch, entry.as_ref(), fresh_ms);
        }
        if request.role != Role::Peek {
            batch.count(Counter::Hits);
            batch.counters.add(Counter::HitBytes, bytes);
        }
        let data = OutgoingData {
            payload: Payload::Stored(entry),
            fresh_ms,
            no_cache: false,
            congestion_mark: false,
            note,
        };
        self.outgoing_data(batch, name, request, data);
    }

    /// Takes a request on from `stage`, in the shard that owns its name.
    fn resume_at_owner(
        &mut self,
        batch: &Batch<'_>,
        interest: &Interest<'_>,
        request: Request<F::Downstream>,
        stage: Stage,
    ) {
        let Some(owner) = self.other_owner(shard_key(request.hash)) else {
            return self.resume(batch, interest, request, stage);
        };
        let wire = interest.wire.to_vec();
        if !self.dispatcher.post(
            owner,
            Task::Interest {
                wire,
                request,
                stage,
            },
        ) {
            batch.count(Counter::QueueFull);
        }
    }
}
