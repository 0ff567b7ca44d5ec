//! The pipelines, with faces that only record and a clock that the test moves.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use cache_node::Node;
use cache_policy::strategy::Note;
use cluster::{Config, OriginUrl, Size};
use ndn::link::{PitToken, nack};
use ndn::{Data, Interest};
use tempfile::TempDir;
use testkit::{data, interest, interest_with};

use super::{Dispatcher, Faces, Forwarder};
use crate::batch::Batch;
use crate::counters::{Counter, Counters, Outcome};
use crate::packet::{Incoming, IncomingData, OutgoingData, Reply};
use crate::request::{Downstream, Request, Role};
use crate::table::fib::Fib;
use crate::table::pit::EntryId;

#[derive(Clone, Copy, Debug, PartialEq)]
struct Client(u8);

impl Downstream for Client {
    fn is_member(&self) -> bool {
        false
    }

    fn is_same_as(&self, other: &Self) -> bool {
        self == other
    }

    fn ingress(&self) -> Option<SocketAddr> {
        None
    }
}

#[derive(Debug, PartialEq)]
enum Sent {
    /// To the origin with this port.
    Interest(u16),
    Data(Client, Vec<u8>),
    Nack(Client, u64),
}

impl Faces for Vec<Sent> {
    type Downstream = Client;

    fn reply(&mut self, _: &Batch<'_>, request: &Request<Client>, reply: Reply<'_>) {
        self.push(match reply {
            Reply::Data(data) => Sent::Data(request.downstream, data.payload.bytes().to_vec()),
            Reply::Nack { reason, .. } => Sent::Nack(request.downstream, reason),
            Reply::Absent => panic!("no client peeks"),
        });
    }

    fn ask_origin(&mut self, origin: SocketAddr, _: &[u8]) {
        self.push(Sent::Interest(origin.port()));
    }

    fn ask_member(&mut self, member: SocketAddr, _: &[u8], _: &Request<Client>, _: EntryId) {
        panic!("a lone node asked {member}");
    }

    fn delegate(&mut self, member: SocketAddr, _: &[u8], _: &Request<Client>) {
        panic!("a lone node delegated to {member}");
    }

    fn transfer(&mut self, member: SocketAddr, _: u64, _: OutgoingData<'_>) {
        panic!("a lone node sent {member} a copy");
    }
}

fn address(port: u16) -> SocketAddr {
    ([127, 0, 0, 1], port).into()
}

/// A lone node with one shard, and the origins 1 and 2 for `/a`.
struct Rig {
    forwarder: Forwarder<Vec<Sent>>,
    counters: Counters,
    now: Instant,
    node: Node,
    _store: TempDir,
}

impl Rig {
    fn new() -> Self {
        let store = TempDir::new().unwrap();
        let mut config = Config::new(Vec::new());
        let origin = |port| cluster::Origin::new("/a", OriginUrl::Udp(address(port)));
        config.origins = vec![origin(1), origin(2)];
        config.nodes = vec![cluster::Node::new(
            "n1",
            address(3),
            store.path().into(),
            Size(8 << 20),
        )];
        let node = Node::open(config.into(), "n1").unwrap();
        let dispatcher = Dispatcher::new(0, 1, |_, _| panic!("nothing here waits for a disk"));
        Self {
            forwarder: Forwarder::new(Vec::new(), node.core(), Arc::default(), dispatcher),
            counters: Counters::default(),
            now: Instant::now(),
            node,
            _store: store,
        }
    }

    /// Runs one batch, and gives what it has sent.
    fn run(&mut self, packet: Option<Incoming<'_, Client>>) -> Outcome<Vec<Sent>> {
        let snapshot = self.node.core().snapshot();
        let fib = Fib::new(snapshot.routes());
        let batch = Batch {
            now: self.now,
            ..Batch::new(&snapshot, &fib, &self.counters)
        };
        packet.map_or(Ok(()), |mut packet| {
            self.forwarder.receive(&batch, &mut packet)
        })?;
        self.forwarder.time_out(&batch);
        Ok(std::mem::take(self.forwarder.faces()))
    }

