//! Real [`State`]s on a made-up network, disk and clock, checked against the rule each millisecond.
//!
//! Each record has a key of its own, and every store is taken to hold that key from just before.

use std::collections::{BTreeMap, HashSet};
use std::net::SocketAddr;

use fastrand::Rng;

use super::clock::SILENCE;
use super::log::{FeedId, Gap, News, Position};
use super::message::Message;
use super::peer::Ability;
use super::record::{Cause, Record};
use super::replica::{CatchUp, Published, Replica};
use super::saved::JournalEntry;
use super::state::State;

pub(super) const LARGE_LOG: usize = 1 << 20;
pub(super) const SMALL_LOG: usize = 4096;
const LONGEST_KEY: usize = 2500;
/// IPv6's least MTU, less the headers of IPv6, UDP and steering.
const MAX_MESSAGE_BYTES: usize = 1280 - 40 - 8 - 32;
/// What the socket of a paused process holds.
const INBOX_LEN: usize = 20;
/// After running and reaching each other for this long, two nodes are no longer cut off.
const REUNION: u64 = 500;

#[derive(Default)]
pub(super) struct Node {
    state: Option<State>,
    run: FeedId,
    pub(super) journal: Option<Vec<u8>>,
    synced_len: usize,
    rewritten_len: usize,
    /// The events whose keys are out of its store, and those that a crash would leave so.
    removed: HashSet<usize>,
    flushed: HashSet<usize>,
    pub(super) gaps: Vec<Gap>,
    paused_until: u64,
    tick_at: u64,
    inbox: Vec<Packet>,
}

#[derive(Clone, Default)]
pub(super) struct Link {
    pub(super) is_cut: bool,
    losses_in_a_row: u8,
    /// For how long both ends have run since it was last cut either way.
    whole_for: u64,
    /// The sender's newest run that has been heard.
    heard_run: FeedId,
}

#[derive(Clone)]
pub(super) struct Packet {
    from: usize,
    to: usize,
    run: FeedId,
    bytes: Vec<u8>,
}

struct Event {
    record: Record,
    at: u64,
    publisher: usize,
    published: Published,
    end: Position,
    is_acknowledged: bool,
    /// Whether a journal that may have been its only one was lost.
    may_be_lost: bool,
    /// For each node, whether it has been cut off from the publisher, and so may serve the key.
    was_cut_off: Vec<bool>,
    /// For each node, how long it has been able to reach one that has the record.
    in_reach_for: Vec<u64>,
}

pub(super) struct World {
    seed: u64,
    random: Rng,
    pub(super) now: u64,
    log_bytes: usize,
    /// The percentage of packets that are lost, and that are doubled.
    mishaps: u8,
    pub(super) delay: std::ops::RangeInclusive<u64>,
    pub(super) nodes: Vec<Node>,
    /// By sender and receiver.
    pub(super) links: Vec<Vec<Link>>,
    pub(super) in_flight: BTreeMap<u64, Vec<Packet>>,
    events: Vec<Event>,
    /// The events that some store may still hold the key of.
    open: Vec<usize>,
}

pub(super) fn address(node: usize) -> SocketAddr {
    ([192, 0, 2, 1], node as u16).into()
}

impl Node {
    fn write(&mut self, entry: JournalEntry<'_>) {
        entry.write(self.journal.as_mut().unwrap());
    }

    fn sync(&mut self) {
        self.synced_len = self.journal.as_ref().map_or(0, Vec::len);
    }

    fn rewrite(&mut self, now: u64) {
        self.journal = Some(self.state.as_ref().unwrap().to_saved().to_bytes(now));
        self.sync();
        self.rewritten_len = self.synced_len;
    }

    fn apply(&mut self, news: &News, now: u64) {
        if let Some(gap) = news.gap {
            self.gaps.push(gap);
            let doubts = self.state.as_mut().unwrap().note_gap(gap, now);
            self.write(JournalEntry::Doubts(doubts));
        }
        let number = |record: &Record| usize::from_be_bytes(*record.key.first_chunk().unwrap());
        self.removed.extend(news.records.iter().map(number));
    }

    fn has(&self, (feed, end): Position) -> bool {
        (self.state.as_ref()).is_some_and(|state| state.replica.log.end(feed) >= end)
    }
}

