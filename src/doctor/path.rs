//! Sends real requests through each router to each of its nodes, and waits for the answers.
//!
//! They have a `HopLimit` of 1, so a node of any release answers with a Nack and asks no origin.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::time::{Duration, Instant};

use cluster::{Config, Members, NodeId, Router, Routes};
use control::{Overview, Row, State};
use datapath::is_local;
use ndn::link::LpPacket;
use ndn::{Interest, InterestBuilder, Name};
use router_common::header::{Header, kind};
use router_common::trial;

use super::Findings;

/// Long enough for a router to step down twice.
const TRIES: u32 = 12;
const PATIENCE: Duration = Duration::from_millis(250);
const MAX_ROUTERS: usize = 64;
const MAX_NODES: usize = 64;
/// The names that are tried to find one for each node.
const MAX_NAMES: u64 = 4096;
const GENERIC_COMPONENT: u32 = 8;

/// Who sends the requests to a router.
struct Requester {
    socket: UdpSocket,
    /// The node that plays the client, for a machine whose own packets would not meet XDP.
    relay: Option<String>,
}

struct Outcome {
    relay: Option<String>,
    asked: usize,
    unanswered: Vec<NodeId>,
}

/// What came of the requests for one address.
pub(super) struct Trial<'a> {
    /// Of those that share the address, the one on this machine or else the first.
    router: &'a Router,
    /// `None` if this machine is outside `allow`.
    outcome: Option<Outcome>,
}

pub(super) fn try_all<'a>(routes: &'a Routes, overview: &Overview) -> Vec<Trial<'a>> {
    let config = routes.config();
    let is_up =
        |node| row(overview, &config.node(node).name).is_none_or(|row| row.state != State::Down);
    let live = routes.with_up(is_up);
    let mut routers: Vec<_> = config.routers.iter().collect();
    routers.sort_by_cached_key(|router| (router.listen, !is_local(router.own_ip())));
    routers.dedup_by_key(|router| router.listen);
    // The check of the members reports a missing route.
    let trial = |router| {
        let requester = Requester::to(&live, router).ok()?;
        let outcome = requester.map(|requester| requester.run(&live, router));
        Some(Trial { router, outcome })
    };
    routers
        .into_iter()
        .take(MAX_ROUTERS)
        .filter_map(trial)
        .collect()
}

fn row<'a>(overview: &'a Overview, name: &str) -> Option<&'a Row> {
    overview.members.iter().find(|row| row.contact.name == name)
}

impl Trial<'_> {
    /// Takes the cluster's state from before the requests, and from after them.
    pub(super) fn judge(
        &self,
        config: &Config,
        overviews: [&Overview; 2],
        findings: &mut Findings,
    ) {
        let Router {
            name,
            listen,
            interface,
            ..
        } = self.router;
        let Some(outcome) = self.outcome.as_ref().filter(|outcome| outcome.asked > 0) else {
            let why = self
                .outcome
                .as_ref()
                .map_or("this machine is outside allow", |_| "no node is up");
            return findings.ok("path", format!("{listen} is not tried, since {why}"));
        };
        let [before, after] = overviews.map(|overview| {
            let sharers = config
                .routers
                .iter()
                .filter(|router| router.listen == *listen);
            let reports = sharers
                .filter_map(|router| Some(&row(overview, &router.name)?.status.as_ref()?.report));
            reports
                .map(|report| report.totals.kernel_packets)
                .reduce(u64::wrapping_add)
        });
        let from = outcome.relay.as_deref().unwrap_or("this machine");
        let silent = outcome
            .unanswered
            .iter()
            .map(|&node| config.node(node).name.as_str());
        let silent = silent.collect::<Vec<_>>().join(", ");
        if silent.is_empty() {
            let nodes = output::count(outcome.asked, "node");
            let how = if before.is_some() && before == after {
                format!(
                    ", on the slow path; XDP is tried only from a machine behind {name}'s {interface}"
                )
            } else {
                String::new()
            };
            let fact = format!("requests from {from} to {listen} were answered by {nodes}{how}");
            findings.ok("path", fact);
        } else if before.is_none() && outcome.unanswered.len() == outcome.asked {
            let fact = format!(
                "{name} gives no status, and requests from {from} to {listen} get no answer"
            );
            findings.warn(
                "path",
                fact,
                format!("start it with `hashroute router --name {name}`"),
            );
        } else {
            findings.fail(
                "path",
                format!("requests from {from} to {listen} for the names of {silent} get no answer"),
                format!(
                    "let UDP reach {listen} and the nodes, and let replies from {listen} come back"
                ),
            );
        }
    }
}

