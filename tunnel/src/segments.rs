//! What the node's process does with the segments that its kernel has not delivered, and with claims.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use cache_node::Snapshot;
use cluster::Sender;
use cluster_secret::Sealer;
use parking_lot::Mutex;
use router_common::audit;
use router_common::header::Header;
use router_common::tcp::{Flow, Segment};
use router_common::tunnel::{Claim, stage};

use crate::counters::{Counter, Counters};
use crate::messages;
use crate::second_chance::{Action, Outcome, Peer, SecondChance};

pub(crate) struct Segments {
    /// The node's address.
    pub(crate) listen: SocketAddr,
    sealer: Arc<Sealer>,
    second_chance: Mutex<SecondChance>,
    pub(crate) counters: Mutex<Counters>,
}

impl Segments {
    pub(crate) fn new(listen: SocketAddr, sealer: Arc<Sealer>) -> Self {
        Self {
            listen,
            sealer,
            second_chance: Mutex::new(SecondChance::new(Instant::now())),
            counters: Mutex::default(),
        }
    }

    pub(crate) fn follow_peers(&self, snapshot: &Snapshot) {
        let routes = snapshot.routes();
        let peer = |node| Peer {
            address: routes.config().node(node).listen,
            is_up: routes.is_up(node),
        };
        let others = routes.ids().filter(|&node| node != snapshot.me());
        self.second_chance.lock().peers = others.map(peer).collect();
    }

    pub(crate) fn tick(&self, now: Instant) {
        let mut second_chance = self.second_chance.lock();
        second_chance.tick(now, |action| self.act(action));
        (self.counters.lock().forwarded_connections).store(second_chance.len() as u64, Relaxed);
    }

    pub(crate) fn take_claim(&self, from: SocketAddr, body: &[u8]) -> Option<()> {
        let Claim { flow, is_own } = audit::read(body)?;
        let mut second_chance = self.second_chance.lock();
        second_chance.take_claim(from, flow, is_own != 0, Instant::now(), |action| {
            self.act(action);
        });
        Some(())
    }

    /// Has the kernel look at a segment that came in fragments, in a train, or by an interface that
    /// has no program.
    pub(crate) fn hand_to_kernel(&self, from: SocketAddr, datagram: &[u8]) -> Option<()> {
        let (header, packet) = Header::split(datagram)?;
        Segment::of(packet)?;
        if from == self.listen {
            self.counters.lock().count(Counter::Undeliverable);
        } else {
            // A card joins the two segments of a router's test into a train.
            let is_clients = header.stage() != stage::FINAL;
            self.counters
                .lock()
                .add(Counter::SlowPath, is_clients.into());
            let relayed = |header: Header| header.at_stage(header.stage().max(stage::RELAYED));
            self.send(self.listen, &messages::rewrapped(datagram, relayed));
        }
        Some(())
    }

    /// Takes a segment that the kernel has not delivered.
    pub(crate) fn take_unwanted(
        &self,
        snapshot: &Snapshot,
        datagram: &[u8],
        is_open: bool,
    ) -> Option<()> {
        let (header, packet) = Header::split(datagram)?;
        let segment = Segment::of(packet)?;
        match header.stage() {
            stage::SOUGHT | stage::FORWARDED => {
                let asker = header.client();
                matches!(snapshot.members.sender(asker)?, Sender::Node(_))
                    .then(|| self.send(asker, &messages::claim(segment.flow, is_open)))
            }
            stage::STEERED | stage::RELAYED if !segment.is_syn() => {
                self.find_owner(segment.flow, datagram);
                Some(())
            }
            _ => {
                self.counters.lock().count(Counter::Undeliverable);
                Some(())
            }
        }
    }

    fn find_owner(&self, flow: Flow, datagram: &[u8]) {
        let mut second_chance = self.second_chance.lock();
        match second_chance.take_segment(flow, datagram, Instant::now(), |action| self.act(action))
        {
            Outcome::Known => {}
            Outcome::Sought => self.counters.lock().count(Counter::Searches),
            Outcome::Refused => self.counters.lock().count(Counter::Overloaded),
        }
    }

    fn act(&self, action: Action<'_>) {
        match action {
            Action::Ask(node, flow) => self.send(node, &messages::question(&flow, self.listen)),
            Action::Forward(node, datagram) => {
                self.counters.lock().count(Counter::Forwarded);
                let forwarded =
                    |header: Header| header.at_stage(stage::FORWARDED).with_client(self.listen);
                self.send(node, &messages::rewrapped(datagram, forwarded));
            }
            Action::Reset(datagram) => {
                self.counters.lock().count(Counter::Reset);
                self.send(
                    self.listen,
                    &messages::rewrapped(datagram, |header| header.at_stage(stage::FINAL)),
                );
            }
        }
    }

    /// What is lost, TCP or the search repeats.
    fn send(&self, to: SocketAddr, datagram: &[u8]) {
        self.sealer.send(to, &[datagram]);
    }
}
