//! One thread's connections: their bound, and their timeouts.

use std::cmp::Reverse;
use std::rc::Rc;
use std::time::{Duration, Instant};

use cluster::HttpSettings;
use tokio::task::AbortHandle;

use super::peer::{Peer, Port};

pub(super) const TICK: Duration = Duration::from_millis(250);
/// A response that has stood still for this long may lose its place to a new connection.
const STALLED_TICKS: u32 = 40;
/// A full table is searched once for this share of its connections.
const DISPLACED_SHARE: usize = 32;

/// Oldest first.
#[derive(Default)]
pub(super) struct Table(Vec<(Rc<Peer>, AbortHandle)>);

impl Table {
    pub(super) fn len(&self) -> usize {
        self.0.len()
    }

    pub(super) fn add(&mut self, peer: Rc<Peer>, task: AbortHandle) {
        self.0.push((peer, task));
    }

    /// Closes the connections that `is_doomed` picks, and counts them. Forgets those that have ended.
    fn close(&mut self, mut is_doomed: impl FnMut(usize, &Peer) -> bool) -> u64 {
        let (mut index, mut closed) = (0, 0);
        self.0.retain(|(peer, task)| {
            index += 1;
            let is_open = !task.is_finished();
            if is_open && is_doomed(index - 1, peer) {
                // The kernel would go on offering what a client has not taken.
                peer.activity
                    .needs_reset
                    .set(peer.activity.responses.get() > 0);
                task.abort();
                closed += 1;
                return false;
            }
            is_open
        });
        closed
    }

    /// Lets one tick pass, and closes the connections whose time is up.
    pub(super) fn tick(&mut self, settings: &HttpSettings) -> u64 {
        let ticks = |time: Duration| time.div_duration_f32(TICK).ceil() as u32;
        let limits = [settings.header_timeout.0, settings.client_timeout.0].map(ticks);
        self.close(|_, Peer { activity, port, .. }| {
            activity.quiet_ticks.update(|ticks| ticks.saturating_add(1));
            let is_responding = activity.responses.get() > 0;
            // HTTP/2 may still hold the end of a response that counts as sent.
            let has_unsent = is_responding || activity.ignores_writes.get();
            if has_unsent && activity.waits.get() == 0 && activity.quiet_ticks.get() > 1 {
                activity.check_reading();
            }
            // A member reads as slowly as its client does, which it times out itself.
            let is_excused = activity.waits.get() > 0 || (is_responding && *port == Port::Members);
            let limit = limits[usize::from(activity.is_past_head.get())];
            !is_excused && activity.quiet_ticks.get() > limit
        })
    }

    /// Closes the connections from addresses that the cluster file no longer admits.
    pub(super) fn close_refused(&mut self) -> u64 {
        self.close(|_, peer| peer.refusal().is_some())
    }

    /// Closes the members' connections whose secret has been dropped.
    pub(super) fn close_unproven(&mut self) -> u64 {
        let now = Instant::now();
        self.close(|_, peer| match peer.activity.responses.get() {
            0 => peer.has_void_proof(),
            _ => (peer.proof.get()).is_some_and(|proof| proof.has_expired(now)),
        })
    }

    pub(super) fn close_idle(&mut self) {
        // A tick of quiet lets the end of the last response leave HTTP/2's buffer.
        self.close(|_, Peer { activity, .. }| {
            activity.responses.get() == 0 && activity.quiet_ticks.get() > 1
        });
    }

    /// Tries to get below `limit` by closing the connections that are least missed. Counts them.
    pub(super) fn make_room(&mut self, limit: usize) -> u64 {
        if self.len() < limit {
            return 0;
        }
        self.close(|_, _| false);
        let excess = (self.len() + 1 + limit / DISPLACED_SHARE).saturating_sub(limit);
        let rank = |(index, (peer, _)): (usize, &(Rc<Peer>, _))| {
            let activity = &peer.activity;
            let (is_busy, quiet) = (activity.responses.get() > 0, activity.quiet_ticks.get());
            // One that has just come has had no chance to send, and counts as having done so.
            let is_proven = activity.is_past_head.get() || quiet == 0;
            (!is_busy || quiet >= STALLED_TICKS).then_some((
                is_busy,
                is_proven,
                Reverse(quiet),
                index,
            ))
        };
        let mut ranks: Vec<_> = self.0.iter().enumerate().filter_map(rank).collect();
        ranks.sort_unstable();
        let mut doomed: Vec<_> = ranks.iter().take(excess).map(|rank| rank.3).collect();
        doomed.sort_unstable();
        self.close(|index, _| doomed.binary_search(&index).is_ok())
    }
}
