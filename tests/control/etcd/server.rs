//! Real etcd servers.

use std::net::SocketAddr;
use std::process::Command;

use testkit::{Cluster, Daemon, free_address};

pub(super) const READY: &str = "ready to serve client requests";

pub(super) struct Server {
    pub(super) address: SocketAddr,
    pub(super) command: Command,
}

impl Server {
    /// A server that is a cluster by itself, with its data in `default.etcd`.
    pub(super) fn new(cluster: &Cluster, scheme: &str) -> Self {
        let peer = free_address();
        let peers = format!("default=http://{peer}");
        let mut server = Self::among(cluster, scheme, "default", peer, &peers);
        server
            .command
            .args(["--heartbeat-interval=20", "--election-timeout=100"]);
        server
    }

    /// Three servers of one cluster.
    pub(super) fn three(cluster: &Cluster) -> [Self; 3] {
        let peers = ["a", "b", "c"].map(|name| (name, free_address()));
        let list = peers
            .map(|(name, peer)| format!("{name}=http://{peer}"))
            .join(",");
        peers.map(|(name, peer)| Self::among(cluster, "http", name, peer, &list))
    }

    fn among(cluster: &Cluster, scheme: &str, name: &str, peer: SocketAddr, peers: &str) -> Self {
        let address = free_address();
        let (client, peer) = (format!("{scheme}://{address}"), format!("http://{peer}"));
        let mut command = Command::new("etcd");
        command.current_dir(cluster.folder.path());
        for (flag, value) in [
            ("name", name),
            ("bcrypt-cost", "4"),
            ("listen-client-urls", &client),
            ("advertise-client-urls", &client),
            ("listen-peer-urls", &peer),
            ("initial-advertise-peer-urls", &peer),
            ("initial-cluster", peers),
        ] {
            command.arg(format!("--{flag}={value}"));
        }
        Self { address, command }
    }

    pub(super) fn start(&mut self) -> Daemon {
        let daemon = Daemon::spawn(&mut self.command);
        daemon.wait_for_log(READY);
        daemon
    }

    pub(super) fn etcdctl(&self, words: &str) -> Command {
        let mut command = Command::new("etcdctl");
        command
            .env("ETCDCTL_API", "3")
            .arg(format!("--endpoints={}", self.address));
        command.arg("--command-timeout=30s").args(words.split(' '));
        command
    }
}
