//! Keeps the slow path and the kernel in step with the file, the nodes' health and the network.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use cluster::{Config, HealthWatch, NodeId, ReplyMode, Routes, XdpMode};
use datapath::{Changes, Network, ROUND, Trouble};
use router_common::audit::{self};
use router_common::header::{Header, kind};

use crate::ethernet_reader::EthernetReader;
use crate::guard::{AuditedNode, Guard, Scope};
use crate::hot::HotNames;
use crate::kernel::Kernel;
use crate::one_address::{Carrying, OneAddress};
use crate::probe::Prober;
use crate::slow_path::SlowPath;
use crate::steering::Steering;
use crate::survey::Survey;

/// Some changes come with no notice: a stale neighbour, or GRO turned on at a veth's peer.
const SURVEY_INTERVAL: Duration = Duration::from_secs(1);

pub(crate) struct Control {
    slow_path: Arc<SlowPath>,
    pub(crate) steering: Arc<Steering>,
    pub(crate) kernel: Option<Kernel>,
    ethernet: Option<EthernetReader>,
    pub(crate) hot: HotNames,
    pub(crate) guard: Guard,
    pub(crate) one_address: Option<OneAddress>,
    next_audit: Instant,
    watch: HealthWatch,
    prober: Prober,
    network: Network,
    changes: Changes,
    survey: Survey,
    surveyed: Instant,
    round_ends: Option<Instant>,
    /// Until health is first known, the slow path takes every node to be up, and the kernel is left
    /// as an earlier process had it.
    pub(crate) is_started: bool,
}

impl Control {
    pub(crate) fn new(slow_path: Arc<SlowPath>, watch: HealthWatch) -> Result<Self> {
        let steering = slow_path.steering.lock().clone();
        let (network, changes, router) = (Network::open()?, Changes::watch()?, &steering.router);
        crate::require_own_pins(router)?;
        let mut survey = Survey::default();
        let mut kernel = None;
        if router.xdp != XdpMode::Off {
            survey = Survey::take(&network, steering.routes.config(), router)?;
            match Kernel::load(&steering, &survey) {
                Ok(loaded) => kernel = Some(loaded),
                Err(error) if router.xdp != XdpMode::Auto => return Err(error),
                Err(error) => {
                    tracing::warn!(cause = %format!("{error:#}"), "no XDP, so every request takes the slow path");
                }
            }
        }
        // A program from before would go on steering by tables that nobody keeps.
        if kernel.is_none() {
            detach_earlier(router)?;
        }
        let mut guard = Guard::default();
        guard.follow(names(steering.routes.config()));
        Ok(Self {
            prober: Prober::new(kernel.is_some()),
            one_address: OneAddress::start(&slow_path, &steering, kernel.is_some())?,
            slow_path,
            steering,
            kernel,
            ethernet: None,
            hot: HotNames::default(),
            guard,
            next_audit: Instant::now(),
            watch,
            network,
            changes,
            survey,
            surveyed: Instant::now(),
            round_ends: None,
            is_started: false,
        })
    }

    /// Does what is due, and says how long it may be until the next call.
    pub(crate) fn tick(&mut self) -> Result<Duration> {
        let now = Instant::now();
        let is_new_round = self.round_ends.is_none_or(|end| end <= now);
        if is_new_round && self.round_ends.is_some() {
            self.watch.end_round();
        }
        self.watch.take_news();
        self.one_address.as_mut().map(OneAddress::take_answers);
        let mut followed = self.follow(now);
        if self.next_audit <= now {
            followed = followed.and(self.audit(now));
            self.next_audit = Instant::now() + ROUND;
        }
        if is_new_round {
            self.probe();
        }
        if let Some(one_address) = self.one_address.as_mut().filter(|_| self.is_started) {
            let is_steering = self.kernel.as_ref().and_then(Kernel::mode).is_some();
            one_address.announce(&self.steering, is_steering);
        }
        if let Some(kernel) = &mut self.kernel {
            kernel.tick();
            if let Some(maps) = &mut kernel.program.hot {
                self.hot.tick(maps, &self.steering, &self.slow_path.sealer);
            }
        }
        let next = self
            .round_ends
            .map_or(self.next_audit, |end| end.min(self.next_audit));
        let wait = next.saturating_duration_since(Instant::now());
        followed.map(|()| self.hot.next_tick().map_or(wait, |step| step.min(wait)))
    }

