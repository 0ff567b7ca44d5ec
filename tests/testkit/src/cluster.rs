//! A cluster of node processes on loopback.

use std::fmt::Write;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::Command;

use tempfile::TempDir;

use crate::{Admin, Daemon, Origin, Peer, free_address};

/// Nodes `n0`, `n1` and so on, in front of one [`Origin`].
pub struct Cluster {
    /// The origin.
    pub origin: Origin,
    /// Each node's address.
    pub addresses: Vec<SocketAddr>,
    /// Holds the cluster file, the stores and the saved state.
    pub folder: TempDir,
    /// The value of `--config`: the cluster file, unless this is changed.
    pub source: String,
    binary: &'static str,
}

impl Cluster {
    /// Has room for `nodes`, and a file that lists them all. None is started.
    pub fn new(binary: &'static str, nodes: usize) -> Self {
        let folder = TempDir::new().expect("a temporary folder");
        let cluster = Self {
            origin: Origin::default(),
            addresses: (0..nodes).map(|_| free_address()).collect(),
            source: folder.path().join("cluster.toml").display().to_string(),
            folder,
            binary,
        };
        cluster.write(&cluster.text(nodes));
        cluster
    }

    /// A file of the first `nodes`. It ends in the last one's table. A node is down only after
    /// three seconds, so that a loaded machine does not look like a failure.
    pub fn text(&self, nodes: usize) -> String {
        let mut text = format!(
            "version = 1\nallow = [\"127.0.0.1\"]\nhealth = {{ interval = \"50ms\", fall = 60 }}\n\n\
             [[origin]]\nprefix = \"/\"\nurl = \"udp://{}\"\n",
            self.origin.address
        );
        for (index, listen) in self.addresses[..nodes].iter().enumerate() {
            let store = self.path(&format!("n{index}"));
            let _ = write!(
                text,
                "\n[[node]]\nname = \"n{index}\"\nlisten = \"{listen}\"\nstore = \"{}\"\ncapacity = \"8MiB\"\n",
                store.display()
            );
        }
        text
    }

    /// A path in the cluster's folder.
    pub fn path(&self, file: &str) -> PathBuf {
        self.folder.path().join(file)
    }

    /// Replaces the cluster file in one step.
    pub fn write(&self, text: &str) {
        std::fs::write(self.path("draft"), text).expect("the folder is ours");
        std::fs::rename(self.path("draft"), self.path("cluster.toml")).expect("the folder is ours");
    }

    /// A command whose `--config` defaults to this cluster.
    pub fn command(&self, arguments: &[&str]) -> Command {
        let mut command = Command::new(self.binary);
        command
            .args(arguments)
            .env("HASHROUTE_CONFIG", &self.source);
        command
            .env_remove("HASHROUTE_ADMIN_TOKEN")
            .env_remove("HASHROUTE_LOG");
        command
    }

    /// The command that runs a node.
    pub fn node(&self, index: usize) -> Command {
        let mut command = self.command(&["node", "--name", &format!("n{index}"), "--state-dir"]);
        command.arg(self.path("state"));
        command
    }

    /// Starts the first `nodes`, and waits until they all find each other up.
    pub fn start(&self, nodes: usize) -> Vec<Daemon> {
        let daemons = (0..nodes)
            .map(|index| Daemon::start(&mut self.node(index)))
            .collect();
        for watcher in 0..nodes {
            (0..nodes).for_each(|node| self.wait_for_health(watcher, node, true));
        }
        daemons
    }

    /// Waits until one node finds another up, or down.
    #[track_caller]
    pub fn wait_for_health(&self, watcher: usize, node: usize, up: bool) {
        let series = format!("node_up{{node=\"n{node}\"}}");
        self.admin(watcher).wait_for_metric(&series, up.into());
    }

    /// A node's admin API, at its default address.
    pub fn admin(&self, index: usize) -> Admin {
        let listen = self.addresses[index];
        Admin((listen.ip(), listen.port() + crate::ports::ADMIN_OFFSET).into())
    }

    /// Fetches and checks `/item/0` and on through one node. Gives the names that the origin was
    /// asked for.
    #[track_caller]
    pub fn fetch(&self, entry: usize, items: usize) -> Vec<String> {
        let client = Peer::default();
        for item in 0..items {
            client.fetch(self.addresses[entry], &format!("/item/{item}"));
        }
        self.origin.take_asked()
    }
}

/// Runs a command that must succeed, and gives its standard output.
#[track_caller]
pub fn succeeds(command: &mut Command) -> String {
    let output = command.output().expect("it starts");
    let errors = String::from_utf8_lossy(&output.stderr);
    let text = String::from_utf8_lossy(&output.stdout).into_owned();
    assert!(output.status.success(), "{command:?}: {errors}{text}");
    text
}

/// Runs a command that must exit with `code` and give `cause`. Gives its standard output.
#[track_caller]
pub fn fails(command: &mut Command, code: i32, cause: &str) -> String {
    let output = command.output().expect("it starts");
    let errors = String::from_utf8_lossy(&output.stderr);
    assert_eq!(output.status.code(), Some(code), "{command:?}: {errors}");
    assert!(errors.contains(cause), "{command:?}: {errors}");
    String::from_utf8_lossy(&output.stdout).into_owned()
}
