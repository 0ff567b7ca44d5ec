//! Starting the server, and what the rest of a node asks of it.

use std::collections::HashSet;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use anyhow::Result;
use cache_node::{Core, Snapshot, namespace};
use cluster::{Origin, OriginUrl, Sender};
use ndn::Name;
use rustc_hash::FxHashMap;

use crate::applications::Applications;
use crate::batch::is_up;
use crate::routing::Routing;
use crate::shard::Pool;
use crate::stats::{NameDemand, Registrations, Stats};

/// A node's NDN server, which also takes the other members' probes. Dropping it stops its threads.
pub struct Server {
    core: Arc<Core>,
    /// A lone node with only HTTP origins opens no UDP port.
    pool: Option<Pool>,
}

fn needs_udp(snapshot: &Snapshot) -> bool {
    let is_ndn = |origin: &Origin| matches!(origin.url, OriginUrl::Udp(_));
    let config = snapshot.config();
    config.nodes.len() > 1
        || config.nodes[0].has_stream_faces()
        || config.origins.iter().any(is_ndn)
}

impl Server {
    /// Starts serving.
    pub fn start(core: Arc<Core>) -> Result<Self> {
        let snapshot = core.snapshot();
        let pool = if needs_udp(&snapshot) || !snapshot.config().routers.is_empty() {
            Some(Pool::start(&core, &core.derive(Routing::new))?)
        } else {
            core.derive(warn_of_missing_port);
            None
        };
        Ok(Self { core, pool })
    }

    /// Its UDP address, if it has one.
    pub fn address(&self) -> Option<SocketAddr> {
        self.pool.as_ref().map(Pool::address)
    }

    /// The store key of the Data with this name, which also starts the keys of all under it.
    pub fn store_key(name: &Name) -> Vec<u8> {
        let (name, _) = ndn::name::split_digest(name.as_bytes());
        [&[namespace::NDN], name].concat()
    }

    /// Its counters.
    pub fn stats(&self) -> Stats {
        self.pool.as_ref().map(Pool::stats).unwrap_or_default()
    }

    /// Its Unix, TCP and WebSocket connections, and the prefixes that have been registered.
    pub fn registrations(&self) -> Registrations {
        let Some(Applications { faces, rib, .. }) = self.pool.as_ref().map(Pool::applications)
        else {
            return Registrations::default();
        };
        let (own, learnt) = (rib.own.read(), rib.learnt.read());
        let (snapshot, now) = (self.core.snapshot(), Instant::now());
        let is_live = |prefix: &&[u8]| {
            learnt
                .get(prefix, now)
                .any(|(node, _)| is_up(&snapshot, node))
        };
        let own_prefixes = || own.iter().map(|(prefix, _)| prefix);
        let known = own_prefixes().chain(learnt.prefixes().filter(is_live));
        Registrations {
            faces: faces.all().len(),
            own_prefixes: (own_prefixes().filter_map(|prefix| Name::from_bytes(prefix).ok()))
                .collect(),
            known_prefixes: known.collect::<HashSet<_>>().len(),
        }
    }

    /// Closes those connections, and removes the Unix socket.
    pub fn close_streams(&self) {
        self.pool.as_ref().inspect(|pool| pool.close_streams());
    }

    /// Whether any request waits for an answer.
    pub fn is_busy(&self) -> bool {
        self.stats().waiting > 0
    }

    /// The names that clients asked for most, by the member that they asked. Each shard gives its
    /// `most` busiest. Requests that came through a member that has since left count as this node's.
    pub fn demand(&self, most: usize) -> Vec<NameDemand> {
        let snapshot = self.core.snapshot();
        let config = snapshot.config();
        let member = |ingress: Option<SocketAddr>| match ingress
            .and_then(|ingress| snapshot.members.sender(ingress))
        {
            Some(Sender::Router(index)) => &config.routers[index].name,
            Some(Sender::Node(node)) => &config.node(node).name,
            None => &config.node(snapshot.me()).name,
        };
        let mut merged = FxHashMap::<(Vec<u8>, &String), (u64, u64)>::default();
        for demand in self.pool.iter().flat_map(Pool::demands) {
            for (ingress, (name, requests, bytes)) in demand.lock().by_ingress(most) {
                let tally = merged.entry((name.to_vec(), member(ingress))).or_default();
                *tally = (tally.0 + requests, bytes);
            }
        }
        let named = |((name, entry), (requests, bytes)): ((Vec<u8>, &String), _)| {
            let (name, entry) = (Name::from_bytes(&name).ok()?, entry.clone());
            Some(NameDemand {
                name,
                entry,
                requests,
                bytes,
            })
        };
        merged.into_iter().filter_map(named).collect()
    }
}

/// Follows the cluster file for a server that has no port.
fn warn_of_missing_port(
    snapshot: &Arc<Snapshot>,
    earlier: Option<&Arc<Snapshot>>,
) -> Arc<Snapshot> {
    if earlier.is_some_and(|earlier| !snapshot.has_config_of(earlier)) && needs_udp(snapshot) {
        tracing::warn!(
            target: "cache_node::node",
            "this node started alone and without NDN: restart it so that other members can reach it"
        );
    }
    snapshot.clone()
}
