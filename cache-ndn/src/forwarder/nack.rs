//! Nacks: an entry ends only when none of its next hops can still answer.

use std::net::SocketAddr;

use ndn::link::nack;
use ndn::{Forwarding, Interest};

use super::Forwarder;
use super::faces::Faces;
use crate::batch::Batch;
use crate::counters::{Counter, Outcome};
use crate::packet::Reply;
use crate::request::{Nack, Request};
use crate::table::fib::NextHop;
use crate::table::pit::EntryId;
use crate::table::pit_entry::{InRecord, Search, Upstream};

impl<F: Faces> Forwarder<F> {
    /// Takes a Nack from an origin or a producer.
    pub(super) fn next_hop_nack(
        &mut self,
        batch: &Batch<'_>,
        from: NextHop,
        refused: &Interest<'_>,
        nack: Nack,
    ) -> Outcome {
        let entries = self.pit.named(refused.name);
        let id = { entries }
            .find(|(_, entry)| entry.out_records.awaits(from, refused.nonce))
            .ok_or(Counter::Unsolicited)?
            .0;
        self.incoming_nack(batch, id, from, refused, nack);
        Ok(())
    }

    pub(super) fn member_nack(
        &mut self,
        batch: &Batch<'_>,
        from: SocketAddr,
        id: EntryId,
        refused: &Interest<'_>,
        nack: Nack,
    ) -> Outcome {
        let entry = self.pit.get(id).ok_or(Counter::Unsolicited)?;
        let hop = match entry.upstream {
            // It may have delegated the request.
            Upstream::Member(asked) => NextHop::Node(asked),
            Upstream::Routes(_) if entry.out_records.was_asked(NextHop::Node(from)) => {
                NextHop::Node(from)
            }
            _ => return Err(Counter::Unsolicited),
        };
        if !entry.out_records.awaits(hop, refused.nonce) {
            return Err(Counter::Unsolicited);
        }
        self.incoming_nack(batch, id, hop, refused, nack);
        Ok(())
    }

    fn incoming_nack(
        &mut self,
        batch: &Batch<'_>,
        id: EntryId,
        from: NextHop,
        refused: &Interest<'_>,
        nack: Nack,
    ) {
        batch.count(Counter::NacksReceived);
        let Some(entry) = self.pit.get_mut(id) else {
            return;
        };
        // A duplicate is one Nonce's fault, so the others get a turn with theirs or a new one.
        let is_at_fault = |one: &InRecord<_>| Some(one.request.nonce) == refused.nonce;
        let is_a_clients = entry.in_records.iter().any(is_at_fault);
        let deserves_turn =
            |one: &InRecord<_>| !is_at_fault(one) && (is_a_clients || !one.request.is_nonce_used);
        if nack.reason == nack::DUPLICATE && entry.in_records.iter().any(deserves_turn) {
            let is_alone = entry.out_records.pending().count() == 1;
            if is_alone && entry.out_records.untried().is_none() {
                let at_fault = self.pit.take_in_records(id, is_at_fault);
                self.refuse(batch, refused, &at_fault, nack);
            }
            self.repeat(batch, id);
        } else {
            entry.out_records.note_nack(from, nack);
            self.ask_untried(batch, id);
        }
        self.go_on(batch, id);
    }

    /// A store that was peeked at has nothing. That may come after another's Data.
    pub(super) fn absent(&mut self, batch: &Batch<'_>, id: EntryId) {
        let Some(entry) = self.pit.get_mut(id) else {
            return;
        };
        if let Search::Running { unanswered, .. } = &mut entry.search {
            *unanswered -= 1;
            if *unanswered == 0 {
                entry.search = Search::Over;
                self.go_on(batch, id);
            }
        } else if matches!(entry.upstream, Upstream::PreviousHome(_))
            && let Some(entry) = self.pit.remove(id)
        {
            for in_record in &entry.in_records {
                self.ask_again(batch, &entry, in_record);
            }
        }
    }

    /// Ends an entry that nobody can answer.
    pub(super) fn give_up(&mut self, batch: &Batch<'_>, id: EntryId) {
        let Some(entry) = self.pit.remove(id) else {
            return;
        };
        let nack = entry.out_records.least_severe_nack().unwrap_or_else(|| {
            batch.count(Counter::NoRoute);
            nack::NO_ROUTE.into()
        });
        if let Ok(interest) = Interest::parse(&entry.interest) {
            self.refuse(batch, &interest, &entry.in_records, nack);
        }
    }

    /// Gives each that still waits its own Nonce and lifetime back.
    fn refuse(
        &mut self,
        batch: &Batch<'_>,
        interest: &Interest<'_>,
        in_records: &[InRecord<F::Downstream>],
        nack: Nack,
    ) {
        for in_record in in_records.iter().filter(|one| one.expires > batch.now) {
            let interest = &interest.rewritten(Forwarding {
                nonce: in_record.request.nonce,
                lifetime_ms: in_record.lifetime_ms,
                hops: 0,
            });
            batch.count(Counter::Nacks);
            (self.faces).reply(batch, &in_record.request, Reply::Nack { interest, nack });
        }
    }

    /// Refuses a request that is not in the PIT.
    pub(super) fn outgoing_nack(
        &mut self,
        batch: &Batch<'_>,
        interest: &Interest<'_>,
        request: &Request<F::Downstream>,
        nack: Nack,
    ) {
        batch.count(Counter::Nacks);
        let interest = &interest.forwarded(request.nonce, 0);
        (self.faces).reply(batch, request, Reply::Nack { interest, nack });
    }
}
