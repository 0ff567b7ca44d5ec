//! From a miss to an outgoing Interest, and what an upstream's Nack or silence leads to.

use std::net::SocketAddr;
use std::time::Duration;

use cache_policy::strategy::{Member, Next, View};
use cluster::Sender;
use ndn::Interest;
use ndn::link::nack;

use super::Forwarder;
use super::faces::Faces;
use crate::batch::Batch;
use crate::counters::{Counter, Outcome};
use crate::packet::Reply;
use crate::request::{Request, Role};
use crate::table::pit::{EntryId, InRecord, Inserted, PitEntry, Upstream};

/// The longest that a request is kept, whatever its Interest asks for.
const MAX_LIFETIME: Duration = Duration::from_mins(1);
const PREVIOUS_HOME_PATIENCE: Duration = Duration::from_millis(200);
const ORIGIN_PATIENCE: Duration = Duration::from_millis(500);
/// The soonest that an Interest is sent again unasked, however short its lifetime.
const MIN_RETRANSMISSION: Duration = Duration::from_millis(100);
const MAX_DUE_PER_BATCH: usize = 256;

fn lifetime(interest: &Interest<'_>) -> Duration {
    Duration::from_millis(interest.lifetime_ms).min(MAX_LIFETIME)
}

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
            Some(node) => self.wait_for(batch, interest, request, Upstream::PreviousHome(node)),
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

    /// Asks again for a request whose entry brought Data from before a purge.
    pub(super) fn ask_again(
        &mut self,
        batch: &Batch<'_>,
        entry: &PitEntry<F::Downstream>,
        request: Request<F::Downstream>,
    ) {
        let Ok(interest) = Interest::parse(&entry.interest) else {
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

    /// Sends a request where the strategy has said, by the FIB if that is the origin.
    pub(super) fn forward(
        &mut self,
        batch: &Batch<'_>,
        interest: &Interest<'_>,
        request: Request<F::Downstream>,
        next: Next,
    ) {
        match next {
            Next::Member(node) if let Some(address) = self.source_at(batch, node, interest) => {
                self.wait_for(batch, interest, request, Upstream::Member(address));
            }
            Next::Delegate(node) if let Some(address) = self.source_at(batch, node, interest) => {
                let wire = interest.forwarded(request.nonce, 0);
                self.faces.delegate(address, &wire, &request);
                batch.count(Counter::MemberFetches);
            }
            _ if interest.hop_limit == Some(1) => {
                batch.count(Counter::HopLimit);
                self.outgoing_nack(batch, interest, &request, nack::NO_ROUTE);
            }
            _ if let Some(fib_entry) = batch.fib.longest_match(interest.name) => {
                let upstream = Upstream::Origin {
                    fib_entry: fib_entry.clone(),
                    current: self.measurements.best(&fib_entry.origins, batch.now),
                    untried: fib_entry.origins.len() - 1,
                };
                self.wait_for(batch, interest, request, upstream);
            }
            _ => {
                batch.count(Counter::NoRoute);
                self.outgoing_nack(batch, interest, &request, nack::NO_ROUTE);
            }
        }
    }

    fn wait_for(
        &mut self,
        batch: &Batch<'_>,
        interest: &Interest<'_>,
        request: Request<F::Downstream>,
        upstream: Upstream,
    ) {
        let in_record = InRecord {
            request,
            expires: batch.now + lifetime(interest),
            purges: self.content_store.purges(),
        };
        let (counter, reason) = match self.pit.insert(interest, upstream, in_record) {
            Inserted::New(id) => return self.outgoing_interest(batch, id, interest, true),
            Inserted::Retransmitted(id) => {
                return self.outgoing_interest(batch, id, interest, false);
            }
            Inserted::Aggregated => return batch.count(Counter::Aggregated),
            Inserted::DuplicateNonce => (Counter::Duplicate, nack::DUPLICATE),
            Inserted::Full => (Counter::PendingFull, nack::CONGESTION),
        };
        batch.count(counter);
        self.outgoing_nack(batch, interest, &request, reason);
    }

    /// Sends an entry's Interest for its newest in-record. A client's retransmission does not restart
    /// the wait, or a hasty client would keep a dead origin from ever being given up.
    fn outgoing_interest(
        &mut self,
        batch: &Batch<'_>,
        id: EntryId,
        interest: &Interest<'_>,
        restart_wait: bool,
    ) {
        let Some(entry) = self.pit.get(id) else {
            return;
        };
        let Some(&InRecord { request, .. }) = entry.in_records.last() else {
            return;
        };
        let whole_lifetime = lifetime(interest).max(MIN_RETRANSMISSION);
        // The cluster counts as one hop.
        let wire = |hops| interest.forwarded(request.nonce, hops);
        let patience = match entry.upstream {
            Upstream::PreviousHome(member) => {
                let peek = Request {
                    role: Role::Peek,
                    ..request
                };
                self.faces.ask_member(member, &wire(0), &peek, id);
                PREVIOUS_HOME_PATIENCE
            }
            Upstream::Member(member) => {
                self.faces.ask_member(member, &wire(0), &request, id);
                batch.count(Counter::MemberFetches);
                whole_lifetime
            }
            Upstream::Origin {
                ref fib_entry,
                current,
                untried,
            } => {
                self.faces.ask_origin(fib_entry.origins[current], &wire(1));
                batch.count(Counter::OriginFetches);
                if untried > 0 {
                    ORIGIN_PATIENCE
                } else {
                    whole_lifetime
                }
            }
        };
        if restart_wait {
            self.pit
                .set_due(id, batch.now + patience.min(whole_lifetime));
        }
    }

    /// Sends an entry's Interest again, to the next origin if there is one untried.
    fn retransmit(&mut self, batch: &Batch<'_>, id: EntryId) {
        let Some(wire) = self.pit.get(id).map(|entry| entry.interest.clone()) else {
            return;
        };
        if self.pit.fail_over(id) {
            batch.count(Counter::OriginFailovers);
        }
        match Interest::parse(&wire) {
            Ok(interest) => self.outgoing_interest(batch, id, &interest, true),
            Err(_) => drop(self.pit.remove(id)),
        }
    }

    /// Deals with the entries whose upstreams have been silent for too long.
    pub(crate) fn time_out(&mut self, batch: &Batch<'_>) {
        for _ in 0..MAX_DUE_PER_BATCH {
            let Some((_, id)) = self.pit.next_due().filter(|&(due, _)| due <= batch.now) else {
                return;
            };
            let upstream = self.pit.get(id).map(|entry| &entry.upstream);
            let is_previous_home = matches!(upstream, Some(Upstream::PreviousHome(_)));
            let replaceable = upstream.filter(|upstream| upstream.has_untried());
            if let Some(origin) = replaceable.and_then(Upstream::origin) {
                self.measurements.note_timeout(origin, batch.now);
            }
            if !self.pit.expire_in_records(id, batch.now) {
                self.pit.remove(id);
                batch.count(Counter::Expired);
            } else if is_previous_home {
                self.give_up(batch, id, None);
            } else {
                self.retransmit(batch, id);
            }
        }
    }

    /// A member has sent a Nack, or a previous home has said that it has nothing.
    pub(super) fn member_nack(
        &mut self,
        batch: &Batch<'_>,
        id: EntryId,
        reason: Option<u64>,
    ) -> Outcome {
        match (self.pit.get(id).map(|entry| &entry.upstream), reason) {
            (Some(Upstream::PreviousHome(_)), None) | (Some(Upstream::Member(_)), Some(_)) => {
                self.give_up(batch, id, reason);
                Ok(())
            }
            _ => Err(Counter::Unsolicited),
        }
    }

    pub(super) fn origin_nack(
        &mut self,
        batch: &Batch<'_>,
        origin: SocketAddr,
        refused: &Interest<'_>,
        reason: u64,
    ) -> Outcome {
        let id = self
            .pit
            .find_sent(origin, refused)
            .ok_or(Counter::Unsolicited)?;
        if self
            .pit
            .get(id)
            .is_some_and(|entry| entry.upstream.has_untried())
        {
            self.retransmit(batch, id);
        } else {
            self.give_up(batch, id, Some(reason));
        }
        Ok(())
    }

    /// Ends an entry that brought nothing: its requests get a Nack, or go on past the previous home.
    fn give_up(&mut self, batch: &Batch<'_>, id: EntryId, nack: Option<u64>) {
        let Some(entry) = self.pit.remove(id) else {
            return;
        };
        let Ok(mut interest) = Interest::parse(&entry.interest) else {
            return;
        };
        let is_waiting = |in_record: &&InRecord<_>| in_record.expires > batch.now;
        for &InRecord {
            request, expires, ..
        } in entry.in_records.iter().filter(is_waiting)
        {
            interest.lifetime_ms = (expires - batch.now).as_millis() as u64;
            match nack {
                Some(reason) => self.outgoing_nack(batch, &interest, &request, reason),
                None => self.ask_strategy(batch, &interest, request),
            }
        }
    }

    /// Refuses a request, giving its own Nonce back.
    fn outgoing_nack(
        &mut self,
        batch: &Batch<'_>,
        interest: &Interest<'_>,
        request: &Request<F::Downstream>,
        reason: u64,
    ) {
        batch.count(Counter::Nacks);
        let interest = &interest.forwarded(request.nonce, 0);
        self.faces
            .reply(batch, request, Reply::Nack { interest, reason });
    }
}