    fn ask(&mut self, client: u8, wire: &[u8]) -> Vec<Sent> {
        let request = Request::new(
            Client(client),
            PitToken::default(),
            Note::default(),
            Role::Entry,
        );
        self.run(Some(Incoming::Interest {
            wire,
            request,
            is_from_member: false,
        }))
        .unwrap()
    }

    fn answer(&mut self, origin: u16, wire: &[u8]) -> Outcome<Vec<Sent>> {
        let data = IncomingData {
            packet: Data::parse(wire).unwrap(),
            fresh_ms: 1000,
            no_cache: false,
        };
        self.run(Some(Incoming::OriginData {
            origin: address(origin),
            data,
        }))
    }

    fn refuse(&mut self, origin: u16, wire: &[u8]) -> Outcome<Vec<Sent>> {
        let (origin, interest) = (address(origin), Interest::parse(wire).unwrap());
        self.run(Some(Incoming::OriginNack {
            origin,
            interest,
            reason: nack::CONGESTION,
        }))
    }

    fn wait(&mut self, milliseconds: u64) -> Vec<Sent> {
        self.now += Duration::from_millis(milliseconds);
        self.run(None).unwrap()
    }
}

#[test]
fn two_misses_share_one_interest_and_the_third_request_hits() {
    let (mut rig, wire) = (Rig::new(), data("/a/1", Some(1000), b"x"));
    let data_for = |client| Sent::Data(Client(client), wire.clone());
    assert_eq!(rig.ask(1, &interest("/a/1")), [Sent::Interest(1)]);
    assert_eq!(rig.ask(2, &interest("/a/1")), []);
    assert_eq!(rig.answer(9, &wire), Err(Counter::Unsolicited));
    assert_eq!(rig.answer(1, &wire).unwrap(), [data_for(1), data_for(2)]);
    assert_eq!(rig.answer(1, &wire), Err(Counter::Unsolicited));
    assert_eq!(rig.ask(3, &interest("/a/1")), [data_for(3)]);
    assert_eq!(rig.counters.get(Counter::Hits), 1);
}

#[test]
fn a_name_outside_the_fib_and_a_looping_nonce_are_refused() {
    let (mut rig, wire) = (Rig::new(), interest("/a/1"));
    assert_eq!(
        rig.ask(1, &interest("/b")),
        [Sent::Nack(Client(1), nack::NO_ROUTE)]
    );
    assert_eq!(rig.ask(1, &wire), [Sent::Interest(1)]);
    assert_eq!(rig.ask(2, &wire), [Sent::Nack(Client(2), nack::DUPLICATE)]);
}

#[test]
fn a_nack_reaches_the_client_only_once_every_origin_has_sent_one() {
    let (mut rig, wire) = (Rig::new(), interest("/a/1"));
    assert_eq!(rig.ask(1, &wire), [Sent::Interest(1)]);
    assert_eq!(rig.refuse(2, &wire), Err(Counter::Unsolicited));
    assert_eq!(rig.refuse(1, &wire).unwrap(), [Sent::Interest(2)]);
    assert_eq!(
        rig.refuse(2, &wire).unwrap(),
        [Sent::Nack(Client(1), nack::CONGESTION)]
    );
    assert_eq!(rig.forwarder.waiting(), 0);
}

#[test]
fn a_silent_origin_is_tried_last_for_ten_seconds() {
    let mut rig = Rig::new();
    let brief = interest_with("/a/1", |it| it.lifetime = Some(Duration::from_secs(4)));
    assert_eq!(rig.ask(1, &brief), [Sent::Interest(1)]);
    assert_eq!(rig.wait(499), []);
    assert_eq!(rig.wait(1), [Sent::Interest(2)]);
    assert_eq!(rig.wait(10_000), []);
    assert_eq!(rig.counters.get(Counter::Expired), 1);
    assert_eq!(rig.ask(1, &interest("/a/2")), [Sent::Interest(2)]);
    assert_eq!(rig.wait(1), []);
    assert_eq!(rig.ask(1, &interest("/a/3")), [Sent::Interest(1)]);
}