    /// Judges the last audits, steps down or up if they call for it, and sends the next.
    fn audit(&mut self, now: Instant) -> Result<()> {
        let (steering, before) = (self.steering.clone(), self.guard.restrictions());
        let mut audited_nodes = self.audited_nodes(&steering);
        self.guard.judge(&audited_nodes, now);
        if self.guard.restrictions() != before {
            self.follow_network(&steering, false)?;
            audited_nodes = self.audited_nodes(&steering);
            self.guard.start_anew(&audited_nodes);
        }
        let scope = Scope {
            has_kernel: self.kernel.as_ref().is_some_and(Kernel::is_attached),
            has_direct_replies: steering.routes.config().reply == ReplyMode::Direct,
        };
        for (node, audit) in self.guard.audits(&audited_nodes, scope) {
            let to = audited_nodes[usize::from(node)].listen;
            let header = self.header_for_echo(node).with_client(to);
            // The guard holds no loss against a node whose receipts it misses.
            (self.slow_path.sealer).send(to, &[header.as_bytes(), audit::bytes(&audit)]);
        }
        Ok(())
    }

    /// What the node's request would have come with, were it a client.
    fn header_for_echo(&self, node: NodeId) -> Header {
        let next_hop = self.survey.client_side_hop(node).unwrap_or_default();
        Header {
            mtu_units: u8::MAX,
            client_mac: next_hop.next_mac,
            client_vlan: next_hop.vlan.to_be_bytes(),
            ..Header::new(kind::AUDIT, 0)
        }
    }