impl World {
    /// A cluster whose nodes have met.
    pub(super) fn new(seed: u64, size: usize, log_bytes: usize) -> Self {
        let mut world = Self {
            seed,
            random: Rng::with_seed(seed),
            now: 1_800_000_000_000,
            log_bytes,
            mishaps: 0,
            delay: 1..=1,
            nodes: (0..size).map(|_| Node::default()).collect(),
            links: vec![vec![Link::default(); size]; size],
            in_flight: BTreeMap::new(),
            events: Vec::new(),
            open: Vec::new(),
        };
        (0..size).for_each(|node| world.start(node));
        world.run(REUNION);
        world
    }

    pub(super) fn replica(&mut self, node: usize) -> &mut Replica {
        &mut self.nodes[node].state.as_mut().unwrap().replica
    }

    fn is_running(&self, node: usize) -> bool {
        self.nodes[node].state.is_some() && self.now >= self.nodes[node].paused_until
    }

    pub(super) fn is_current(&self, node: usize) -> bool {
        let state = self.nodes[node].state.as_ref();
        state.is_some_and(|state| self.now < state.replica.lease_end())
    }

    /// Whether a node's store has the event's key, and nothing keeps that from being used as it is.
    fn holds(&self, node: usize, number: usize) -> bool {
        let (node, event) = (&self.nodes[node], &self.events[number]);
        !node.removed.contains(&number)
            && node
                .state
                .as_ref()
                .map(State::doubts)
                .is_some_and(|doubts| {
                    let is_change = event.record.cause == Cause::Change;
                    event.at > doubts.purged_until
                        && !(is_change && event.at <= doubts.changed_until)
                })
    }

    pub(super) fn serves(&self, node: usize, number: usize) -> bool {
        self.is_current(node) && self.holds(node, number)
    }

    pub(super) fn is_acknowledged(&self, number: usize) -> bool {
        self.events[number].is_acknowledged
    }

    pub(super) fn start(&mut self, index: usize) {
        let others = (0..self.nodes.len()).filter(|&other| other != index);
        let peers: Vec<_> = others.map(address).collect();
        let (node, now) = (&mut self.nodes[index], self.now);
        (node.run, node.tick_at) = (self.random.u64(1..), now);
        let journal = node.journal.as_deref();
        let (mut state, news) = State::recover(journal, self.log_bytes, node.run, &peers, now);
        state.replica.wake(now);
        for peer in peers {
            state.replica.set_ability(peer, Ability::KeepsLog);
        }
        (node.state, node.journal) = (Some(state), Some(Vec::new()));
        node.apply(&news, now);
        node.rewrite(now);
    }

    /// A loss of power: the store forgets all that was not flushed, and the journal some.
    pub(super) fn crash(&mut self, index: usize) {
        let node = &mut self.nodes[index];
        let journal = node.journal.as_mut().unwrap();
        journal.truncate(self.random.usize(node.synced_len..=journal.len()));
        (node.state, node.paused_until, node.inbox) = (None, 0, Vec::new());
        node.removed.clone_from(&node.flushed);
        self.open = (0..self.events.len()).collect();
    }

    pub(super) fn stop(&mut self, node: usize) {
        let now = self.now;
        self.replica(node).leave(now);
        self.post(node);
        self.settle(node);
        self.nodes[node].sync();
        self.crash(node);
    }

    /// Flips a bit in the journal of a node that is down, or gives it an empty disk.
    fn spoil_disk(&mut self, index: usize) {
        let node = &mut self.nodes[index];
        if let Some(journal) = node.journal.as_mut().filter(|_| self.random.bool()) {
            journal[self.random.usize(..node.synced_len)] ^= 1 << self.random.u8(..8);
        } else {
            (node.journal, node.flushed) = (None, (0..self.events.len()).collect());
            node.removed.clone_from(&node.flushed);
        }
        for event in &mut self.events {
            event.may_be_lost |= event.publisher == index;
        }
    }

    pub(super) fn pause(&mut self, node: usize, time: u64) {
        self.nodes[node].paused_until = self.now + time;
    }

    pub(super) fn set_cut(&mut self, one: usize, other: usize, is_cut: bool) {
        (self.links[one][other].is_cut, self.links[other][one].is_cut) = (is_cut, is_cut);
    }

