//! The pipelines, with faces that only record and a clock that the test moves.

mod fail_over;
mod joining;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use cache_node::Node;
use cache_policy::strategy::Note;
use cluster::{Config, OriginUrl, Size};
use cluster_secret::Secrets;
use ndn::link::PitToken;
use ndn::{Data, Interest};
use tempfile::TempDir;
use testkit::interest_with;

use super::{Dispatcher, Faces, Forwarder};
use crate::applications::Applications;
use crate::batch::Batch;
use crate::counters::{Counters, Outcome};
use crate::packet::{Incoming, IncomingData, OutgoingData, Reply};
use crate::request::{Downstream, FaceId, Request, Role};
use crate::table::fib::{Fib, NextHop};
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

    fn is_same_neighbour(&self, other: &Self) -> bool {
        self == other
    }

    fn stream(&self) -> Option<FaceId> {
        None
    }

    fn is_local(&self) -> bool {
        false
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

#[derive(Default)]
struct Recorder {
    sent: Vec<Sent>,
    /// Every Interest so far.
    interests: Vec<Vec<u8>>,
}

impl Faces for Recorder {
    type Downstream = Client;

    fn reply(&mut self, _: &Batch<'_>, request: &Request<Client>, reply: Reply<'_>) {
        self.sent.push(match reply {
            Reply::Data(data) => Sent::Data(request.downstream, data.payload.bytes().to_vec()),
            Reply::Nack { nack, .. } => Sent::Nack(request.downstream, nack.reason),
            Reply::Absent | Reply::Ack(_) => panic!("no client peeks, and faces acknowledge"),
        });
    }

    fn ask_origin(&mut self, origin: SocketAddr, interest: &[u8], _: bool) {
        self.sent.push(Sent::Interest(origin.port()));
        self.interests.push(interest.to_vec());
    }

    fn ask_producer(&mut self, _: &Batch<'_>, face: FaceId, _: &[u8], _: bool) -> Outcome {
        panic!("face {face} has registered nothing");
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

/// An Interest whose Nonce is four times this byte.
fn asking(name: &str, nonce: u8, lifetime_ms: u64) -> Vec<u8> {
    interest_with(name, |it| {
        (it.nonce, it.lifetime) = (Some([nonce; 4]), Some(Duration::from_millis(lifetime_ms)));
    })
}

/// A lone node with one shard, the origins 1 and 2 for `/a`, and only 1 for `/one`.
struct Rig {
    forwarder: Forwarder<Recorder>,
    counters: Counters,
    now: Instant,
    node: Node,
    _store: TempDir,
}

impl Rig {
    fn new() -> Self {
        let store = TempDir::new().unwrap();
        let mut config = Config::new(Vec::new());
        let origin = |prefix, port| cluster::Origin::new(prefix, OriginUrl::Udp(address(port)));
        config.origins = vec![origin("/a", 1), origin("/a", 2), origin("/one", 1)];
        config.nodes = vec![cluster::Node::new(
            "n1",
            address(3),
            store.path().into(),
            Size(8 << 20),
        )];
        let node = Node::open(config.into(), "n1", Secrets::default()).unwrap();
        let dispatcher = Dispatcher::new(0, 1, |_, _| panic!("nothing here waits for a disk"));
        Self {
            forwarder: Forwarder::new(
                Recorder::default(),
                node.core(),
                Arc::default(),
                Arc::default(),
                dispatcher,
            ),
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
        let applications = Applications::default();
        let batch = Batch {
            now: self.now,
            ..Batch::new(&snapshot, &fib, &applications, &self.counters)
        };
        packet.map_or(Ok(()), |mut packet| {
            self.forwarder.receive(&batch, &mut packet)
        })?;
        self.forwarder.time_out(&batch);
        Ok(std::mem::take(&mut self.forwarder.faces().sent))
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
            congestion_mark: false,
        };
        self.run(Some(Incoming::Data {
            from: NextHop::Origin(address(origin)),
            data,
        }))
    }

    fn refuse(&mut self, origin: u16, wire: &[u8], reason: u64) -> Outcome<Vec<Sent>> {
        self.run(Some(Incoming::Nack {
            from: NextHop::Origin(address(origin)),
            interest: Interest::parse(wire).unwrap(),
            nack: reason.into(),
        }))
    }

    fn last_interest(&mut self) -> Vec<u8> {
        self.forwarder.faces().interests.last().unwrap().clone()
    }

    fn wait(&mut self, milliseconds: u64) -> Vec<Sent> {
        self.now += Duration::from_millis(milliseconds);
        self.run(None).unwrap()
    }
}
