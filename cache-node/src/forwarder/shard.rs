//! One shard's state and its loop.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use datapath::XskQueues;
use ndn::{Interest, Reassembler};
use router_common::header::{MAGIC, kind, shard_key};
use rustc_hash::FxHashMap;

use super::Port;
use super::asker::Asker;
use super::direct::PathMtus;
use super::mailbox::{Letter, Stage};
use super::pending::Pending;
use super::sockets::Sockets;
use crate::io::{Arrival, Inbox, Io, Outbox};
use crate::monitor::Presence;
use crate::{Cooperation, Core, Counter, Snapshot, SnapshotCache};

const LONGEST_SLEEP: Duration = Duration::from_secs(1);
/// How soon to try again when the device would not take all of a lane's frames.
const RETRY_LANE: Duration = Duration::from_micros(200);

/// The counter of the reason, if a packet was dropped.
pub(super) type Outcome = Result<(), Counter>;

/// What stays the same through one batch of work.
pub(super) struct Moment<'a> {
    pub(super) snapshot: &'a Snapshot,
    pub(super) now: Instant,
    /// On the wall clock, which freshness is stored by.
    pub(super) now_ms: u64,
}

impl<'a> Moment<'a> {
    fn new(snapshot: &'a Snapshot) -> Self {
        Self {
            snapshot,
            now: Instant::now(),
            now_ms: cache_store::now_ms(),
        }
    }
}

pub(super) struct Shard {
    pub(super) index: usize,
    pub(super) core: Arc<Core>,
    pub(super) presence: Arc<Presence>,
    pub(super) ports: Arc<[Port]>,
    pub(super) sockets: Sockets,
    pub(super) cooperation: Cooperation,
    pub(super) pending: Pending,
    pub(super) outbox: Outbox,
    pub(super) lane: Option<XskQueues>,
    /// The requests that each router's kernel has steered here, by its place in the file.
    pub(super) arrivals: Vec<u64>,
    pub(super) path_mtus: PathMtus,
    /// Apart, so that clients' fragments cannot push out those of origins.
    pub(super) client_pieces: Reassembler,
    pub(super) origin_pieces: Reassembler,
    /// Origins that were slow to answer, and until when they are tried last.
    pub(super) suspects: FxHashMap<SocketAddr, Instant>,
    /// Room for the store key in hand, and for a reply that must be cut up.
    pub(super) key: Vec<u8>,
    pub(super) scratch: Vec<u8>,
}

impl Shard {
    pub(super) fn new(
        index: usize,
        core: Arc<Core>,
        presence: Arc<Presence>,
        ports: Arc<[Port]>,
        sockets: Sockets,
        lane: Option<XskQueues>,
    ) -> Self {
        Self {
            index,
            cooperation: Cooperation::new(core.clone()),
            core,
            presence,
            ports,
            sockets,
            pending: Pending::default(),
            outbox: Outbox::default(),
            lane,
            arrivals: Vec::new(),
            path_mtus: PathMtus::default(),
            client_pieces: Reassembler::default(),
            origin_pieces: Reassembler::default(),
            suspects: FxHashMap::default(),
            key: Vec::new(),
            scratch: Vec::new(),
        }
    }

    pub(super) fn run(mut self, started: impl FnOnce()) {
        let bells = self.lane.iter().flat_map(XskQueues::descriptors);
        let bells: Vec<_> = bells.chain([self.port().mailbox.bell()]).collect();
        let mut io = Io::new(&self.sockets.all(), &bells);
        self.port()
            .io_uring
            .store(matches!(io, Io::Uring(_)), Relaxed);
        started();
        let mut snapshots = SnapshotCache::new(self.core.clone());
        let (mut letters, mut inbox) = (Vec::new(), Inbox::default());
        let mut longest_sleep = LONGEST_SLEEP;
        while !self.presence.stopped.load(Relaxed) {
            let until_due = self
                .pending
                .next_due()
                .map(|(due, _)| due.saturating_duration_since(Instant::now()));
            inbox.clear();
            io.receive(
                until_due.unwrap_or(longest_sleep).min(longest_sleep),
                &mut inbox,
            );
            let has_more = self.receive_from_lane(&mut inbox);
            // Taken after the wait, and held until the outbox, which uses its sockets, is sent.
            let moment = Moment::new(snapshots.get());
            self.receive_all(&moment, &inbox);
            self.port().mailbox.collect(&mut letters);
            for letter in letters.drain(..) {
                self.open(&moment, letter);
            }
            self.attend_to_due(&moment);
            // Before anything is sent, so that a node told to stop knows of every fetch under way.
            self.port()
                .counters
                .waiting
                .store(self.pending.waiting() as u64, Relaxed);
            let is_behind = self.lane.as_mut().is_some_and(XskQueues::flush);
            longest_sleep = match (has_more, is_behind) {
                (true, _) => Duration::ZERO,
                (_, true) => RETRY_LANE,
                _ => LONGEST_SLEEP,
            };
            let lost = self.outbox.flush();
            self.port().counters.add(Counter::SendFailed, lost);
        }
    }

