//! One box, or a cluster of nodes on loopback.

use std::fmt::Write;
use std::fs;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::Command;

use tempfile::TempDir;
use testkit::{Admin, Daemon, Signal, free_address, wait_until};

use super::{Client, Message, Origin};

pub(crate) fn hashroute() -> Command {
    Command::new(env!("CARGO_BIN_EXE_hashroute"))
}

/// What a command prints. It must succeed.
pub(crate) fn run(command: &mut Command) -> String {
    let output = command.output().unwrap();
    let errors = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success(), "{command:?} failed: {errors}");
    String::from_utf8_lossy(&output.stdout).into_owned()
}

pub(crate) fn has_program(name: &str) -> bool {
    testkit::available(name, testkit::find(name).is_some())
}

pub(crate) struct Node {
    pub(crate) daemon: Daemon,
    pub(crate) http: SocketAddr,
    /// The members' port.
    pub(crate) listen: SocketAddr,
    pub(crate) admin: SocketAddr,
}

/// Its nodes are named `n0`, `n1` and so on. Methods that name none go to the first.
pub(crate) struct Cache {
    pub(crate) nodes: Vec<Node>,
    pub(crate) folder: TempDir,
}

impl Cache {
    /// `hashroute serve`, with more `flags`.
    pub(crate) fn serve(origin: &str, flags: &[&str]) -> Self {
        Self::serve_in(TempDir::new().unwrap(), ["--http-origin", origin], flags)
    }

    /// `hashroute serve`, with a rules file that has `text`.
    pub(crate) fn with_rules(text: &str, flags: &[&str]) -> Self {
        let folder = TempDir::new().unwrap();
        let file = folder.path().join("rules.toml");
        fs::write(&file, text).unwrap();
        Self::serve_in(folder, ["--rules", file.to_str().unwrap()], flags)
    }

    fn serve_in(folder: TempDir, source: [&str; 2], flags: &[&str]) -> Self {
        let (http, admin) = (free_address(), free_address());
        let mut command = hashroute();
        command
            .arg("serve")
            .args(source)
            .arg("--store")
            .arg(folder.path().join("store"));
        command.args([
            format!("--http-listen={http}"),
            format!("--admin-listen={admin}"),
        ]);
        let daemon = Daemon::start(command.args(flags));
        let nodes = vec![Node {
            daemon,
            http,
            listen: http,
            admin,
        }];
        Self { nodes, folder }
    }

    pub(crate) fn before(origin: &Origin) -> Self {
        Self::serve(&origin.url(), &[])
    }

    /// A cluster whose file has `settings`, an origin for all, and a node for each of `keys`.
    pub(crate) fn cluster(origin: &str, settings: &str, keys: &[&str]) -> Self {
        let text = format!("{settings}\n[[origin]]\nprefix = '/'\nurl = '{origin}'\n");
        Self::from_file(&text, keys)
    }

