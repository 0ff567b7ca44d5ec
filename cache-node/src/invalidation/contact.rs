//! Who waits for whom, between this node and one other.

use super::clock::{ANSWER_TIME, LEASE, Moment, SILENCE};

#[derive(Default)]
pub(super) struct Contact {
    /// When messages last went both ways.
    exchanged_at: Option<u64>,
    /// Until this running time, it may be serving hits in the belief that it hears of everything.
    waited_for_until: u64,
    /// Since this node started or woke it has not caught up with it: the running time to give up.
    awaited_until: Option<u64>,
    lead: Option<Lead>,
}

/// The other node has records that this one lacks.
#[derive(Clone, Copy)]
struct Lead {
    stops_hits_at: u64,
    /// The running time at which it counts as cut off, unless it speaks again.
    until: u64,
}

impl Contact {
    /// Waits out a lease that it may have taken while this node was not there to hear.
    pub(super) fn wait_out_lease(&mut self, now: Moment) {
        self.waited_for_until = now.running + SILENCE;
    }

    /// Holds hits back until this node has caught up with it, or it has had its time to answer.
    pub(super) fn await_catch_up(&mut self, now: Moment) {
        (self.exchanged_at, self.awaited_until) = (None, Some(now.running + ANSWER_TIME));
        self.wait_out_lease(now);
    }

    /// It has answered something recent.
    pub(super) fn note_exchange(&mut self, now: Moment) {
        (self.exchanged_at, self.waited_for_until) = (Some(now.wall), now.running + SILENCE);
        self.awaited_until = self.awaited_until.and(Some(now.running + ANSWER_TIME));
    }

    /// It has offered what this node lacks. If it is waiting for this one, that is not yet
    /// acknowledged, so hits can go on for a while.
    pub(super) fn note_lead(&mut self, says_it_waits: bool, now: Moment) {
        let is_waiting = says_it_waits && self.is_within(LEASE, now);
        let at = now.wall + if is_waiting { LEASE / 2 } else { 0 };
        self.lead = Some(Lead {
            stops_hits_at: self.lead.map_or(at, |lead| lead.stops_hits_at.min(at)),
            until: now.running + ANSWER_TIME,
        });
    }

    pub(super) fn note_caught_up(&mut self) {
        (self.awaited_until, self.lead) = (None, None);
    }

    pub(super) fn note_leaving(&mut self) {
        (self.exchanged_at, self.waited_for_until) = (None, 0);
    }

    pub(super) fn give_up_if_silent(&mut self, now: Moment) {
        self.awaited_until.take_if(|until| now.running >= *until);
        self.lead.take_if(|lead| now.running >= lead.until);
    }

    pub(super) fn is_within(&self, time: u64, now: Moment) -> bool {
        self.exchanged_at.is_some_and(|at| now.wall < at + time)
    }

    pub(super) fn is_awaited(&self) -> bool {
        self.awaited_until.is_some()
    }

    pub(super) fn is_waited_for(&self, now: Moment) -> bool {
        now.running < self.waited_for_until
    }

    /// The time from which it keeps this node from using its store.
    pub(super) fn stops_hits_at(&self) -> u64 {
        match self.lead {
            _ if self.is_awaited() => 0,
            lead => lead.map_or(u64::MAX, |lead| lead.stops_hits_at),
        }
    }
}