    pub(super) fn settle(&mut self, index: usize) {
        let ends = self.replica(index).log.unsettled_ends();
        let node = &mut self.nodes[index];
        node.flushed.clone_from(&node.removed);
        for end in ends {
            self.replica(index).log.settle(end);
            self.nodes[index].write(JournalEntry::Settled(end));
        }
    }

    /// Gives the event's number.
    pub(super) fn publish(&mut self, publisher: usize, is_purge: bool, key_len: usize) -> usize {
        let (number, now, size) = (self.events.len(), self.now, self.nodes.len());
        let mut key = number.to_be_bytes().to_vec();
        key.resize(key_len, b'k');
        let (id, as_prefix) = (number as u64, self.random.bool());
        let purge = is_purge.then_some(Cause::Purge { id, as_prefix });
        let cause = purge.unwrap_or(Cause::Change);
        let (record, node) = (Record { key, cause }, &mut self.nodes[publisher]);
        let replica = &mut node.state.as_mut().unwrap().replica;
        let (published, ()) = replica.publish(&record, now, |chunk| {
            JournalEntry::Chunk(chunk).write(node.journal.as_mut().unwrap());
        });
        node.removed.insert(number);
        node.tick_at = now;
        let was_cut_off =
            |other: usize| other != publisher && self.links[publisher][other].whole_for < REUNION;
        self.events.push(Event {
            record,
            at: now,
            publisher,
            published,
            end: (node.run, replica.log.end(node.run)),
            is_acknowledged: false,
            may_be_lost: false,
            was_cut_off: (0..size).map(was_cut_off).collect(),
            in_reach_for: vec![0; size],
        });
        self.open.push(number);
        self.post(publisher);
        number
    }

    fn post(&mut self, from: usize) {
        for (to, bytes) in std::mem::take(&mut self.replica(from).outbox) {
            assert!(bytes.len() <= MAX_MESSAGE_BYTES);
            let (to, run) = (usize::from(to.port()), self.nodes[from].run);
            let link = &mut self.links[from][to];
            // A lease has two rounds to spare. A link that loses more counts as cut.
            let is_lost = self.random.u8(..100) < self.mishaps && link.losses_in_a_row < 2;
            link.losses_in_a_row = if is_lost { link.losses_in_a_row + 1 } else { 0 };
            if is_lost || link.is_cut {
                continue;
            }
            let packet = Packet {
                from,
                to,
                run,
                bytes,
            };
            if self.random.u8(..100) < self.mishaps {
                let at = self.now + self.random.u64(1..3000);
                self.in_flight.entry(at).or_default().push(packet.clone());
            }
            let at = self.now + self.random.u64(self.delay.clone());
            self.in_flight.entry(at).or_default().push(packet);
        }
    }

    pub(super) fn deliver(
        &mut self,
        Packet {
            from,
            to,
            run,
            bytes,
        }: Packet,
    ) {
        let (message, now) = (Message::parse(&bytes).unwrap(), self.now);
        if let Some(news) = self.replica(to).receive(address(from), &message, now) {
            let node = &mut self.nodes[to];
            node.apply(&news, now);
            node.write(JournalEntry::Chunk(message.chunk.unwrap()));
            node.tick_at = now;
        }
        if run == self.nodes[from].run {
            self.links[from][to].heard_run = run;
        }
        self.post(to);
    }

    pub(super) fn run(&mut self, time: u64) {
        for _ in 0..time {
            self.now += 1;
            for packet in self.in_flight.remove(&self.now).unwrap_or_default() {
                let (is_running, node) = (self.is_running(packet.to), &mut self.nodes[packet.to]);
                if is_running || (node.state.is_some() && node.inbox.len() < INBOX_LEN) {
                    node.inbox.push(packet);
                }
            }
            // First, since a client's thread may be the first to run after a pause.
            self.acknowledge();
            self.check_rule();
            for node in 0..self.nodes.len() {
                if self.is_running(node) {
                    self.work(node);
                }
            }
            self.note_reach();
            if self.now.is_multiple_of(50) {
                self.check_copies();
                self.close_events();
            }
        }
    }

