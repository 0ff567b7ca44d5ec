//! How nodes keep their logs alike, and when one may use its store. It does no I/O.
//!
//! Every node offers every other what that is not known to have, whoever wrote it. A node that has
//! started or stood still uses its store only once it has caught up with each node that answers.
//! That leave is a lease, shorter than the others wait for a silent node. So when an invalidation
//! is acknowledged, each node has it, or is not using its store, or is cut off.

use std::net::SocketAddr;

use super::clock::{ANSWER_TIME, Clock, LEASE, Moment, ROUND, SILENCE};
use super::contact::Contact;
use super::log::{Chunk, FeedId, Log, News, Position};
use super::message::{MAX_CHUNK_BYTES, MAX_POSITIONS, Message, flag};
use super::peer::{Ability, Peer};
use super::record::Record;

/// The milliseconds between tries while something is awaited.
const RETRY: u64 = 5;
const CHUNKS_AT_ONCE: usize = 16;
/// Stamps are times with this many bits to count in, so that an echo shows its age.
const STAMP_BITS: u32 = 10;

/// How sure a node is that it missed nothing while it was down.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum CatchUp {
    /// No other node has answered.
    Alone,
    /// Those that have answered were down too, and some have not.
    Partial,
    Complete,
}

/// A record that this node has published.
#[derive(Clone, Copy)]
pub(super) struct Published {
    end: u64,
    /// By this running time, a node that is in contact and lacks it has stopped using its store.
    deadline: u64,
}

pub(super) struct Replica {
    pub(super) log: Log,
    run: FeedId,
    peers: Vec<Peer>,
    stamp: u64,
    clock: Clock,
    round_at: u64,
    /// Only a message that echoes a later stamp says anything of the present.
    woke_stamp: u64,
    /// The running time at which it last stood still, and its stamp then.
    resumed_at: u64,
    resumed_stamp: u64,
    catch_up: CatchUp,
    is_leaving: bool,
    /// The messages to send.
    pub(super) outbox: Vec<(SocketAddr, Vec<u8>)>,
}

impl Replica {
    /// `is_first_run` says that there is no earlier run whose store this one takes over.
    pub(super) fn new(log: Log, run: FeedId, is_first_run: bool, now: u64) -> Self {
        Self {
            log,
            run,
            peers: Vec::new(),
            stamp: now << STAMP_BITS,
            clock: Clock::new(now),
            round_at: now,
            woke_stamp: now << STAMP_BITS,
            resumed_at: 0,
            resumed_stamp: now << STAMP_BITS,
            catch_up: if is_first_run {
                CatchUp::Complete
            } else {
                CatchUp::Alone
            },
            is_leaving: false,
            outbox: Vec::new(),
        }
    }

    /// Takes up the other nodes of a cluster file.
    pub(super) fn set_peers(&mut self, addresses: &[SocketAddr], now: u64) {
        self.peers.retain(|peer| addresses.contains(&peer.address));
        for &address in addresses {
            if self.index_of(address).is_none() {
                let mut peer = Peer::new(address, &self.log);
                peer.contact.wait_out_lease(self.clock.at(now));
                self.peers.push(peer);
            }
        }
        self.judge_catch_up();
    }

    fn index_of(&self, address: SocketAddr) -> Option<usize> {
        self.peers.iter().position(|peer| peer.address == address)
    }

    pub(super) fn ability(&self, address: SocketAddr) -> Option<Ability> {
        Some(self.peers[self.index_of(address)?].ability)
    }

    pub(super) fn set_ability(&mut self, address: SocketAddr, ability: Ability) {
        let Some(peer) = self.peers.iter_mut().find(|peer| peer.address == address) else {
            return;
        };
        peer.ability = ability;
        if ability == Ability::KeepsNone {
            (peer.contact, peer.is_synced) = (Contact::default(), true);
            self.judge_catch_up();
        }
    }

    /// Holds hits back until each node has been caught up with, or has had its time to answer.
    pub(super) fn wake(&mut self, now: u64) {
        (self.woke_stamp, self.round_at) = (self.stamp, now);
        self.resume(now, Contact::await_catch_up);
    }

    fn resume(&mut self, now: u64, renew: fn(&mut Contact, Moment)) {
        self.clock.advance(now);
        let now = self.clock.at(now);
        (self.resumed_at, self.resumed_stamp) = (now.running, self.stamp);
        for peer in &mut self.peers {
            if peer.ability != Ability::KeepsNone {
                renew(&mut peer.contact, now);
                peer.sent_at = 0;
            }
        }
    }

    /// A clock that was set back hides how long the process stood still, so that counts too.
    fn notice_pause(&mut self, now: u64) -> Moment {
        if !(self.round_at..self.round_at + LEASE).contains(&now) {
            self.wake(now);
        } else if self.clock.has_stalled(now) {
            // A node that came back meanwhile has given up on this one, and is using its store.
            self.resume(now, Contact::wait_out_lease);
        }
        self.clock.at(now)
    }

