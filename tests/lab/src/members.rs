//! A cluster's processes, on a lab's hosts.

use std::collections::BTreeMap;
use std::fs;
use std::net::{IpAddr, SocketAddr};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};
use cluster::Config;
use tempfile::TempDir;
use testkit::{Admin, Daemon, Signal, free_address, wait_until};

use crate::{Bpffs, Hosts, Namespace};

const ADMIN_PORT: u16 = 9363;

/// A cluster on its hosts. Every member's admin API can be reached from the client.
pub struct Lab {
    /// The members that run, by name. Removing one kills it.
    pub running: BTreeMap<String, Daemon>,
    /// The machines.
    pub hosts: Hosts,
    /// The client's machine.
    pub client: Namespace,
    config: Config,
    binary: PathBuf,
    token: String,
    bpffs: Option<Bpffs>,
    folder: TempDir,
}

impl Lab {
    /// A lab on one switch, with nothing started.
    pub fn new(binary: impl Into<PathBuf>, config: Config, client: IpAddr) -> Result<Self> {
        Self::on(Hosts::for_cluster(&config, client)?, binary, config, client)
    }

    /// A lab on these hosts, with nothing started.
    pub fn on(
        hosts: Hosts,
        binary: impl Into<PathBuf>,
        config: Config,
        client: IpAddr,
    ) -> Result<Self> {
        let mut lab = Self {
            running: BTreeMap::new(),
            client: hosts.get(client),
            hosts,
            config,
            binary: binary.into(),
            token: std::iter::repeat_with(fastrand::alphanumeric)
                .take(24)
                .collect(),
            bpffs: Bpffs::new().ok(),
            folder: tempfile::Builder::new()
                .prefix("hashroute-lab-")
                .tempdir()?,
        };
        fs::write(lab.path("token"), &lab.token)?;
        lab.edit(|_| ())?;
        Ok(lab)
    }

    /// The cluster file as it stands.
    pub fn config(&self) -> &Config {
        &self.config
    }

    /// Has members that start from now on, and commands, run another program.
    pub fn set_binary(&mut self, binary: impl Into<PathBuf>) {
        self.binary = binary.into();
    }

    /// A path in the lab's folder, which holds `cluster.toml` and the stores.
    pub fn path(&self, file: impl AsRef<Path>) -> PathBuf {
        self.folder.path().join(file)
    }

    /// Rewrites the cluster file, with its stores, pins and admin APIs moved into the lab, and
    /// signals the members that run.
    pub fn edit(&mut self, change: impl FnOnce(&mut Config)) -> Result<()> {
        change(&mut self.config);
        let (folder, config) = (self.folder.path(), &mut self.config);
        let admin = |listen: SocketAddr, given: Option<SocketAddr>| match listen.ip() {
            ip if ip.is_loopback() => given.unwrap_or_else(free_address),
            ip => (
                ip,
                ADMIN_PORT.wrapping_add(listen.port()).wrapping_sub(6363),
            )
                .into(),
        };
        config.admin.token_file = Some(folder.join("token"));
        for node in &mut config.nodes {
            if !node.store.starts_with(folder) {
                node.store = folder.join("stores").join(&node.name);
            }
            node.admin = Some(admin(node.listen, node.admin));
        }
        for router in &mut config.routers {
            let pins = self
                .bpffs
                .as_ref()
                .map_or_else(|| folder.into(), Bpffs::path);
            router.pin_dir.get_or_insert(pins);
            // With an address of its own it may share that with a node.
            let port = router.listen.port() - u16::from(router.address.is_some());
            router.admin = Some(admin((router.own_ip(), port).into(), router.admin));
        }
        config.validate()?;
        fs::write(folder.join("draft"), config.to_toml()?)?;
        fs::rename(folder.join("draft"), folder.join("cluster.toml"))?;
        self.running
            .values()
            .for_each(|member| member.signal(Signal::SIGHUP));
        Ok(())
    }

    /// A member's command, address and admin address.
    fn member(&self, name: &str) -> (&'static str, SocketAddr, SocketAddr) {
        let node = || {
            let node = self.config.node(self.config.node_id(name)?);
            Some(("node", node.listen, node.admin?))
        };
        let router = || {
            self.config
                .router(name)
                .and_then(|router| Some(("router", router.listen, router.admin?)))
        };
        node()
            .or_else(router)
            .unwrap_or_else(|| panic!("no member is named {name}"))
    }

    /// The address that a member serves on.
    pub fn address(&self, name: &str) -> SocketAddr {
        self.member(name).1
    }

    /// A member's machine.
    pub fn host(&self, name: &str) -> Namespace {
        let own = self.config.router(name).map(cluster::Router::own_ip);
        self.hosts
            .get(own.unwrap_or_else(|| self.address(name).ip()))
    }

