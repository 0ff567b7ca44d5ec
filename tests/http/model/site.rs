//! The model's nodes, each in a network namespace, and what an operator can do to them.

use std::fmt::Write;
use std::fs;
use std::net::SocketAddr;

use cache_policy::strategy::StrategyKind;
use cluster::Config;
use lab::{Family, Lab};
use serde_json::{Value, json};
use testkit::{Admin, Daemon, wait_until};

use super::content::{self, OBJECTS};

pub(super) const NODES: usize = 3;
const NET: Family = Family::V4;

pub(super) fn origin() -> SocketAddr {
    (NET.client(), 9000).into()
}

pub(super) fn http(node: usize) -> SocketAddr {
    (NET.ip(10 + node as u8), 8080).into()
}

fn name(node: usize) -> String {
    format!("n{node}")
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Layout {
    pub(super) strategy: StrategyKind,
    pub(super) local_fraction: f64,
}

impl Layout {
    /// Strategies that do not hash get a chain of tiers, with `n0` at the edge.
    fn config(self) -> Config {
        let Self {
            strategy,
            local_fraction,
        } = self;
        let mut file = format!(
            "version = 1\nallow = ['{}']\nstrategy = '{strategy}'\nhealth = {{ fall = 8, rise = 1 }}\n\
             tuning = {{ local_fraction = {local_fraction:?} }}\n\
             [[origin]]\nprefix = '/'\nurl = 'http://{}'\n",
            NET.client(),
            origin()
        );
        for node in 0..NODES {
            let (name, http) = (name(node), http(node));
            let _ = writeln!(
                file,
                "[[node]]\nname = '{name}'\nlisten = '{}:6363'\nhttp = '{http}'\n\
                 store = '{name}'\ncapacity = '32MiB'\nthreads = 1",
                http.ip()
            );
            if strategy != StrategyKind::Symmetric && node + 1 < NODES {
                let _ = writeln!(file, "parent = 'n{}'", node + 1);
            }
            if strategy == StrategyKind::Static {
                let pins: Vec<_> = (node..OBJECTS).step_by(NODES).map(content::url).collect();
                let _ = writeln!(file, "pins = {pins:?}");
            }
            if strategy == StrategyKind::Cl4m {
                let _ = writeln!(file, "betweenness = {}", [1, 3, 2][node]);
            }
        }
        Config::from_bytes(file.as_bytes()).unwrap()
    }
}

/// Its methods must be called in the namespace of the lab's client.
pub(super) struct Site(pub(super) Lab);

impl Site {
    pub(super) fn new(layout: Layout) -> Self {
        let binary = env!("CARGO_BIN_EXE_hashroute");
        Self(Lab::new(binary, layout.config(), NET.client()).unwrap())
    }

    pub(super) fn daemon(&mut self, node: usize) -> &mut Daemon {
        self.0.running.get_mut(&name(node)).unwrap()
    }

    pub(super) fn start(&mut self, node: usize) {
        self.0.start(&name(node));
    }

    /// Drops all that passes between this node and the others. Clients and the origin reach all.
    pub(super) fn cut(&self, node: usize) {
        let others = format!("{}-{}", http(0).ip(), http(NODES - 1).ip());
        let script = format!(
            "nft add table ip model
             nft add chain ip model in {{ type filter hook input priority 0 ; }}
             nft add chain ip model out {{ type filter hook postrouting priority 0 ; }}
             nft add rule ip model in iifname != lo ip saddr {others} drop
             nft add rule ip model out oifname != lo ip daddr {others} drop"
        );
        self.0.host(&name(node)).run(&script).unwrap();
    }

    pub(super) fn heal(&self, node: usize) {
        let host = self.0.host(&name(node));
        host.run("nft delete table ip model").unwrap();
    }

    pub(super) fn drain(&self, node: usize, drained: bool) {
        let mut command = self.0.command(&["drain", &name(node)]);
        testkit::succeeds(command.args((!drained).then_some("--undo")));
    }

    /// Runs `hashroute purge`, which fails if a node is away, and must reach the others.
    pub(super) fn purge_everywhere(&self, url: &str, prefix: bool, is_one_away: bool) {
        let mut command = self.0.command(&["purge", url]);
        let output = command.args(prefix.then_some("--prefix")).output().unwrap();
        let missed_one = is_one_away && output.status.code() == Some(1);
        assert!(output.status.success() || missed_one, "{output:?}");
    }

    pub(super) fn purge_at(&self, node: usize, url: &str, prefix: bool) {
        let request = json!({ "name": url, "prefix": prefix });
        self.call(node, "POST /v1/purge", &request.to_string());
    }

    pub(super) fn wait_until_down(&self, watcher: usize, down: &[usize]) {
        let names: Vec<_> = down.iter().copied().map(name).collect();
        wait_until(&format!("n{watcher} to find just {names:?} down"), || {
            self.call(watcher, "GET /v1/status", "")["down"] == json!(names)
        });
    }

    pub(super) fn wait_until_all_are_up(&self) {
        (0..NODES).for_each(|watcher| self.wait_until_down(watcher, &[]));
    }

    fn call(&self, node: usize, request: &str, body: &str) -> Value {
        let token = fs::read_to_string(self.0.path("token")).unwrap();
        let token = format!("Authorization: Bearer {token}");
        let admin = Admin(self.0.config().nodes[node].admin.unwrap());
        let (status, reply) =
            admin.send(request, &[&token, "Content-Type: application/json"], body);
        assert_eq!(status, 200, "{request} at n{node}: {reply}");
        serde_json::from_str(&reply).unwrap()
    }
}