    /// Sends what is due, and gives the time until the next call.
    pub(super) fn tick(&mut self, now: u64) -> u64 {
        let now = self.notice_pause(now);
        self.clock.advance(now.wall);
        let is_round = now.wall >= self.round_at + ROUND;
        if is_round {
            self.round_at = now.wall;
        }
        let is_heard = |peer: &Peer| peer.contact.is_within(ANSWER_TIME, now);
        // A node that is cut off asks often, to learn at once that it is back.
        let is_cut_off = !self.peers.iter().any(is_heard);
        let retry = RETRY * self.peers.len().div_ceil(8) as u64;
        let mut wait = self.round_at + ROUND - now.wall;
        for index in 0..self.peers.len() {
            let peer = &mut self.peers[index];
            peer.contact.give_up_if_silent(now);
            let is_urgent = peer.contact.is_awaited()
                || (is_cut_off && peer.ability == Ability::KeepsLog)
                || (is_heard(peer) && !peer.lacking.is_empty());
            if is_urgent {
                wait = wait.min(retry);
            }
            if is_round || (is_urgent && now.wall >= peer.sent_at + retry) {
                let wants_reply = peer.contact.is_awaited() || !is_heard(peer);
                self.send(index, Vec::new(), wants_reply, now);
            }
        }
        wait
    }

