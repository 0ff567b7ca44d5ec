//! What a node knows of another node and its log.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use rustc_hash::FxHashMap;

use super::contact::Contact;
use super::log::{FeedId, Log, Position};
use super::message::Message;

/// Whether a node keeps the log, as its answers to probes say.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Ability {
    Unknown,
    KeepsLog,
    /// It is of an earlier release, and is sent nothing.
    KeepsNone,
}

pub(super) struct Peer {
    pub(super) address: SocketAddr,
    pub(super) ability: Ability,
    /// The run that all of this is about.
    pub(super) run: FeedId,
    /// Its ends of the feeds, as far as it has said.
    ends: FxHashMap<FeedId, u64>,
    /// The feeds that it may lack part of, each with the start of a record that it has all before.
    pub(super) lacking: BTreeMap<FeedId, u64>,
    /// The newest stamp that came from it.
    pub(super) stamp: u64,
    /// The newest of this node's stamps that it has had.
    pub(super) echo: u64,
    /// No more chunks are sent until it has had this stamp.
    pub(super) chunks_sent: u64,
    pub(super) sent_at: u64,
    pub(super) contact: Contact,
    /// Whether this node has caught up with it since starting.
    pub(super) is_synced: bool,
}

impl Peer {
    pub(super) fn new(address: SocketAddr, log: &Log) -> Self {
        let mut peer = Self {
            address,
            ability: Ability::Unknown,
            run: 0,
            ends: FxHashMap::default(),
            lacking: BTreeMap::new(),
            stamp: 0,
            echo: 0,
            chunks_sent: 0,
            sent_at: 0,
            contact: Contact::default(),
            is_synced: false,
        };
        peer.start_run(0, log);
        peer
    }

    /// Whether a message is from a run that has ended, and was overtaken by the next one's.
    pub(super) fn has_outlived(&self, message: &Message<'_>) -> bool {
        // The echo lets in a new run whose clock was set back.
        message.run != self.run && message.stamp < self.stamp && message.echo <= self.echo
    }

    /// A new run may have lost the end of any feed.
    pub(super) fn start_run(&mut self, run: FeedId, log: &Log) {
        (self.run, self.stamp, self.chunks_sent) = (run, 0, 0);
        self.ends.clear();
        self.lacking = log.feeds().map(|feed| (feed, 0)).collect();
    }

    /// Its end of a feed, if it has said.
    pub(super) fn end(&self, feed: FeedId) -> Option<u64> {
        self.ends.get(&feed).copied()
    }

    pub(super) fn note_end(&mut self, (feed, end): Position, log: &Log) {
        // An offer is repeated until it is taken, so there is no need to keep one of an unknown feed.
        if log.end(feed) == 0 && !self.lacking.contains_key(&feed) {
            return;
        }
        let known = self.ends.entry(feed).or_default();
        *known = end.max(*known);
        if *known >= log.end(feed) {
            self.lacking.remove(&feed);
        } else if let Some(from) = self.lacking.get_mut(&feed) {
            *from = log.record_start((feed, *from), *known);
        }
    }

    /// This node's log has grown, from a record that starts at this position.
    pub(super) fn note_growth(&mut self, (feed, from): Position, log: &Log) {
        if self.end(feed).unwrap_or(0) < log.end(feed) {
            self.lacking.entry(feed).or_insert(from);
        }
    }

    /// Whether it may lack an invalidation of `key` that this node has.
    pub(super) fn may_hold_invalid(&self, key: &[u8], log: &Log) -> bool {
        let mut lacking = self.lacking.iter();
        lacking.any(|(&feed, &from)| log.has_covering((feed, from), key))
    }
}
