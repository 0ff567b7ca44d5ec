//! An entry's outgoing Interests: the first, repeats for those who join, and fail-over.

use std::time::Duration;

use ndn::link::nack;
use ndn::{Forwarding, Interest, MAX_PACKET_BYTES};

use super::Forwarder;
use super::faces::Faces;
use crate::batch::Batch;
use crate::counters::Counter;
use crate::request::{Request, Role};
use crate::table::fib::NextHop;
use crate::table::pit::EntryId;
use crate::table::pit_entry::{Search, Upstream};

const PREVIOUS_HOME_PATIENCE: Duration = Duration::from_millis(200);
const NEXT_HOP_PATIENCE: Duration = Duration::from_millis(500);
/// How long an answer is still stored, however short the Interest's lifetime.
const MIN_WAIT: Duration = Duration::from_millis(100);
const MAX_DUE_PER_BATCH: usize = 256;

impl<F: Faces> Forwarder<F> {
    /// Ends each event of an entry: asks a next hop if none as good is pending, and searches or
    /// gives up if none is left.
    pub(super) fn go_on(&mut self, batch: &Batch<'_>, id: EntryId) {
        while (self.pit.get(id)).is_some_and(|entry| entry.out_records.has_better_untried()) {
            self.ask_untried(batch, id);
        }
        if (self.pit.get(id)).is_some_and(|entry| entry.out_records.pending().next().is_none())
            && !self.search(batch, id)
        {
            self.give_up(batch, id);
        }
        if let Some(entry) = self.pit.get_mut(id) {
            let patience = match entry.upstream {
                Upstream::PreviousHome(_) => Some(PREVIOUS_HOME_PATIENCE),
                _ => entry.out_records.untried().map(|_| NEXT_HOP_PATIENCE),
            };
            let latest = |patience| entry.expires.min(batch.now + patience);
            entry.fail_over_at = patience.map(|wait| entry.fail_over_at.unwrap_or(latest(wait)));
        }
        self.pit.reschedule(id);
    }

    /// Sees to it that a request that has joined an entry fares no worse than alone. The Interest
    /// that is out may be lost, or expire first, so it is repeated while there is still time.
    pub(super) fn join(&mut self, batch: &Batch<'_>, id: EntryId, lifetime: Duration) {
        batch.count(Counter::Aggregated);
        if let Some(entry) = self.pit.get_mut(id) {
            let expiries = entry.out_records.pending().map(|(_, expires)| expires);
            let latest = batch.now + lifetime / 4;
            entry.repeat_at = expiries.chain(entry.repeat_at).chain([latest]).min();
        }
    }

    /// Asks the pending next hops again. That does not put fail-over off, or a hasty client would
    /// keep a dead origin from ever being given up.
    pub(super) fn repeat(&mut self, batch: &Batch<'_>, id: EntryId) {
        let Some(entry) = self.pit.get_mut(id) else {
            return;
        };
        entry.repeat_at = None;
        let pending: Vec<_> = entry.out_records.pending().map(|(hop, _)| hop).collect();
        if !pending.is_empty()
            && let Some(request) = entry.next_request(true)
        {
            for hop in pending {
                self.outgoing_interest(batch, id, hop, &request);
            }
        }
    }

    pub(super) fn ask_untried(&mut self, batch: &Batch<'_>, id: EntryId) {
        let Some(entry) = self.pit.get_mut(id) else {
            return;
        };
        let Some(hop) = entry.out_records.untried() else {
            return;
        };
        if !entry.sent_nonces.is_empty() {
            batch.count(Counter::OriginFailovers);
        }
        let Some(request) = entry.next_request(false) else {
            return drop(self.pit.remove(id));
        };
        entry.fail_over_at = None;
        self.outgoing_interest(batch, id, hop, &request);
    }