    /// Adds a record to this node's feed and sends it out. `keep` is given it for the journal.
    pub(super) fn publish<R>(
        &mut self,
        record: &Record,
        now: u64,
        keep: impl FnOnce(Chunk<'_>) -> R,
    ) -> (Published, R) {
        let now = self.notice_pause(now);
        let chunk = Chunk {
            feed: self.run,
            offset: self.log.end(self.run),
            dropped_purges_end: None,
            bytes: &record.to_bytes(),
        };
        self.append(chunk);
        for index in 0..self.peers.len() {
            let peer = &self.peers[index];
            if peer.contact.is_waited_for(now) && peer.echo >= peer.chunks_sent {
                self.send_chunks(index, true, now);
                self.send(index, Vec::new(), false, now);
            }
        }
        let (end, deadline) = (self.log.end(self.run), now.running + SILENCE);
        (Published { end, deadline }, keep(chunk))
    }

    fn append(&mut self, chunk: Chunk<'_>) -> Option<News> {
        let from = self.log.whole_end(chunk.feed);
        let news = self.log.append(chunk)?;
        for peer in &mut self.peers {
            peer.note_growth((chunk.feed, from), &self.log);
        }
        Some(news)
    }

    /// Takes a message. The store must be rid of what the news names before the outbox is sent.
    pub(super) fn receive(
        &mut self,
        from: SocketAddr,
        message: &Message<'_>,
        now: u64,
    ) -> Option<News> {
        let now = self.notice_pause(now);
        let index = (self.index_of(from)).filter(|&at| !self.peers[at].has_outlived(message))?;
        let news = message.chunk.and_then(|chunk| self.append(chunk));
        let peer = &mut self.peers[index];
        peer.ability = Ability::KeepsLog;
        if peer.run != message.run {
            peer.start_run(message.run, &self.log);
        }
        for &position in message.offers.iter().chain(&message.answers) {
            peer.note_end(position, &self.log);
        }
        if message.stamp > peer.stamp {
            self.note_contact(index, message, now);
        }
        let peer = &self.peers[index];
        let is_answer = !message.answers.is_empty() && peer.echo >= peer.chunks_sent;
        let wants_reply = peer.contact.is_awaited() && !message.has(flag::IN_CONTACT);
        let has_more = is_answer && !peer.lacking.is_empty();
        if has_more {
            self.send_chunks(index, false, now);
        }
        if has_more || !message.offers.is_empty() || message.has(flag::WANTS_REPLY) {
            let answer = |&(feed, _): &Position| (feed, self.log.end(feed));
            let answers = message.offers.iter().map(answer).collect();
            self.send(index, answers, wants_reply, now);
        }
        news
    }

    fn note_contact(&mut self, index: usize, message: &Message<'_>, now: Moment) {
        let peer = &mut self.peers[index];
        peer.stamp = message.stamp;
        let is_ahead = (message.offers.iter()).any(|&(feed, end)| self.log.end(feed) < end);
        if is_ahead {
            peer.contact.note_lead(message.has(flag::IN_CONTACT), now);
        }
        if message.has(flag::LEAVING) {
            // If this lay in the socket during a pause, a later run may be serving by now.
            if message.echo > self.resumed_stamp {
                peer.contact.note_leaving();
            }
            return;
        }
        let is_recent = (self.woke_stamp + 1..=self.stamp).contains(&message.echo)
            && now.wall < (message.echo >> STAMP_BITS) + SILENCE;
        if !is_recent {
            return;
        }
        peer.echo = peer.echo.max(message.echo);
        peer.contact.note_exchange(now);
        if !is_ahead && message.has(flag::IN_CONTACT) && message.has(flag::COMPLETE) {
            peer.contact.note_caught_up();
            peer.is_synced = true;
            if message.has(flag::CAUGHT_UP) {
                self.catch_up = CatchUp::Complete;
            }
            self.judge_catch_up();
        }
    }

    fn judge_catch_up(&mut self) {
        if self.catch_up == CatchUp::Complete || self.peers.iter().all(|peer| peer.is_synced) {
            self.catch_up = CatchUp::Complete;
        } else if self.peers.iter().any(|peer| peer.is_synced) {
            self.catch_up = CatchUp::Partial;
        }
    }

    /// Sends a node what it has said that it lacks, or else just what is new in this node's feed.
    fn send_chunks(&mut self, index: usize, only_own: bool, now: Moment) {
        let peer = &self.peers[index];
        let positions: Vec<_> = if only_own {
            vec![(self.run, peer.end(self.run).unwrap_or(0))]
        } else {
            let known = |&feed: &FeedId| Some((feed, peer.end(feed)?));
            let feeds = peer.lacking.keys().take(MAX_POSITIONS);
            feeds.filter_map(known).collect()
        };
        let (mut buffer, mut left) = (Vec::new(), CHUNKS_AT_ONCE);
        for (feed, mut from) in positions {
            while left > 0
                && let Some(chunk) = self.log.read((feed, from), MAX_CHUNK_BYTES, &mut buffer)
            {
                (from, left) = (chunk.offset + chunk.bytes.len() as u64, left - 1);
                let message = Message {
                    chunk: Some(chunk),
                    ..Message::default()
                };
                self.post(index, message, now);
                self.peers[index].chunks_sent = self.stamp;
            }
        }
    }

    fn send(&mut self, index: usize, answers: Vec<Position>, wants_reply: bool, now: Moment) {
        let lacking = &self.peers[index].lacking;
        let offers = lacking.keys().take(MAX_POSITIONS);
        let message = Message {
            flags: (u8::from(lacking.len() <= MAX_POSITIONS) * flag::COMPLETE)
                | (u8::from(wants_reply) * flag::WANTS_REPLY),
            offers: offers.map(|&feed| (feed, self.log.end(feed))).collect(),
            answers,
            ..Message::default()
        };
        self.post(index, message, now);
    }

    fn post(&mut self, index: usize, mut message: Message<'_>, now: Moment) {
        let peer = &mut self.peers[index];
        if peer.ability != Ability::KeepsLog {
            return;
        }
        self.stamp = (self.stamp + 1).max(now.wall << STAMP_BITS);
        (message.run, message.stamp, message.echo) = (self.run, self.stamp, peer.stamp);
        message.flags |= (u8::from(peer.contact.is_within(SILENCE, now)) * flag::IN_CONTACT)
            | (u8::from(self.catch_up == CatchUp::Complete) * flag::CAUGHT_UP)
            | (u8::from(self.is_leaving) * flag::LEAVING);
        peer.sent_at = now.wall;
        self.outbox.push((peer.address, message.to_bytes()));
    }

    /// Stops using the store for good, and says so.
    pub(super) fn leave(&mut self, now: u64) {
        self.is_leaving = true;
        for index in 0..self.peers.len() {
            self.send(index, Vec::new(), false, self.clock.at(now));
        }
    }

    /// The time before which the store may be used.
    pub(super) fn lease_end(&self) -> u64 {
        let allowed_by = |peer: &Peer| peer.contact.stops_hits_at().min(self.round_at + LEASE);
        let end = self.peers.iter().map(allowed_by).min().unwrap_or(u64::MAX);
        if self.is_leaving { 0 } else { end }
    }

    pub(super) fn catch_up(&self) -> CatchUp {
        self.catch_up
    }

    /// The nodes that it has not caught up with since it started.
    pub(super) fn unsynced(&self) -> impl Iterator<Item = SocketAddr> {
        let peers = self.peers.iter().filter(|peer| !peer.is_synced);
        peers.map(|peer| peer.address)
    }

    /// Whether a record is at every node that is still waited for at `now`.
    pub(super) fn has_spread(&self, record: Published, now: u64) -> bool {
        let (has_stalled, now) = (self.clock.has_stalled(now), self.clock.at(now));
        let is_overdue = now.running >= record.deadline.max(self.resumed_at + SILENCE);
        let is_excused = |peer: &Peer| is_overdue || !peer.contact.is_waited_for(now);
        (self.lacking(record)).all(|peer| !has_stalled && is_excused(peer))
    }

    /// Whether it is at every node that keeps the log.
    pub(super) fn is_everywhere(&self, record: Published) -> bool {
        self.lacking(record).next().is_none()
    }

    fn lacking(&self, record: Published) -> impl Iterator<Item = &Peer> {
        let lacks = move |peer: &&Peer| {
            peer.ability != Ability::KeepsNone && peer.end(self.run).unwrap_or(0) < record.end
        };
        self.peers.iter().filter(lacks)
    }

    /// Whether a node has every invalidation of `key` that this one has, so that it may be asked.
    pub(super) fn may_copy_from(&self, address: SocketAddr, key: &[u8]) -> bool {
        let peer = self.index_of(address).map(|index| &self.peers[index]);
        peer.is_none_or(|peer| {
            peer.ability == Ability::KeepsNone || !peer.may_hold_invalid(key, &self.log)
        })
    }
}
