//! Nodes in this process, with a network between them that loses, repeats and delays messages.
//!
//! Each node's file gives the others' addresses as those of a relay, which stands for them all.

use std::net::{SocketAddr, UdpSocket};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use cache_ndn::Server;
use cache_node::Node;
use cluster::{Config, OriginUrl};
use cluster_secret::Secrets;
use router_common::envelope::Envelope;
use router_common::header::{Header, kind};
use tempfile::TempDir;
use testkit::{free_address, wait_until};

use crate::cases::{Case, cluster_file, open_trace};

/// Of every 100 messages, while the network is bad.
const LOST: u8 = 5;
const REPEATED_AT_ONCE: u8 = 5;
const REPEATED_LATER: u8 = 5;
/// How many repeats to one node are held back at a time.
const HELD: usize = 3;

struct Relay {
    /// By node: its own address, and the socket that stands for it.
    ends: Vec<(SocketAddr, UdpSocket)>,
    is_bad: AtomicBool,
    faults: AtomicU64,
    stopped: AtomicBool,
}

pub(crate) struct Cluster {
    /// With the nodes' own addresses, and no routers.
    pub(crate) config: Config,
    /// Where the nodes ask. Nothing listens there.
    pub(crate) origin: SocketAddr,
    pub(crate) servers: Vec<Server>,
    pub(crate) nodes: Vec<Node>,
    relay: Arc<Relay>,
    threads: Vec<JoinHandle<()>>,
    _stores: TempDir,
}

impl Cluster {
    /// Starts the nodes of `case` on loopback, on a good network.
    pub(crate) fn of(case: &Case) -> Self {
        let stores = TempDir::new().unwrap();
        let trace = stores.path().join("trace");
        case.write_trace(&trace, "/any", 0.0, 1);
        let mut config = cluster_file(&case.scenario(open_trace(&trace, 0)));
        config.routers.clear();
        config.allow = vec!["127.0.0.1/32".parse().unwrap()];
        let origin = free_address();
        config.origins[0].url = OriginUrl::Udp(origin);
        for node in &mut config.nodes {
            (node.listen, node.store) = (free_address(), stores.path().join(&node.name));
            node.threads = Some(2);
        }
        let end = |node: &cluster::Node| (node.listen, UdpSocket::bind("127.0.0.1:0").unwrap());
        let relay = Arc::new(Relay {
            ends: config.nodes.iter().map(end).collect(),
            is_bad: false.into(),
            faults: 0.into(),
            stopped: false.into(),
        });
        let carry = |to| {
            let relay = relay.clone();
            thread::spawn(move || relay.carry(to))
        };
        let start = |me: usize| {
            let mut own = config.clone();
            for (other, node) in own.nodes.iter_mut().enumerate() {
                node.listen = relay.address_of(other, me);
            }
            let mut node =
                Node::open(Arc::new(own), &config.nodes[me].name, Secrets::default()).unwrap();
            let server = Server::start(node.core().clone()).unwrap();
            node.start_monitor().unwrap();
            (server, node)
        };
        let threads = (0..config.nodes.len()).map(carry).collect();
        let (servers, nodes): (_, Vec<_>) = (0..config.nodes.len()).map(start).unzip();
        wait_until("every node to find the others", || {
            nodes.iter().all(|node| {
                let snapshot = node.core().snapshot();
                snapshot
                    .routes()
                    .ids()
                    .all(|id| snapshot.routes().is_up(id))
            })
        });
        Self {
            config,
            origin,
            servers,
            nodes,
            relay,
            threads,
            _stores: stores,
        }
    }

    /// Makes the network bad or good, and gives the number of faults so far.
    pub(crate) fn set_bad(&self, is_bad: bool) -> u64 {
        self.relay.is_bad.store(is_bad, Relaxed);
        self.relay.faults.load(Relaxed)
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        self.servers.clear();
        self.nodes.clear();
        self.relay.stopped.store(true, Relaxed);
        self.threads
            .drain(..)
            .for_each(|thread| drop(thread.join()));
    }
}

impl Relay {
    /// The address of `node` in the file of `reader`.
    fn address_of(&self, node: usize, reader: usize) -> SocketAddr {
        let (own, socket) = &self.ends[node];
        if node == reader {
            *own
        } else {
            socket.local_addr().unwrap()
        }
    }

    /// Passes on what is sent to the node `to`. Probes are spared, so that no node seems down.
    fn carry(&self, to: usize) {
        let (address, socket) = &self.ends[to];
        socket
            .set_read_timeout(Some(Duration::from_millis(20)))
            .unwrap();
        let mut rng = fastrand::Rng::with_seed(to as u64);
        let (mut buffer, mut held) = (vec![0; 1 << 16], Vec::<(usize, Vec<u8>)>::new());
        let send = |from: usize, message: &[u8]| self.ends[from].1.send_to(message, address).ok();
        while !self.stopped.load(Relaxed) {
            let Ok((length, sender)) = socket.recv_from(&mut buffer) else {
                continue;
            };
            let Some(from) = self.ends.iter().position(|end| end.0 == sender) else {
                continue;
            };
            let (kind, message) = self.readdress(&buffer[..length], from, to);
            let is_spared =
                [kind::PROBE, kind::PROBE_ACK].contains(&kind) || !self.is_bad.load(Relaxed);
            let lot = if is_spared { u8::MAX } else { rng.u8(..100) };
            let is_fault = lot < LOST + REPEATED_AT_ONCE + REPEATED_LATER;
            self.faults.fetch_add(is_fault.into(), Relaxed);
            if lot < LOST {
                continue;
            }
            send(from, &message);
            if lot < LOST + REPEATED_AT_ONCE {
                send(from, &message);
            } else if is_fault {
                held.push((from, message));
            }
            if held.len() > HELD {
                let (from, late) = held.remove(0);
                send(from, &late);
            }
        }
    }

    /// The message's kind, and the message with the node that it says to answer as `to` knows it.
    fn readdress(&self, message: &[u8], from: usize, to: usize) -> (u8, Vec<u8>) {
        let (header, body) = Header::split(message).unwrap();
        let Some((&(mut envelope), packet)) =
            Envelope::split(body).filter(|_| header.kind == kind::PEER)
        else {
            return (header.kind, message.to_vec());
        };
        let port = |node, reader| self.address_of(node, reader).port().to_be_bytes();
        if let Some(node) =
            (0..self.ends.len()).find(|&node| port(node, from) == envelope.answer_port)
        {
            envelope.answer_port = port(node, to);
        }
        (
            header.kind,
            [header.as_bytes(), envelope.as_bytes(), packet].concat(),
        )
    }
}