    fn work(&mut self, index: usize) {
        let now = self.now;
        if now >= self.nodes[index].tick_at {
            self.nodes[index].tick_at = now + self.replica(index).tick(now);
            self.post(index);
            self.check_rule();
        }
        for packet in std::mem::take(&mut self.nodes[index].inbox) {
            self.deliver(packet);
        }
        let node = &mut self.nodes[index];
        if node.journal.as_ref().unwrap().len() > node.rewritten_len + self.log_bytes {
            node.rewrite(now);
        }
    }

    fn acknowledge(&mut self) {
        for &number in &self.open {
            let is_running = self.is_running(self.events[number].publisher);
            let event = &mut self.events[number];
            let node = &mut self.nodes[event.publisher];
            if is_running && !event.is_acknowledged && node.run == event.end.0 {
                let replica = &node.state.as_ref().unwrap().replica;
                if replica.has_spread(event.published, self.now) {
                    event.is_acknowledged = true;
                    node.sync();
                }
            }
        }
    }

    /// Keeps the books of who has had a chance to hear from whom.
    fn note_reach(&mut self) {
        let size = self.nodes.len();
        for (one, other) in (0..size).flat_map(|one| (0..size).map(move |other| (one, other))) {
            if self.links[one][other].is_cut || self.links[other][one].is_cut {
                self.links[one][other].whole_for = 0;
            } else if self.is_running(one) && self.is_running(other) {
                self.links[one][other].whole_for += 1;
            }
        }
        for &number in &self.open {
            for node in 0..size {
                if self.nodes[node].flushed.contains(&number) {
                    continue;
                }
                let event = &self.events[number];
                let is_joined = |other: usize| self.links[other][node].whole_for > 0;
                let can_tell = |other| {
                    self.is_running(other) && is_joined(other) && self.nodes[other].has(event.end)
                };
                let is_in_reach = self.is_running(node) && (0..size).any(can_tell);
                let asks_in_vain =
                    event.is_acknowledged && !self.is_current(node) && !can_tell(event.publisher);
                let is_cut_off =
                    node != event.publisher && (asks_in_vain || !is_joined(event.publisher));
                let event = &mut self.events[number];
                event.was_cut_off[node] |= is_cut_off;
                event.in_reach_for[node] = u64::from(is_in_reach) * (event.in_reach_for[node] + 1);
            }
        }
    }

    /// What is acknowledged is served only by a node that was cut off, and is not yet back.
    fn check_rule(&self) {
        for &number in &self.open {
            let event = &self.events[number];
            for node in 0..self.nodes.len() {
                let may_serve = event.was_cut_off[node] && event.in_reach_for[node] < REUNION;
                assert!(
                    !event.is_acknowledged || may_serve || !self.serves(node, number),
                    "seed {}: node {node} serves what node {} invalidated {} ms ago",
                    self.seed,
                    event.publisher,
                    self.now - event.at,
                );
            }
        }
    }

    /// A node that has a record copies its key from none that has yet to hear.
    fn check_copies(&self) {
        for &number in &self.open {
            let event = &self.events[number];
            for from in (0..self.nodes.len()).filter(|&from| self.holds(from, number)) {
                for (to, node) in self.nodes.iter().enumerate() {
                    if node.has(event.end) && self.links[from][to].heard_run == self.nodes[from].run
                    {
                        let replica = &node.state.as_ref().unwrap().replica;
                        let copies = replica.may_copy_from(address(from), &event.record.key);
                        assert!(!copies, "seed {}: node {to} copies from {from}", self.seed);
                    }
                }
            }
        }
    }

    /// Only saves time. A crash opens them all again.
    fn close_events(&mut self) {
        let mut open = std::mem::take(&mut self.open);
        open.retain(|&number| {
            let event = &self.events[number];
            let is_done =
                |node: usize| self.nodes[node].has(event.end) && !self.holds(node, number);
            !(event.is_acknowledged && (0..self.nodes.len()).all(is_done))
        });
        self.open = open;
    }

    fn check_bounds(&mut self, node: usize) {
        let log_bytes = self.log_bytes;
        let (log, mut bytes) = (&self.replica(node).log, 0);
        // Only whole records are dropped.
        let unfinished: u64 = log.feeds().map(|id| log.end(id) - log.whole_end(id)).sum();
        log.for_each_chunk(|chunk, _| bytes += chunk.bytes.len());
        assert!(
            bytes <= log_bytes + unfinished as usize,
            "seed {}",
            self.seed
        );
    }