    /// Adds one batch, and says whether more may be waiting.
    fn receive_from_lane(&mut self, inbox: &mut Inbox) -> bool {
        let (Port { counters, lane, .. }, mut arrived) = (&self.ports[self.index], [0; 2]);
        let take = |datagram: Result<(SocketAddr, &[u8]), Option<IpAddr>>| match datagram {
            Ok((from, bytes)) => {
                counters.count(Counter::AfXdpReceived);
                arrived[usize::from(matches!(bytes, [MAGIC, _, kind::PROBE, ..]))] += 1;
                inbox.push(
                    Arrival {
                        socket: Sockets::LISTENER,
                        from,
                        local: None,
                    },
                    bytes,
                    None,
                );
            }
            Err(sender) => {
                counters.count(Counter::Malformed);
                // The lane may be what spoils a client's packets, but a stranger's prove nothing.
                let is_known = |ip| self.core.snapshot().members.may_answer(ip);
                arrived[0] += u64::from(!sender.is_some_and(is_known));
            }
        };
        let has_more = self.lane.as_mut().is_some_and(|lane| lane.receive(take));
        for (total, more) in lane
            .arrived
            .iter()
            .zip(arrived)
            .filter(|&(_, more)| more > 0)
        {
            total.fetch_add(more, Relaxed);
        }
        has_more
    }

    #[inline]
    pub(super) fn port(&self) -> &Port {
        &self.ports[self.index]
    }

    #[inline]
    pub(super) fn count(&self, counter: Counter) {
        self.port().counters.count(counter);
    }

    /// Takes a request on from `stage`, in the shard that owns its name.
    pub(super) fn resume_at_owner(
        &mut self,
        moment: &Moment<'_>,
        interest: &Interest<'_>,
        asker: Asker,
        stage: Stage,
    ) {
        let owner = usize::from(shard_key(asker.hash)) % self.ports.len();
        if owner == self.index {
            self.resume(moment, interest, asker, stage);
        } else if !self.ports[owner].mailbox.post(Letter::Request {
            interest: interest.wire.to_vec(),
            asker,
            stage,
        }) {
            self.count(Counter::QueueFull);
        }
    }

    fn open(&mut self, moment: &Moment<'_>, letter: Letter) {
        match letter {
            Letter::Request {
                interest,
                asker,
                stage,
            } => {
                if let Ok(interest) = Interest::parse(&interest) {
                    self.resume(moment, &interest, asker, stage);
                }
            }
            Letter::Datagram(arrival, bytes) => self.receive(moment, arrival, &bytes),
            Letter::Shipment {
                to,
                hash,
                note,
                entry,
            } => self.ship_entry(moment, to, hash, note, &entry),
            Letter::Audit(tour) => self.add_to_audit(moment, tour),
            Letter::TestLane(witness) => self.test_lane(moment, witness),
        }
    }

    fn resume(&mut self, moment: &Moment<'_>, interest: &Interest<'_>, asker: Asker, stage: Stage) {
        self.set_key(interest.name);
        match stage {
            Stage::Read { by_prefix, entry } => {
                self.judge(moment, interest, &asker, by_prefix, entry);
            }
            Stage::Missed => self.fetch_missed(moment, interest, asker),
            Stage::Routed(next) => self.forward(moment, interest, asker, next),
        }
    }
}
