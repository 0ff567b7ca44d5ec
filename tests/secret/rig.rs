//! A lab with both kinds of origin, in which each member has a secret file of its own.

use std::fs;
use std::net::SocketAddr;
use std::ops::{Deref, DerefMut};
use std::time::Duration;

use cluster::{Config, Origin, Routes, TimeSpan};
use cluster_secret::{Credential, Keyring, Refusal};
use lab::Family::V4;
use lab::Lab;
use socket2::{Domain, Socket, Type};
use testkit::{Daemon, Peer, series_in, wait_until};

use crate::http_origin;
use crate::wire::{Client, Message};

pub(crate) const BINARY: &str = env!("CARGO_BIN_EXE_hashroute");
pub(crate) const SECRET: &str = "q1Zr8mV0c2Jd7hXw4nLk9sTy3uBe6gPa5fRi+oC/NzE=";
pub(crate) const OTHER: &str = "Yk3vT7eWq0Lx5Hn2Rb8Jc4Mz6Gd1Fs9Ua+Pi/Eo7KtA=";
/// Relative, so that it is each member's own.
pub(crate) const FILE: &str = "secret";
const STRANGER: u8 = 66;

pub(crate) struct Rig {
    lab: Lab,
    pub(crate) ndn_origin: testkit::Origin,
    pub(crate) http_origin: http_origin::Origin,
}

impl Deref for Rig {
    type Target = Lab;

    fn deref(&self) -> &Lab {
        &self.lab
    }
}

impl DerefMut for Rig {
    fn deref_mut(&mut self) -> &mut Lab {
        &mut self.lab
    }
}

impl Rig {
    /// A router and these nodes, all started, with this secret or with no `secret_file`.
    pub(crate) fn start(
        nodes: u8,
        secret: Option<&str>,
        edit: impl FnOnce(&mut Config),
    ) -> Option<Self> {
        lab::available().then_some(())?;
        let (mut config, http) = (V4.cluster(nodes), SocketAddr::new(V4.origin().ip(), 80));
        // So that a loaded machine does not look like a failure.
        (config.health.interval, config.health.fall) = (TimeSpan(Duration::from_millis(50)), 30);
        (config.origins).push(Origin::new("/", format!("http://{http}").parse().unwrap()));
        for node in &mut config.nodes {
            (node.http, node.threads) = (Some((node.listen.ip(), 80).into()), Some(2));
        }
        config.secret_file = secret.map(|_| FILE.into());
        edit(&mut config);
        let mut lab = Lab::new(BINARY, config, V4.client()).unwrap();
        lab.hosts.plug(V4.ip(STRANGER), "eth0").unwrap();
        let echo = |request: &Message, out: &mut _| {
            http_origin::reply(out, 200, http_origin::FRESH, request.word(1))
        };
        let host = lab.hosts.get(http.ip());
        let mut rig = Self {
            ndn_origin: host.enter(|| testkit::Origin::on(Peer::at(V4.origin()))),
            http_origin: host.enter(|| http_origin::Origin::start_at(http, echo)),
            lab,
        };
        for member in rig.members() {
            rig.write_secrets(&member, &[secret.unwrap_or("plain")]);
            rig.run(&member);
        }
        rig.wait_until_all_are_up();
        Some(rig)
    }

    /// The nodes, and then the router.
    pub(crate) fn members(&self) -> Vec<String> {
        let nodes = self.config().nodes.iter().map(|node| node.name.clone());
        nodes.chain(["r1".to_owned()]).collect()
    }

    pub(crate) fn wait_until_all_are_up(&self) {
        for member in self.members() {
            for node in &self.config().nodes {
                self.wait_for_health(&member, &node.name, true);
            }
        }
    }

    pub(crate) fn run(&mut self, member: &str) {
        let daemon = Daemon::start(self.member_command(member).current_dir(self.path(member)));
        self.running.insert(member.to_owned(), daemon);
    }

    pub(crate) fn write_secrets(&self, member: &str, lines: &[&str]) {
        fs::create_dir_all(self.path(member)).unwrap();
        // In one step, since a reload that meets it empty refuses the cluster file.
        let draft = self.path(member).join("draft");
        fs::write(&draft, lines.join("\n")).unwrap();
        fs::rename(draft, self.path(member).join(FILE)).unwrap();
    }

    /// Waits until the member has these lines in force, and no others.
    pub(crate) fn wait_for_secrets(&self, member: &str, lines: &[&str]) {
        let keyring = Keyring::parse(lines.join("\n").as_bytes()).unwrap();
        let series = |&one: &Credential| {
            let sends = u8::from(one == keyring.sends());
            format!("hashroute_secret_sends{{secret=\"{one}\"}} {sends}")
        };
        let wanted: Vec<_> = keyring.credentials().iter().map(series).collect();
        wait_until("a member to take up its secrets", || {
            let metrics = self.metrics(member);
            let shown = (metrics.lines()).filter(|line| line.starts_with("hashroute_secret_sends"));
            shown.eq(&wanted)
        });
    }

    pub(crate) fn change_secrets(&self, member: &str, lines: &[&str]) {
        self.write_secrets(member, lines);
        self.wait_for_secrets(member, lines);
    }

    pub(crate) fn refused(&self, member: &str, reasons: &[Refusal]) -> u64 {
        let metrics = self.metrics(member);
        let count = |reason: &Refusal| {
            let label = reason.label();
            series_in(
                &metrics,
                &format!("member_messages_refused_total{{reason=\"{label}\"}}"),
            )
        };
        reasons.iter().map(count).sum()
    }

    pub(crate) fn is_up(&self, watcher: &str, node: &str) -> bool {
        self.metric(watcher, &format!("node_up{{node=\"{node}\"}}")) == 1
    }

    /// A socket on a host that is no member, which sends from `address`.
    pub(crate) fn forger(&self, address: SocketAddr) -> Peer {
        self.hosts.get(V4.ip(STRANGER)).enter(|| {
            let socket = Socket::new(Domain::IPV4, Type::DGRAM, None).unwrap();
            socket.set_ip_transparent_v4(true).unwrap();
            socket.bind(&address.into()).unwrap();
            std::net::UdpSocket::from(socket).into()
        })
    }

    pub(crate) fn ndn_client(&self) -> Peer {
        self.client.enter(|| Peer::at((V4.client(), 0).into()))
    }

    pub(crate) fn http_client(&self, node: &str) -> Client {
        let address = SocketAddr::new(self.address(node).ip(), 80);
        self.client.enter(|| Client::new(address))
    }

    /// Gets a path through a node, and checks the answer.
    #[track_caller]
    pub(crate) fn get(&self, node: &str, path: &str, fields: &str) -> Message {
        let response = (self.http_client(node).ask(&format!("GET {path}"), fields)).response();
        assert_eq!((response.status(), response.text()), (200, path));
        response
    }

    /// A path under `folder` whose home is `node`, after `start`: nothing for NDN, or a URL's root.
    pub(crate) fn path_at(&self, node: &str, start: &str, folder: &str) -> String {
        let (config, routes) = (self.config(), Routes::new(self.config().clone().into()));
        let is_there = |path: &String| {
            let hash = cluster::steering_hash(&format!("{start}{path}"), config.seed).unwrap();
            routes.steer(&config.routers[0], hash) == config.node_id(node)
        };
        (0..1000)
            .map(|item| format!("{folder}/{item}"))
            .find(is_there)
            .unwrap()
    }
}
