//! Sends real requests through each router to each of its nodes, and waits for the answers.
//!
//! They have a `HopLimit` of 1, so a node of any release answers with a Nack and asks no origin.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::time::{Duration, Instant};

use cluster::{Members, NodeId, Router, Routes};
use control::{Overview, State, Status};
use ndn::link::Frame;
use ndn::{Interest, InterestBuilder, Name};
use router_common::header::{Header, kind};
use router_common::trial;
use router_user::is_local;

use super::Findings;

/// Long enough for a router to step down twice.
const TRIES: u32 = 12;
const PATIENCE: Duration = Duration::from_millis(250);
const MAX_ROUTERS: usize = 64;
const MAX_NODES: usize = 64;
/// The names that are tried to find one for each node.
const MAX_NAMES: u64 = 4096;
const GENERIC_COMPONENT: u32 = 8;

/// How the requests get to a router.
struct Course {
    socket: UdpSocket,
    /// The node that plays the client, for a machine whose own packets would not meet XDP.
    relay: Option<String>,
}

struct Outcome {
    asked: usize,
    unanswered: Vec<NodeId>,
}

/// Says whether any request was lost on the way.
pub(super) fn check(routes: &Routes, overview: &Overview, findings: &mut Findings) -> bool {
    let config = routes.config();
    let row = |name: &str| overview.members.iter().find(|row| row.contact.name == name);
    let is_up = |node| row(&config.node(node).name).is_none_or(|row| row.state != State::Down);
    let (routes, mut has_lost) = (routes.with_up(is_up), false);
    for router in config.routers.iter().take(MAX_ROUTERS) {
        let name = &router.name;
        let status = row(name).and_then(|row| row.status.as_ref());
        let course = match Course::to(&routes, router) {
            Ok(Some(course)) => course,
            Ok(None) => {
                findings.ok(
                    "path",
                    format!("{name} is not tried, since this machine is outside allow"),
                );
                continue;
            }
            // The check of the members reports a missing route.
            Err(_) => continue,
        };
        let outcome = course.run(&routes, router, &mut has_lost);
        judge(&routes, router, status, &course, &outcome, findings);
    }
    has_lost
}

fn judge(
    routes: &Routes,
    router: &Router,
    status: Option<&Status>,
    course: &Course,
    outcome: &Outcome,
    findings: &mut Findings,
) {
    let (name, listen) = (&router.name, router.listen);
    let from = course.relay.as_deref().unwrap_or("this machine");
    let names = outcome
        .unanswered
        .iter()
        .map(|&node| routes.config().node(node).name.as_str());
    let silent = names.collect::<Vec<_>>().join(", ");
    if outcome.asked == 0 {
        findings.ok("path", format!("{name} is not tried, since no node is up"));
    } else if silent.is_empty() {
        let nodes = crate::output::count(outcome.asked, "node");
        let note = if course.relay.is_none() && is_local(listen.ip()) {
            "; that passes XDP by, so run doctor on a client too"
        } else {
            ""
        };
        findings.ok(
            "path",
            format!("requests from {from} to {listen} were answered by {nodes}{note}"),
        );
    } else if status.is_none() && outcome.unanswered.len() == outcome.asked {
        let fact =
            format!("{name} gives no status, and requests from {from} to {listen} get no answer");
        findings.warn(
            "path",
            fact,
            format!("start it with `hashroute router --name {name}`"),
        );
    } else {
        findings.fail(
            "path",
            format!("requests from {from} through {name} for the names of {silent} get no answer"),
            format!(
                "let UDP reach {listen} and the nodes, and let replies from {listen} come back"
            ),
        );
    }
}

impl Course {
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

    fn run(&self, routes: &Routes, router: &Router, has_lost: &mut bool) -> Outcome {
        let own = self.socket.local_addr().unwrap_or(router.listen);
        let mut waiting = names_for(routes, router, own);
        let asked = waiting.len();
        for _ in 0..TRIES {
            if waiting.is_empty() || self.ask(&mut waiting).is_err() {
                break;
            }
            *has_lost |= !waiting.is_empty();
        }
        let unanswered = waiting.into_keys().collect();
        Outcome { asked, unanswered }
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
            let refused =
                Frame::parse(&answer[..len]).and_then(|frame| Interest::parse(frame.payload));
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
