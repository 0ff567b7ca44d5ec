//! The process's part in serving the cluster's one address: it finds out which nodes can answer
//! clients themselves, and carries the connections of the rest.

mod carrier;
mod handshakes;
mod introduction;
mod relay;

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use cluster::{HealthWatch, NodeId, ReplyMode};
use datapath::{Fault, SpillRing, Trouble};

use self::carrier::Carrier;
pub use self::carrier::CarrierStats;
use self::handshakes::Handshakes;
use self::relay::Relay;
use crate::slow_path::SlowPath;
use crate::steering::Steering;

/// How long the kernel may go on sending what a carried connection was given before it closed.
const CARRIED_TAIL: Duration = Duration::from_mins(2);
const MAX_NODES_NAMED: usize = 10;

/// What the kernel must leave to the process.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Carrying {
    /// The nodes whose new connections it carries, in order.
    pub nodes: Vec<NodeId>,
    /// Whether it may still have connections of other nodes.
    pub has_connections: bool,
}

pub(crate) struct OneAddress {
    slow_path: Arc<SlowPath>,
    carrier: Carrier,
    /// Absent without XDP. The error says why there can be none.
    handshakes: Option<Result<Handshakes, String>>,
    relay: Option<Relay>,
    last_carried: Option<Instant>,
    /// Why it carries connections, as last logged.
    trouble: Option<Trouble>,
    /// How often handshakes have been found lost.
    pub(crate) faults_found: u64,
}

impl OneAddress {
    /// `None` for a router with neither `http` nor `https`.
    pub(crate) fn start(
        slow_path: &Arc<SlowPath>,
        steering: &Steering,
        has_kernel: bool,
    ) -> Result<Option<Self>> {
        if !steering.router.serves_http() {
            return Ok(None);
        }
        let open = || Handshakes::open(&steering.router).map_err(|error| error.to_string());
        Ok(Some(Self {
            carrier: Carrier::start(slow_path, &steering.router)?,
            slow_path: slow_path.clone(),
            handshakes: has_kernel.then(open),
            relay: None,
            last_carried: None,
            trouble: None,
            faults_found: 0,
        }))
    }

    fn handshakes(&self, steering: &Steering) -> Option<&Handshakes> {
        let is_direct = steering.routes.config().reply == ReplyMode::Direct;
        self.handshakes
            .as_ref()?
            .as_ref()
            .ok()
            .filter(|_| is_direct)
    }

    /// Starts a round of handshakes. They go before the probes, so that a node is proven once it is up.
    pub(crate) fn probe(&mut self, steering: &Steering) {
        if self.handshakes(steering).is_some()
            && let Some(Ok(handshakes)) = &mut self.handshakes
        {
            handshakes.send(&self.slow_path.sealer, &steering.routes);
        }
    }

    pub(crate) fn take_answers(&mut self) {
        if let Some(Ok(handshakes)) = &mut self.handshakes {
            handshakes.receive();
        }
    }

    /// Whether it knows of each node that is up who is to carry its connections.
    pub(crate) fn is_settled(&self, steering: &Steering, watch: &HealthWatch) -> bool {
        let (routes, config) = (&steering.routes, steering.routes.config());
        self.handshakes(steering).is_none_or(|handshakes| {
            let mut up = routes.ids().filter(|&node| watch.is_up(node));
            up.all(|node| handshakes.verdict(config, node).is_some())
        })
    }

    /// Relays what a newly loaded program cannot send.
    pub(crate) fn relay_from(&mut self, ring: SpillRing) -> Result<()> {
        self.relay = Some(Relay::start(ring, self.slow_path.clone())?);
        Ok(())
    }

    /// `is_steered` says whether the kernel can send to a node at all.
    pub(crate) fn carrying(
        &mut self,
        steering: &Steering,
        is_steered: impl Fn(NodeId) -> bool,
    ) -> Carrying {
        let (routes, handshakes) = (&steering.routes, self.handshakes(steering));
        let is_proven =
            |node| handshakes.is_some_and(|all| all.verdict(routes.config(), node) == Some(true));
        let nodes: Vec<_> = routes
            .ids()
            .filter(|&node| routes.is_up(node) && !is_proven(node))
            .collect();
        let is_needed = |node| routes.is_serving(node) && !(is_proven(node) && is_steered(node));
        if routes.ids().any(is_needed) || self.carrier.has_remote_clients() {
            self.last_carried = Some(Instant::now());
        }
        let has_connections = self
            .last_carried
            .is_some_and(|last| last.elapsed() < CARRIED_TAIL);
        Carrying {
            nodes,
            has_connections,
        }
    }

    /// Works out why it carries connections, and logs a change. `is_steering` is of the kernel.
    pub(crate) fn announce(&mut self, steering: &Steering, is_steering: bool) {
        let trouble = self.explain(steering, is_steering);
        if trouble == self.trouble {
            return;
        }
        if let Some(trouble) = &trouble {
            tracing::warn!(cure = trouble.cure, "{}", trouble.cause);
            // A change in which nodes it names is the same fault still.
            let is_known = self
                .trouble
                .as_ref()
                .is_some_and(|last| last.fault.is_some());
            self.faults_found += u64::from(trouble.fault.is_some() && !is_known);
        } else {
            tracing::info!("the kernel steers HTTP connections again");
        }
        self.trouble = trouble;
    }

    fn explain(&self, steering: &Steering, is_steering: bool) -> Option<Trouble> {
        let (routes, config) = (&steering.routes, steering.routes.config());
        let for_all = |why: &str, cure| Trouble {
            fault: None,
            cause: format!("the router's process carries the HTTP connections, since {why}"),
            cure,
        };
        let handshakes = match &self.handshakes {
            _ if config.reply == ReplyMode::ViaRouter => {
                let cure = "set reply = \"direct\" if the network lets nodes send from the router's addresses";
                return Some(for_all("reply is \"via-router\"", cure));
            }
            Some(Ok(handshakes)) if is_steering => handshakes,
            Some(Err(error)) if is_steering => {
                return Some(for_all(
                    &format!("it cannot test the nodes' replies: {error}"),
                    "give it CAP_NET_RAW",
                ));
            }
            _ => {
                return Some(for_all(
                    "XDP does not steer",
                    "`hashroute doctor` on its machine says what XDP lacks",
                ));
            }
        };
        let is_lost =
            |&node: &NodeId| routes.is_up(node) && handshakes.verdict(config, node) == Some(false);
        let lost = routes.ids().filter(is_lost).take(MAX_NODES_NAMED);
        let names = lost
            .map(|node| &*config.node(node).name)
            .collect::<Vec<_>>()
            .join(", ");
        (!names.is_empty()).then(|| Trouble {
            fault: Some(Fault::Handshakes),
            cause: format!("direct replies to TCP do not come from {names}, so the router's process carries those HTTP connections"),
            cure: "let the address of http and https through those nodes' firewalls and any anti-spoofing filter as a source, unless the nodes name another cause",
        })
    }

    pub(crate) fn trouble(&self) -> Option<Trouble> {
        self.trouble.clone()
    }

    pub(crate) fn stats(&self) -> CarrierStats {
        self.carrier.stats()
    }
}
