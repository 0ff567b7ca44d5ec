//! Three nodes and a router with no origin, and a producer on the first node.

use std::time::Duration;

use cluster::TimeSpan;
use lab::{Family, Lab};
use testkit::{Daemon, Signal, wait_until};

use crate::BINARY;
use crate::client::{Client, Face};
use crate::object::{Object, PREFIX, SEGMENTS};

const NODES: [&str; 3] = ["n1", "n2", "n3"];

/// How the producer connects.
#[derive(Clone, Copy)]
pub(crate) enum Over {
    Unix,
    Tcp,
}

pub(crate) struct Cluster {
    producer: Daemon,
    versioned: String,
    pub(crate) lab: Lab,
    pub(crate) object: Object,
}

impl Cluster {
    /// Starts it all, and waits until every node knows the producer's prefix.
    pub(crate) fn start(client: &impl Client, over: Over) -> Self {
        let (family, object) = (Family::V4, Object::new());
        let mut config = family.cluster(3);
        config.origins.clear();
        // A loaded machine must not look like a failure, which would move names.
        (config.health.interval, config.health.fall) = (TimeSpan(Duration::from_millis(50)), 200);
        let first = &mut config.nodes[0];
        let uri = match over {
            Over::Unix => {
                let socket = first.ndn_socket.insert(object.path("ndn.sock"));
                format!("unix://{}", socket.display())
            }
            Over::Tcp => format!(
                "tcp://{}",
                first.ndn_tcp.insert(([127, 0, 0, 1], 6363).into())
            ),
        };
        let mut lab = Lab::new(BINARY, config, family.client()).unwrap();
        lab.start_all();
        let host = lab.host(NODES[0]);
        let (producer, versioned) = client.produce(&Face { host, uri }, &object);
        wait_until("every node to know the prefix", || {
            NODES.map(|node| lab.metric(node, "ndn_prefixes")) == [1; 3]
        });
        Self {
            producer,
            versioned,
            lab,
            object,
        }
    }

    /// Has `client` fetch the object through the router, and again with no help from the producer.
    pub(crate) fn serves_twice(&self, client: &impl Client) {
        let Self { lab, object, .. } = self;
        let router = Face {
            host: lab.client.clone(),
            uri: format!("udp://{}", lab.address("r1")),
        };
        object.is_fetched_by(client.consumer(&router, PREFIX));
        let steered = lab.in_kernel("r1", "steered");
        // The first go on the slow path, until the router knows its next hops.
        assert!(steered > SEGMENTS / 2, "{steered}");

        // Stopped, it keeps its face and its prefix but can answer nothing.
        self.producer.signal(Signal::SIGSTOP);
        object.is_fetched_by(client.consumer(&router, &self.versioned));
        self.producer.signal(Signal::SIGCONT);
        assert!(lab.in_kernel("r1", "steered") - steered >= SEGMENTS);
        for node in NODES {
            assert!(lab.events(node, "hits") > SEGMENTS / 6, "{node}");
        }
    }
}