    /// Sends the entry's Interest with the request's Nonce, to last as long as anyone waits.
    fn outgoing_interest(
        &mut self,
        batch: &Batch<'_>,
        id: EntryId,
        hop: NextHop,
        request: &Request<F::Downstream>,
    ) {
        let Some(entry) = self.pit.get_mut(id) else {
            return;
        };
        let expires = entry.wanted_until().unwrap_or(batch.now);
        entry.out_records.note_sent(hop, request.nonce, expires);
        if entry.sent_nonces.len() == 1 {
            entry.expires = entry.expires.max(batch.now + MIN_WAIT);
        }
        let Ok(interest) = Interest::parse(&entry.interest) else {
            return;
        };
        let wire = interest.rewritten(Forwarding {
            nonce: request.nonce,
            lifetime_ms: (expires - batch.now).as_micros().div_ceil(1000) as u64,
            // The cluster counts as one hop.
            hops: u8::from(!matches!(hop, NextHop::Node(_))),
        });
        // A Nonce or a lifetime has been added, and a producer would exit on so long a packet.
        if wire.len() > MAX_PACKET_BYTES {
            batch.count(Counter::Malformed);
            return entry.out_records.note_nack(hop, nack::NO_ROUTE.into());
        }
        let is_marked = request.congestion_mark;
        match hop {
            NextHop::Origin(origin) => {
                self.faces.ask_origin(origin, &wire, is_marked);
                batch.count(Counter::OriginFetches);
            }
            NextHop::Producer(face) => match self.faces.ask_producer(batch, face, &wire, is_marked)
            {
                Ok(()) => batch.count(Counter::OriginFetches),
                Err(cause) => {
                    batch.count(cause);
                    let reason = match cause {
                        Counter::FaceClosed => nack::NO_ROUTE,
                        _ => nack::CONGESTION,
                    };
                    entry.out_records.note_nack(hop, reason.into());
                }
            },
            NextHop::Node(node) => {
                let role = match entry.upstream {
                    Upstream::PreviousHome(_) => Role::Peek,
                    Upstream::Member(_) => Role::Chosen,
                    Upstream::Routes(_) => Role::Produce,
                };
                (self.faces).ask_member(node, &wire, &Request { role, ..*request }, id);
                if role != Role::Peek {
                    batch.count(Counter::MemberFetches);
                }
            }
        }
    }

    /// Deals with the entries whose upstreams have been silent for too long.
    pub(crate) fn time_out(&mut self, batch: &Batch<'_>) {
        for _ in 0..MAX_DUE_PER_BATCH {
            let Some((_, id)) = self.pit.next_due().filter(|&(due, _)| due <= batch.now) else {
                return;
            };
            self.run_timers(batch, id);
        }
    }

    fn run_timers(&mut self, batch: &Batch<'_>, id: EntryId) {
        let now = batch.now;
        let Some(entry) = self.pit.get_mut(id) else {
            return;
        };
        let is_silent = entry.fail_over_at.take_if(|time| *time <= now).is_some();
        let is_to_repeat = entry.repeat_at.is_some_and(|time| time <= now);
        let is_to_search = matches!(entry.search, Search::Due(time) if time <= now);
        let is_previous_home = matches!(entry.upstream, Upstream::PreviousHome(_));
        if matches!(entry.search, Search::Running { until, .. } if until <= now) {
            entry.search = Search::Over;
        }
        if is_silent && !is_previous_home {
            for (hop, _) in entry.out_records.pending() {
                self.measurements.note_timeout(hop, now);
            }
        }
        if entry.wanted_until().is_none_or(|until| until <= now) {
            batch.count(Counter::Expired);
            return self.pit.expire(id, now);
        }
        self.pit.take_in_records(id, |one| one.expires <= now);
        if is_silent && is_previous_home {
            return self.absent(batch, id);
        }
        if is_to_repeat {
            self.repeat(batch, id);
        }
        if is_silent {
            self.ask_untried(batch, id);
        }
        if is_to_search {
            self.search(batch, id);
        }
        self.go_on(batch, id);
    }
}