    /// A cluster whose file has `text`, and a node for each of `keys`.
    pub(crate) fn from_file(text: &str, keys: &[&str]) -> Self {
        let folder = TempDir::new().unwrap();
        let addresses: Vec<_> = keys
            .iter()
            .map(|_| [(); 3].map(|()| free_address()))
            .collect();
        let allow = if text.contains("allow = ") {
            ""
        } else {
            "allow = ['127.0.0.1']"
        };
        // Patient, so that a loaded machine makes no node look dead.
        let mut file = format!("version = 1\n{allow}\nhealth = {{ fall = 30 }}\n{text}\n");
        for (index, ([listen, http, admin], keys)) in addresses.iter().zip(keys).enumerate() {
            let store = folder.path().join(format!("store{index}"));
            let capacity = if keys.contains("capacity") {
                ""
            } else {
                "capacity = '64MiB'"
            };
            let _ = writeln!(
                file,
                "[[node]]\nname = 'n{index}'\nlisten = '{listen}'\nhttp = '{http}'\nadmin = '{admin}'\n\
                 store = '{}'\n{capacity}\n{keys}",
                store.display()
            );
        }
        fs::write(folder.path().join("cluster.toml"), file).unwrap();
        let mut cache = Self {
            nodes: Vec::new(),
            folder,
        };
        for (index, [listen, http, admin]) in addresses.into_iter().enumerate() {
            let daemon = cache.start_node(index, "cluster.toml");
            cache.nodes.push(Node {
                daemon,
                http,
                listen,
                admin,
            });
        }
        cache.wait_until_down(&[]);
        cache
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub(crate) fn start_node(&self, index: usize, file: &str) -> Daemon {
        Daemon::start(&mut self.node_command(index, file))
    }

    pub(crate) fn node_command(&self, index: usize, file: &str) -> Command {
        let mut command = hashroute();
        command.args(["node", "--name", &format!("n{index}"), "--state-dir"]);
        command.arg(self.path("state")).arg("--config");
        command.arg(self.path(file));
        command
    }

    /// Ends a node with `signal`, and waits until it has gone.
    pub(crate) fn end_node(&mut self, index: usize, signal: Signal) {
        self.nodes[index].daemon.signal(signal);
        self.nodes[index].daemon.wait();
    }

    /// Starts a node that has ended.
    pub(crate) fn start_again(&mut self, index: usize) {
        self.nodes[index].daemon = self.start_node(index, "cluster.toml");
    }

    /// Replaces text in the cluster file or the rules file.
    pub(crate) fn edit(&self, old: &str, new: &str) {
        let files = ["cluster.toml", "rules.toml"].map(|name| self.path(name));
        let file = files.iter().find(|file| file.exists()).unwrap();
        let text = fs::read_to_string(file).unwrap();
        assert!(text.contains(old), "no {old} in {text}");
        fs::write(self.path("edited"), text.replace(old, new)).unwrap();
        fs::rename(self.path("edited"), file).unwrap();
    }

    /// The same, and every node has taken it up on return.
    pub(crate) fn reload(&self, old: &str, new: &str) {
        self.edit(old, new);
        for node in &self.nodes {
            run(hashroute().args(["reload", "--pid", &node.daemon.id().to_string()]));
        }
    }

    /// Purges a URL through the admin API of one node.
    pub(crate) fn purge_at(&self, index: usize, url: &str) {
        self.post_purge(index, &serde_json::json!({ "name": url }));
    }

    pub(crate) fn post_purge(&self, index: usize, request: &serde_json::Value) {
        let request = request.to_string();
        let fields = ["Content-Type: application/json"];
        let (status, reply) =
            Admin(self.nodes[index].admin).send("POST /v1/purge", &fields, &request);
        assert_eq!(status, 200, "{reply}");
    }

    /// Waits until all other nodes take exactly these to be down.
    pub(crate) fn wait_until_down(&self, down: &[usize]) {
        let names: Vec<_> = down.iter().map(|index| format!("n{index}")).collect();
        for index in (0..self.nodes.len()).filter(|index| !down.contains(index)) {
            wait_until("the nodes to agree on who is up", || {
                self.status(index)["down"] == serde_json::json!(names)
            });
        }
    }

    pub(crate) fn admin(&self, index: usize, path: &str) -> Message {
        let admin = self.nodes[index].admin;
        Client::new(admin)
            .ask(&format!("GET {path}"), &format!("Host: {admin}"))
            .response()
    }

    pub(crate) fn status(&self, index: usize) -> serde_json::Value {
        serde_json::from_slice(&self.admin(index, "/v1/status").body).unwrap()
    }

    /// The sum over all nodes of the metric whose name holds `name`.
    pub(crate) fn metric(&self, name: &str) -> u64 {
        let of_node = |index| {
            let page = self.admin(index, "/metrics");
            let mut lines = page.text().lines();
            let line = lines.find(|line| line.starts_with("hashroute_") && line.contains(name));
            line.expect(name)
                .rsplit(' ')
                .next()
                .unwrap()
                .parse::<u64>()
                .unwrap()
        };
        (0..self.nodes.len()).map(of_node).sum()
    }

    /// The count of an HTTP event or refusal.
    pub(crate) fn count(&self, label: &str) -> u64 {
        let events = format!("http_events_total{{event=\"{label}\"");
        self.metric(&label.strip_prefix("dropped_").map_or(events, |reason| {
            format!("http_dropped_total{{reason=\"{reason}\"")
        }))
    }

    /// Runs a command of the operator's on this cache.
    pub(crate) fn command(&self, words: &[&str]) -> String {
        let (mut command, file) = (hashroute(), self.path("cluster.toml"));
        command.args(words);
        if file.exists() {
            command.arg("--config").arg(file);
        } else {
            command.arg(format!("--admin={}", self.nodes[0].admin));
        }
        run(&mut command)
    }

    /// A path that is at home on this node.
    pub(crate) fn path_at(&self, index: usize) -> String {
        let urls: Vec<_> = (0..64)
            .map(|number| format!("http://a.test/{number}"))
            .collect();
        let words: Vec<_> = ["which"]
            .into_iter()
            .chain(urls.iter().map(String::as_str))
            .collect();
        let home = format!(" n{index}");
        let number = self
            .command(&words)
            .lines()
            .position(|line| line.contains(&home));
        format!("/{}", number.unwrap())
    }

    pub(crate) fn url(&self, path: &str) -> String {
        format!("http://{}{path}", self.nodes[0].http)
    }

    pub(crate) fn client(&self) -> Client {
        self.client_of(0)
    }

    pub(crate) fn client_of(&self, index: usize) -> Client {
        Client::new(self.nodes[index].http)
    }

    pub(crate) fn get(&self, target: &str, fields: &str) -> Message {
        self.client()
            .ask(&format!("GET {target}"), fields)
            .response()
    }

    pub(crate) fn get_at(&self, index: usize, target: &str) -> Message {
        self.client_of(index)
            .ask(&format!("GET {target}"), "")
            .response()
    }
}