    fn misbehave(&mut self, spoils_disks: bool) {
        let (size, now) = (self.nodes.len(), self.now);
        let (node, other) = (self.random.usize(..size), self.random.usize(..size));
        if self.nodes[node].state.is_none() {
            if spoils_disks && self.random.u8(..4) == 0 {
                self.spoil_disk(node);
            }
            return self.start(node);
        } else if !self.is_running(node) {
            return;
        }
        match self.random.u8(..20) {
            0 => self.crash(node),
            1 => self.stop(node),
            // A node that hardly ever runs counts as cut off.
            2..=4 if now > self.nodes[node].paused_until + REUNION => {
                let time = self.random.u64(50..2 * SILENCE);
                self.pause(node, time);
            }
            5 if node != other => self.links[node][other].is_cut = true,
            6 => (0..size).for_each(|other| self.set_cut(node, other, node != other)),
            7..=9 => self.heal(),
            10 | 11 => self.settle(node),
            kind => {
                for _ in 0..if kind == 12 { 8 } else { 1 } {
                    let longest = if self.random.bool() { LONGEST_KEY } else { 40 };
                    let (is_purge, len) = (self.random.u8(..4) == 0, self.random.usize(8..longest));
                    self.publish(node, is_purge, len);
                }
            }
        }
        if self.nodes[node].state.is_some() {
            self.check_bounds(node);
        }
    }

    fn heal(&mut self) {
        for link in self.links.iter_mut().flatten() {
            link.is_cut = false;
        }
    }

    /// Mends everything, after which all must agree.
    pub(super) fn converge(&mut self) {
        let (seed, size) = (self.seed, self.nodes.len());
        self.heal();
        for node in 0..size {
            if self.nodes[node].state.is_none() {
                self.start(node);
            }
        }
        let resumed = self.nodes.iter().map(|node| node.paused_until).max();
        self.run(resumed.unwrap().saturating_sub(self.now) + SILENCE);
        for node in 0..size {
            assert!(self.is_current(node), "seed {seed}: node {node} is behind");
            assert_eq!(
                self.replica(node).catch_up(),
                CatchUp::Complete,
                "seed {seed}"
            );
        }
        for (number, event) in self.events.iter().enumerate() {
            let holders = self.nodes.iter().filter(|node| node.has(event.end)).count();
            let has_crashed = self.nodes[event.publisher].run != event.end.0;
            assert!(
                event.is_acknowledged || has_crashed,
                "seed {seed}: {number} hangs"
            );
            if holders > 0 || (event.is_acknowledged && !event.may_be_lost) {
                assert_eq!(holders, size, "seed {seed}: {number} has not spread");
                assert!(
                    (0..size).all(|node| !self.holds(node, number)),
                    "seed {seed}"
                );
            }
        }
    }
}

/// `SEEDS=2000` in the environment makes a longer search.
fn simulate(log_bytes: usize, spoils_disks: bool) -> Vec<Gap> {
    let seeds = std::env::var("SEEDS").map_or(12, |count| count.parse().unwrap());
    let run = |seed| {
        let mut world = World::new(seed, 2 + seed as usize % 3, log_bytes);
        world.mishaps = world.random.choice([0, 5, 25]).unwrap();
        world.delay = 1..=world.random.choice([1, 5, 20]).unwrap();
        for _ in 0..60 {
            world.misbehave(spoils_disks);
            let longest = world.random.choice([3, 100, 700]).unwrap();
            let time = world.random.u64(1..longest);
            world.run(time);
        }
        world.converge();
        world.nodes.into_iter().flat_map(|node| node.gaps)
    };
    (0..seeds).flat_map(run).collect()
}

#[test]
fn the_rule_holds_and_nothing_is_doubted_while_the_log_has_room() {
    assert_eq!(simulate(LARGE_LOG, false), []);
}

#[test]
fn the_rule_holds_when_the_log_overflows() {
    let gaps = simulate(SMALL_LOG, false);
    assert!(gaps.contains(&Gap::Changes) && gaps.contains(&Gap::Purges));
}

#[test]
fn the_rule_holds_when_disks_are_damaged_or_replaced() {
    assert!(simulate(LARGE_LOG, true).contains(&Gap::Purges));
}