impl Requester {
    /// `None` if the router would take no request from here.
    fn to(routes: &Routes, router: &Router) -> io::Result<Option<Self>> {
        let (config, listen) = (routes.config(), router.listen);
        let sharers = || config.routers.iter().filter(|other| other.listen == listen);
        let is_elsewhere =
            |ip: IpAddr| !is_local(ip) && sharers().all(|other| other.own_ip() != ip);
        let mut serving = routes
            .ids()
            .filter(|&id| routes.is_up(id))
            .map(|id| config.node(id));
        let is_beside = is_local(router.own_ip());
        if let Some(relay) = serving.find(|node| is_beside && is_elsewhere(node.listen.ip())) {
            let socket = UdpSocket::bind((router.own_ip(), 0))?;
            socket.connect(relay.listen)?;
            let relay = Some(relay.name.clone());
            return Ok(Some(Self { socket, relay }));
        }
        let any: IpAddr = if listen.is_ipv4() {
            Ipv4Addr::UNSPECIFIED.into()
        } else {
            Ipv6Addr::UNSPECIFIED.into()
        };
        let own = config.member_ips().find(|&ip| is_local(ip));
        let socket = UdpSocket::bind((own.unwrap_or(any), 0))?;
        socket.connect(listen)?;
        let is_let_in = Members::new(config).may_answer(socket.local_addr()?.ip());
        Ok(is_let_in.then_some(Self {
            socket,
            relay: None,
        }))
    }

    fn run(self, routes: &Routes, router: &Router) -> Outcome {
        let own = self.socket.local_addr().unwrap_or(router.listen);
        let mut waiting = names_for(routes, router, own);
        let asked = waiting.len();
        for _ in 0..TRIES {
            if waiting.is_empty() || self.ask(&mut waiting).is_err() {
                break;
            }
        }
        Outcome {
            relay: self.relay,
            asked,
            unanswered: waiting.into_keys().collect(),
        }
    }

    /// Asks for each name once, and strikes out those that are answered.
    fn ask(&self, waiting: &mut BTreeMap<NodeId, Name>) -> io::Result<()> {
        let builder = InterestBuilder {
            hop_limit: Some(1),
            ..InterestBuilder::default()
        };
        let header = Header::new(kind::TRIAL, 0);
        let head = self.relay.as_ref().map_or(&[][..], |_| header.as_bytes());
        for name in waiting.values() {
            self.socket.send(&[head, &builder.encode(name)].concat())?;
        }
        let (deadline, mut answer) = (Instant::now() + PATIENCE, [0; 512]);
        while let Some(left) = deadline
            .checked_duration_since(Instant::now())
            .filter(|_| !waiting.is_empty())
        {
            self.socket
                .set_read_timeout(Some(left.max(Duration::from_millis(1))))?;
            let len = match self.socket.recv(&mut answer) {
                Err(error)
                    if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) =>
                {
                    continue;
                }
                received => received?,
            };
            let refused = LpPacket::parse(&answer[..len])
                .and_then(|lp_packet| Interest::parse(lp_packet.payload));
            waiting.retain(|_, name| {
                refused.is_err() || refused.is_ok_and(|one| one.name != name.as_bytes())
            });
        }
        Ok(())
    }
}

/// A name that the router steers to each node. It says who asks, for a node that relays the answer.
fn names_for(routes: &Routes, router: &Router, asker: SocketAddr) -> BTreeMap<NodeId, Name> {
    let prefix = Name::from_bytes(trial::PREFIX).expect("it is a component");
    let prefix = prefix.with(GENERIC_COMPONENT, asker.to_string().as_bytes());
    let mut names = BTreeMap::new();
    for number in 0..MAX_NAMES {
        let name = prefix
            .clone()
            .with(GENERIC_COMPONENT, &number.to_be_bytes());
        let node = routes.steer(router, name.steering_hash(routes.config().seed));
        if let Some(node) = node.filter(|_| names.len() < MAX_NODES) {
            names.entry(node).or_insert(name);
        }
    }
    names
}
