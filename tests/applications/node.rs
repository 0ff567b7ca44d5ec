//! One `hashroute serve` on loopback, with no origin.

use std::net::SocketAddr;
use std::process::Command;

use lab::Namespace;
use tempfile::TempDir;
use testkit::{Admin, Daemon, free_address};

use crate::BINARY;
use crate::client::{Client, Face};
use crate::object::{Object, PREFIX, SEGMENTS};

pub(crate) struct Node {
    _daemon: Daemon,
    folder: TempDir,
    admin: Admin,
    tcp: SocketAddr,
    websocket: SocketAddr,
}

impl Node {
    pub(crate) fn start() -> Self {
        let folder = TempDir::new().unwrap();
        let [udp, tcp, websocket, admin] = [(); 4].map(|()| free_address());
        let mut serve = Command::new(BINARY);
        serve
            .args(["serve", "--capacity=64MiB", "--threads=2"])
            .arg(format!("--ndn-listen={udp}"))
            .arg(format!("--ndn-tcp={tcp}"))
            .arg(format!("--ndn-websocket={websocket}"))
            .arg(format!("--admin-listen={admin}"))
            .arg("--ndn-socket")
            .arg(folder.path().join("ndn.sock"))
            .arg("--store")
            .arg(folder.path().join("store"))
            .env_remove("HASHROUTE_ADMIN_TOKEN")
            .env_remove("HASHROUTE_LOG");
        Self {
            _daemon: Daemon::start(&mut serve),
            folder,
            admin: Admin(admin),
            tcp,
            websocket,
        }
    }

    pub(crate) fn unix(&self) -> Face {
        let socket = self.folder.path().join("ndn.sock");
        here(format!("unix://{}", socket.display()))
    }

    pub(crate) fn tcp(&self) -> Face {
        here(format!("tcp://{}", self.tcp))
    }

    pub(crate) fn websocket(&self) -> Face {
        here(format!("ws://{}/", self.websocket))
    }

    #[track_caller]
    pub(crate) fn wait_for_prefixes(&self, count: u64) {
        self.admin.wait_for_metric("ndn_prefixes", count);
    }

    /// Checks that the object came through this node, and that its prefix goes with its producer.
    #[track_caller]
    pub(crate) fn check_and_end<P>(&self, producer: P) {
        assert!(self.admin.events("requests") >= SEGMENTS);
        drop(producer);
        self.wait_for_prefixes(0);
    }
}

fn here(uri: String) -> Face {
    let host = Namespace::default();
    Face { host, uri }
}

/// Has `client` produce and consume the object, each on a face of this kind.
pub(crate) fn carries(client: &impl Client, kind: fn(&Node) -> Face) {
    let (object, node) = (Object::new(), Node::start());
    let (producer, _) = client.produce(&kind(&node), &object);
    node.wait_for_prefixes(1);
    object.is_fetched_by(client.consumer(&kind(&node), PREFIX));
    node.check_and_end(producer);
}
