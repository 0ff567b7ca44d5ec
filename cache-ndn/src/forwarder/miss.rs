//! From a miss to the PIT: who is to be asked.

use std::net::SocketAddr;
use std::time::Duration;

use cache_policy::strategy::{Member, Next, View};
use cluster::Sender;
use ndn::link::nack;
use ndn::{Forwarding, Interest};

use super::Forwarder;
use super::faces::Faces;
use super::search;
use crate::batch::Batch;
use crate::counters::Counter;
use crate::request::{Downstream, Request, Role};
use crate::table::fib::NextHop;
use crate::table::pit::Inserted;
use crate::table::pit_entry::{InRecord, PitEntry, Upstream};

/// The longest that a request is kept, whatever its Interest asks for.
const MAX_LIFETIME: Duration = Duration::from_mins(1);

impl<F: Faces> Forwarder<F> {
    /// Starts to fetch what the store lacks: from its previous home first, if it is moving here.
    pub(super) fn content_store_miss(
        &mut self,
        batch: &Batch<'_>,
        interest: &Interest<'_>,
        mut request: Request<F::Downstream>,
    ) {
        let snapshot = batch.snapshot;
        let home = || Some(snapshot.view.home(request.hash)).filter(|&home| home != snapshot.me());
        if request.role == Role::Spread {
            match home() {
                Some(home) => return self.forward(batch, interest, request, Next::Member(home)),
                None => request.role = Role::Chosen,
            }
        }
        let is_home = request.role == Role::Chosen || home().is_none();
        let previous = is_home.then(|| snapshot.previous_home(request.hash));
        match (previous.flatten()).and_then(|node| self.source_at(batch, node, interest)) {
            Some(node) => {
                let upstream = Upstream::PreviousHome(node);
                self.wait_for(batch, interest, request, upstream, &[NextHop::Node(node)]);
            }
            None => self.ask_strategy(batch, interest, request),
        }
    }

    /// A node's address, unless it may still hold purged Data of the Interest's name.
    fn source_at(
        &mut self,
        batch: &Batch<'_>,
        node: Member,
        interest: &Interest<'_>,
    ) -> Option<SocketAddr> {
        // The strategy may have chosen under an older file, with more nodes.
        let address = batch.snapshot.config().nodes.get(usize::from(node))?.listen;
        (self.content_store.may_copy_from(address, interest.name)).then_some(address)
    }

    /// Asks again, with what is left of its lifetime, for a request whose entry has brought Data
    /// from before a purge, or nothing from a previous home.
    pub(super) fn ask_again(
        &mut self,
        batch: &Batch<'_>,
        entry: &PitEntry<F::Downstream>,
        in_record: &InRecord<F::Downstream>,
    ) {
        let (mut request, left) = (in_record.request, in_record.expires - batch.now);
        // A peek does not use a Nonce up.
        request.is_nonce_used &= !matches!(entry.upstream, Upstream::PreviousHome(_));
        let forwarding = Forwarding {
            nonce: request.nonce,
            lifetime_ms: left.as_millis() as u64,
            hops: 0,
        };
        let first = Interest::parse(&entry.interest);
        let wire = first
            .map(|first| first.rewritten(forwarding))
            .unwrap_or_default();
        let Some(interest) = Interest::parse(&wire).ok().filter(|_| !left.is_zero()) else {
            return;
        };
        let next = match entry.upstream {
            Upstream::PreviousHome(_) => return self.ask_strategy(batch, &interest, request),
            Upstream::Member(address) if let Ok(Sender::Node(node)) = batch.member(address) => {
                Next::Member(node)
            }
            _ => Next::Origin,
        };
        self.forward(batch, &interest, request, next);
    }

    fn ask_strategy(
        &mut self,
        batch: &Batch<'_>,
        interest: &Interest<'_>,
        mut request: Request<F::Downstream>,
    ) {
        let object = self.content_store.object(interest.name, request.hash, 0);
        let next = self.strategy.miss(batch, object, &mut request.note);
        self.forward(batch, interest, request, next);
    }

    /// Sends a request where the strategy has said, by its routes if that is the origin.
    pub(super) fn forward(
        &mut self,
        batch: &Batch<'_>,
        interest: &Interest<'_>,
        mut request: Request<F::Downstream>,
        next: Next,
    ) {
        let member = match next {
            Next::Member(node) | Next::Delegate(node) => self.source_at(batch, node, interest),
            Next::Origin => None,
        };
        let Some(member) = member else {
            return self.forward_by_routes(batch, interest, request);
        };
        if matches!(next, Next::Delegate(_)) {
            if request.downstream.stream().is_none() {
                let wire = interest.forwarded(request.nonce, 0);
                self.faces.delegate(member, &wire, &request);
                return batch.count(Counter::MemberFetches);
            }
            request.role = Role::Relay;
        }
        let upstream = Upstream::Member(member);
        self.wait_for(batch, interest, request, upstream, &[NextHop::Node(member)]);
    }

    fn forward_by_routes(
        &mut self,
        batch: &Batch<'_>,
        interest: &Interest<'_>,
        request: Request<F::Downstream>,
    ) {
        let reach = self.reach(batch, interest, &request);
        let next_hops = self.next_hops(batch, interest, reach);
        let upstream = Upstream::Routes(reach);
        if next_hops.is_empty() && !search::is_possible(batch, interest, upstream) {
            batch.count(match interest.hop_limit {
                Some(1) => Counter::HopLimit,
                _ => Counter::NoRoute,
            });
            return self.outgoing_nack(batch, interest, &request, nack::NO_ROUTE.into());
        }
        self.wait_for(batch, interest, request, upstream, &next_hops);
    }

    fn wait_for(
        &mut self,
        batch: &Batch<'_>,
        interest: &Interest<'_>,
        request: Request<F::Downstream>,
        upstream: Upstream,
        next_hops: &[NextHop],
    ) {
        let lifetime = Duration::from_millis(interest.lifetime_ms).min(MAX_LIFETIME);
        let in_record = InRecord {
            request,
            lifetime_ms: interest.lifetime_ms,
            expires: batch.now + lifetime,
            purges: self.content_store.purges(),
        };
        let refuse = |forwarder: &mut Self, counter, reason: u64| {
            batch.count(counter);
            forwarder.outgoing_nack(batch, interest, &request, reason.into());
        };
        let inserted = self.pit.insert(interest, upstream, &in_record, batch.now);
        let id = match inserted {
            Inserted::New(id) | Inserted::Retransmitted(id) | Inserted::Aggregated(id) => id,
            Inserted::Looping => return refuse(self, Counter::Duplicate, nack::DUPLICATE),
            Inserted::Full => return refuse(self, Counter::PendingFull, nack::CONGESTION),
        };
        if let Some(entry) = self.pit.get_mut(id) {
            entry.out_records.follow(next_hops);
            if search::is_possible(batch, interest, upstream) {
                search::plan(entry, batch.now, lifetime);
            }
        }
        match inserted {
            Inserted::Aggregated(_) => self.join(batch, id, lifetime),
            _ => self.repeat(batch, id),
        }
        self.go_on(batch, id);
    }
}
