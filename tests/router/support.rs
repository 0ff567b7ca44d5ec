//! A lab with an origin and a client that the test plays.

use std::net::{IpAddr, SocketAddr};
use std::ops::{Deref, DerefMut};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use cluster::{Config, OriginUrl, Routes, TimeSpan};
use lab::{Family, Hosts, Lab};
use testkit::{Origin, Peer, interest, name, wait_until};

pub(crate) const BINARY: &str = env!("CARGO_BIN_EXE_hashroute");

pub(crate) struct Rig {
    lab: Lab,
    pub(crate) origin: Origin,
    pub(crate) peer: Peer,
    pub(crate) router: SocketAddr,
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

/// The standard cluster. A node is down only after three seconds, so that a loaded machine does not
/// look like a failure.
pub(crate) fn patient(family: Family, nodes: u8) -> Config {
    let mut config = family.cluster(nodes);
    (config.health.interval, config.health.fall) = (TimeSpan(Duration::from_millis(50)), 60);
    config
}

impl Rig {
    /// Three nodes and a router on one switch, all started.
    pub(crate) fn start(family: Family, edit: impl FnOnce(&mut Config)) -> Option<Self> {
        let mut rig = Self::new(family, edit)?;
        rig.start_all();
        Some(rig)
    }

    /// The same, with nothing started.
    pub(crate) fn new(family: Family, edit: impl FnOnce(&mut Config)) -> Option<Self> {
        let mut config = patient(family, 3);
        edit(&mut config);
        let hosts = lab::available().then(|| Hosts::for_cluster(&config, family.client()))?;
        Some(Self::on(hosts.unwrap(), config, family.client()))
    }

    pub(crate) fn on(hosts: Hosts, config: Config, client: IpAddr) -> Self {
        let OriginUrl::Udp(origin) = config.origins[0].url else {
            panic!("the first origin speaks NDN");
        };
        let lab = Lab::on(hosts, BINARY, config, client).unwrap();
        Self {
            origin: lab
                .hosts
                .get(origin.ip())
                .enter(|| Origin::on(Peer::at(origin))),
            peer: lab.client.enter(|| Peer::at((client, 0).into())),
            router: lab.address("r1"),
            lab,
        }
    }

    pub(crate) fn start_nodes(&mut self) {
        for node in self.config().nodes.clone() {
            self.lab.start(&node.name);
        }
    }

    /// Another socket on the client.
    pub(crate) fn another_peer(&self) -> Peer {
        self.client
            .enter(|| Peer::at((self.peer.address().ip(), 0).into()))
    }

    /// Fetches a name through the router, and checks the answer and its sender.
    #[track_caller]
    pub(crate) fn fetch(&self, text: &str) {
        self.peer.fetch(self.router, text);
    }

    /// Fetches `PREFIX/0` and on, and gives the names that the origin was asked for.
    #[track_caller]
    pub(crate) fn fetch_many(&self, prefix: &str, count: usize) -> Vec<String> {
        (0..count).for_each(|item| self.fetch(&format!("{prefix}/{item}")));
        self.origin.take_asked()
    }

    /// Asks until the right answer comes, as a client would.
    #[track_caller]
    pub(crate) fn fetch_eventually(&self, text: &str) {
        let peer = self.another_peer();
        wait_until(&format!("an answer for {text}"), || {
            peer.send(self.router, &interest(text));
            let reply = peer.poll(Duration::from_millis(200));
            reply
                .inspect(|reply| assert_eq!(reply.wire, Origin::data(text)))
                .is_some()
        });
    }

    /// Fetches names until one goes through the kernel to each node.
    pub(crate) fn wait_for_next_hops(&self) {
        for node in &self.config().nodes {
            let mut texts = (0..).map(|item| format!("/warm/{item}"));
            let text = texts.find(|text| self.home(text) == node.name).unwrap();
            wait_until("XDP to steer", || {
                let before = self.in_kernel("r1", "steered");
                self.fetch_eventually(&text);
                self.in_kernel("r1", "steered") > before
            });
        }
        self.origin.take_asked();
    }

    /// The node that a name lives on, with every node up.
    pub(crate) fn home(&self, text: &str) -> String {
        let config = self.config();
        let hash = name(text).steering_hash(config.seed);
        let node = Routes::new(config.clone().into()).steer(&config.routers[0], hash);
        config.node(node.unwrap()).name.clone()
    }

    /// The requests that the router has sent to each node of the file.
    pub(crate) fn steered(&self) -> Vec<u64> {
        let scrape = self.metrics("r1");
        let series =
            |node: &cluster::Node| format!("steered_requests_total{{node=\"{}\"}}", node.name);
        self.config()
            .nodes
            .iter()
            .map(|node| testkit::series_in(&scrape, &series(node)))
            .collect()
    }

    pub(crate) fn is_attached(&self, mode: &str) -> bool {
        self.metric("r1", &format!("xdp_attached{{mode=\"{mode}\"}}")) == 1
    }

    /// Runs `work` while four clients fetch 300 names over and over, each Interest once. A request
    /// that is lost, or a wrong byte, fails the test. Gives the number of requests.
    pub(crate) fn under_load(&mut self, work: impl FnOnce(&mut Self)) -> u64 {
        struct Stop<'a>(&'a AtomicBool);
        impl Drop for Stop<'_> {
            fn drop(&mut self) {
                self.0.store(true, Relaxed);
            }
        }
        let (stopped, requests, router) = (AtomicBool::new(false), AtomicU64::new(0), self.router);
        let ask = |peer: Peer| {
            while !stopped.load(Relaxed) {
                let item = requests.fetch_add(1, Relaxed) % 300;
                peer.fetch(router, &format!("/load/bytes/{}/{item}", item * 20));
                std::thread::sleep(Duration::from_millis(1));
            }
        };
        std::thread::scope(|scope| {
            let _stop = Stop(&stopped);
            for peer in [(); 4].map(|()| self.another_peer()) {
                scope.spawn(|| ask(peer));
            }
            work(self);
        });
        requests.into_inner()
    }
}