    /// A `hashroute` command on `host`, whose `--config` defaults to this cluster.
    pub fn command_on(&self, host: &Namespace, arguments: &[&str]) -> Command {
        let mut command = host.command(&self.binary);
        command
            .args(arguments)
            .env("HASHROUTE_CONFIG", self.path("cluster.toml"));
        command
            .env_remove("HASHROUTE_ADMIN_TOKEN")
            .env_remove("HASHROUTE_LOG");
        command
    }

    /// Such a command on the client.
    pub fn command(&self, arguments: &[&str]) -> Command {
        self.command_on(&self.client, arguments)
    }

    /// The command that runs a member.
    pub fn member_command(&self, name: &str) -> Command {
        let arguments = [self.member(name).0, "--name", name, "--state-dir"];
        let mut command = self.command_on(&self.host(name), &arguments);
        command.arg(self.path("state"));
        command
    }

    /// Starts a member, and waits until it is ready.
    pub fn start(&mut self, name: &str) {
        let daemon = Daemon::start(&mut self.member_command(name));
        self.running.insert(name.to_owned(), daemon);
    }

    /// Starts the nodes and then the routers, and waits until each finds every node up.
    pub fn start_all(&mut self) {
        let nodes: Vec<_> = self
            .config
            .nodes
            .iter()
            .map(|node| node.name.clone())
            .collect();
        let routers = self.config.routers.iter().map(|router| router.name.clone());
        let members: Vec<_> = nodes.iter().cloned().chain(routers).collect();
        for name in &members {
            self.start(name);
        }
        for name in &members {
            wait_until("every node to be up", || {
                let metrics = self.metrics(name);
                nodes
                    .iter()
                    .all(|node| metrics.contains(&format!("node_up{{node=\"{node}\"}} 1")))
            });
        }
    }

    /// Sends a member SIGTERM, and waits for it to end well.
    pub fn stop(&mut self, name: &str) -> Result<()> {
        let mut member = self.running.remove(name).context("it does not run")?;
        anyhow::ensure!(member.stop().success(), "{name} failed: {}", member.log());
        Ok(())
    }

    /// A member's `/metrics`.
    pub fn metrics(&self, name: &str) -> String {
        let (admin, token) = (
            Admin(self.member(name).2),
            format!("Authorization: Bearer {}", self.token),
        );
        self.host(name)
            .enter(|| admin.send("GET /metrics", &[&token], "").1)
    }

    /// The value of one of a member's series, named with its labels and without `hashroute_`.
    #[track_caller]
    pub fn metric(&self, name: &str, series: &str) -> u64 {
        testkit::series_in(&self.metrics(name), series)
    }

    /// A router's packets in the kernel, for one reason.
    pub fn in_kernel(&self, router: &str, reason: &str) -> u64 {
        self.metric(router, &format!("xdp_packets_total{{reason=\"{reason}\"}}"))
    }

    /// A router's packets on the slow path, for one reason.
    pub fn on_slow_path(&self, router: &str, reason: &str) -> u64 {
        self.metric(
            router,
            &format!("slow_path_packets_total{{reason=\"{reason}\"}}"),
        )
    }

    /// A node's count of an event on the NDN path.
    pub fn events(&self, node: &str, event: &str) -> u64 {
        self.metric(node, &format!("ndn_events_total{{event=\"{event}\"}}"))
    }

    /// Edits the file, and waits until these members run it.
    pub fn reconfigure(&mut self, members: &[&str], change: impl FnOnce(&mut Config)) {
        self.reconfigure_by(members, change, |_| ());
    }

    /// The same, where `deliver` takes the file to members that the lab does not run.
    pub fn reconfigure_by(
        &mut self,
        members: &[&str],
        change: impl FnOnce(&mut Config),
        deliver: impl FnOnce(&Self),
    ) {
        let before: Vec<_> = members.iter().map(|member| self.revision(member)).collect();
        self.edit(change).expect("the file can be written");
        deliver(self);
        for (member, before) in members.iter().zip(before) {
            wait_until("the new file to be in force", || {
                self.revision(member) != before
            });
        }
    }

    /// A series that each change of the file moves.
    fn revision(&self, member: &str) -> String {
        let scrape = self.metrics(member);
        let line = scrape.lines().find(|line| line.contains("revision=\""));
        line.expect("every member has one").to_owned()
    }

    /// Waits until `watcher` finds `node` up, or down.
    pub fn wait_for_health(&self, watcher: &str, node: &str, up: bool) {
        let line = format!("node_up{{node=\"{node}\"}} {}", u8::from(up));
        wait_until(&format!("{watcher} to report {line}"), || {
            self.metrics(watcher).contains(&line)
        });
    }
}