    fn audited_nodes<'a>(&mut self, steering: &'a Steering) -> Vec<AuditedNode<'a>> {
        let tally = self.kernel.as_mut().map(|kernel| kernel.program.tally());
        let audited = |(node, id): (&'a cluster::Node, NodeId)| {
            let counts = tally
                .iter()
                .flat_map(|tally| [&tally.by_node, &tally.segments_by_node]);
            let steered = counts.filter_map(|counts| counts.get(&node.name)).sum();
            let at = usize::from(id);
            let is_up = steering.routes.is_up(id);
            AuditedNode {
                name: &node.name,
                listen: node.listen,
                abilities: if is_up {
                    steering.abilities[at].load(Relaxed)
                } else {
                    0
                },
                is_local: self.survey.local.contains(&id),
                takes_echoes: self.slow_path.has_raw_socket()
                    || self.survey.client_side_hop(id).is_some(),
                steered,
                traffic: steered + steering.steered[at].load(Relaxed),
            }
        };
        steering
            .routes
            .config()
            .nodes
            .iter()
            .zip(0..)
            .map(audited)
            .collect()
    }

    /// Why it is slower than the file asks, where that may have come as a surprise.
    pub(crate) fn troubles(&self) -> Vec<Trouble> {
        let detached = self.kernel.as_ref().filter(|kernel| !kernel.is_attached());
        let detached = detached.map(|kernel| Trouble {
            fault: None,
            cause: kernel.trouble(),
            cure: "free the interface; if the program is an earlier router's, run `hashroute unload` as root with that router's file",
        });
        let carrying = self.one_address.as_ref().and_then(OneAddress::trouble);
        (detached
            .into_iter()
            .chain(self.guard.troubles())
            .chain(carrying))
        .collect()
    }

    fn probe(&mut self) {
        if let Some(one_address) = &mut self.one_address {
            one_address.probe(&self.steering);
        }
        let config = self.steering.routes.config();
        let next_hops = match &self.kernel {
            Some(kernel) if kernel.mode().is_some() => &kernel.forwarding.next_hops[..],
            _ => &[],
        };
        self.prober.probe(
            &self.slow_path.sealer,
            self.steering.router.member_address(),
            &config.nodes,
            next_hops,
        );
        self.round_ends = Some(Instant::now() + config.health.interval.0);
    }

    fn follow(&mut self, now: Instant) -> Result<()> {
        let knows_tunnels = |one: &OneAddress| one.is_settled(&self.steering, &self.watch);
        let is_settled =
            || self.watch.is_settled() && self.one_address.as_ref().is_none_or(knows_tunnels);
        if !self.is_started && !is_settled() {
            return Ok(());
        }
        let routes = &self.steering.routes;
        let mut is_new = !self.is_started;
        for node in routes
            .ids()
            .filter(|&node| routes.is_up(node) != self.watch.is_up(node))
        {
            let name = &routes.config().node(node).name;
            if routes.is_up(node) {
                tracing::warn!(node = name, "a node is down");
            } else {
                tracing::info!(node = name, "a node is up");
            }
            is_new = true;
        }
        if is_new {
            self.put_in_force(self.steering.with_up(|node| self.watch.is_up(node)))?;
        } else if (self.kernel.is_some() || self.ethernet.is_some())
            && (self.changes.take(&self.survey.neighbours)
                || now >= self.surveyed + SURVEY_INTERVAL
                || self.is_carrying_outdated())
        {
            self.follow_network(&self.steering.clone(), false)?;
        }
        if !std::mem::replace(&mut self.is_started, true)
            && let Some(kernel) = self.kernel.as_ref().filter(|kernel| !kernel.is_attached())
            && self.steering.router.xdp != XdpMode::Auto
        {
            bail!(
                "xdp = \"{}\" cannot be had: {}",
                self.steering.router.xdp,
                kernel.trouble()
            );
        }
        Ok(())
    }

    fn carrying(&mut self, steering: &Steering) -> Carrying {
        let next_hops = self
            .kernel
            .as_ref()
            .map(|kernel| &kernel.forwarding.next_hops);
        // A node that the tables do not have yet counts as one that the kernel will reach.
        let is_steered =
            |node| next_hops.is_some_and(|hops| hops.get(usize::from(node)) != Some(&None));
        let one_address = self.one_address.as_mut();
        one_address.map_or_else(Carrying::default, |one| one.carrying(steering, is_steered))
    }

    fn is_carrying_outdated(&mut self) -> bool {
        let carrying = self.carrying(&self.steering.clone());
        (self.kernel.as_ref()).is_some_and(|kernel| kernel.forwarding.carrying != carrying)
    }

    fn put_in_force(&mut self, steering: Steering) -> Result<()> {
        let (router, is_on) = (&steering.router, steering.router.ndn_ethernet);
        let start = || EthernetReader::start(&self.slow_path, &self.network, &router.interface);
        let started = (is_on && self.ethernet.is_none()).then(start).transpose()?;
        self.follow_network(&steering, true)?;
        self.steering = Arc::new(steering);
        *self.slow_path.steering.lock() = self.steering.clone();
        self.ethernet = started.or(self.ethernet.take()).filter(|_| is_on);
        Ok(())
    }

    fn follow_network(&mut self, steering: &Steering, is_new: bool) -> Result<()> {
        self.surveyed = Instant::now();
        if let Some(reader) = &self.ethernet {
            // While the interface is gone there is nobody to serve.
            let _ = (reader.socket).follow(&self.network, &steering.router.interface);
        }
        let carrying = self.carrying(steering);
        let Some(kernel) = &mut self.kernel else {
            return Ok(());
        };
        let config = steering.routes.config();
        self.survey =
            Survey::take(&self.network, config, &steering.router).unwrap_or_else(|error| {
                tracing::warn!(cause = %format!("{error:#}"), "the router's interface has gone");
                let interface = self.survey.interface.clone();
                Survey {
                    interface,
                    next_hops: vec![None; config.nodes.len()],
                    ..Survey::default()
                }
            });
        kernel.follow(
            steering,
            is_new,
            &self.survey,
            &self.guard.restrictions(),
            &carrying,
        )?;
        let new_ring = self.one_address.as_mut().zip(kernel.program.spilt.take());
        new_ring.map_or(Ok(()), |(one_address, ring)| one_address.relay_from(ring))
    }

    /// Takes up another file in one step, or refuses it and changes nothing.
    pub(crate) fn apply(&mut self, routes: &Routes) -> Result<()> {
        let (name, config): (_, &Arc<Config>) = (&self.steering.router.name, routes.config());
        self.steering
            .routes
            .config()
            .check_reload(config, name)
            .map_err(anyhow::Error::msg)?;
        let watch = self.watch.following(config.clone());
        let routes = routes.with_up(|node| watch.is_up(node));
        let steering = Steering::new(routes, name, watch.answers(), Some(&self.steering))?;
        let guard = self.guard.clone();
        self.guard.follow(names(config));
        self.put_in_force(steering)
            .inspect_err(|_| self.guard = guard)?;
        self.watch = watch;
        self.slow_path.sealer.follow(config);
        // So that a new node need not wait for the next round.
        self.probe();
        Ok(())
    }

    pub(crate) fn receive(&mut self, envelope: &[u8]) {
        if let Some(maps) = self
            .kernel
            .as_mut()
            .and_then(|kernel| kernel.program.hot.as_mut())
        {
            self.hot.receive(maps, &self.steering, envelope);
        }
    }

    pub(crate) fn stop_answering(&mut self) {
        self.purge(|_| true);
        self.kernel.as_mut().map(|kernel| kernel.program.hot.take());
    }

    /// Takes the names that match out of the kernel's cache, and gives their number.
    pub(crate) fn purge(&mut self, matches: impl Fn(&[u8]) -> bool) -> u64 {
        let maps = self
            .kernel
            .as_mut()
            .and_then(|kernel| kernel.program.hot.as_mut());
        maps.map_or(0, |maps| self.hot.purge(maps, matches))
    }
}

fn names(config: &Config) -> impl Iterator<Item = String> {
    config.nodes.iter().map(|node| node.name.clone())
}

fn detach_earlier(router: &cluster::Router) -> Result<()> {
    let name = &router.name;
    match crate::unload(router) {
        Ok(true) => tracing::info!("detached the XDP program of an earlier process"),
        Err(error) if crate::kernel::has_pins(router) => {
            return Err(error).with_context(|| {
                format!("an earlier {name} has left its XDP program steering by old tables; as root, run `hashroute unload --name {name}`")
            });
        }
        _ => {}
    }
    Ok(())
}
