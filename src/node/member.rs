//! A cache node as the control plane sees it.

use std::cmp::Reverse;
use std::sync::Arc;

use anyhow::Result;
use cache_http::Counter as HttpCounter;
use cache_ndn::Counter;
use cache_node::Node;
use cache_node::invalidation::{Invalidations, PurgeOrder, Scope};
use cache_store::Store;
use cluster::{Config, HOT_NAME_LEASE, Router};
use cluster_secret::Secrets;
use control::{Demand, Member, Metrics, Purge, Report, Target, Totals, Trouble};
use tunnel::Tunnel;

use super::measure;
use crate::{sealing, troubles};

pub(super) struct NodeMember {
    name: String,
    http: Option<cache_http::Server>,
    tunnel: Option<Tunnel>,
    /// Before `ndn`, so that probes stop while their answers are still read.
    node: Node,
    ndn: cache_ndn::Server,
}

impl NodeMember {
    pub(super) fn start(
        config: Arc<Config>,
        name: &str,
        is_member: bool,
        secrets: Secrets,
    ) -> Result<Self> {
        let serves_http = config.serves_http();
        let mut node = Node::open(config, name, secrets)?;
        let ndn = cache_ndn::Server::start(node.core().clone())?;
        // Before the monitor starts, since routers hear nothing from the node until then.
        let tunnel = (serves_http && is_member).then(|| Tunnel::start(node.core()));
        let tunnel = tunnel.transpose()?;
        let steered = tunnel.as_ref().map_or(Ok(None), Tunnel::listeners)?;
        node.start_monitor()?;
        if let Some(address) = ndn.address() {
            let stats = ndn.stats();
            let (shards, io_uring) = (stats.requests_by_shard.len(), stats.io_uring);
            tracing::info!(%address, shards, io_uring, "listening on UDP");
        }
        let http =
            serves_http.then(|| cache_http::Server::start(node.core().clone(), is_member, steered));
        let (name, http) = (name.to_owned(), http.transpose()?);
        Ok(Self {
            name,
            http,
            tunnel,
            node,
            ndn,
        })
    }

    pub(super) fn shutdown(&self) -> Result<()> {
        // The others must stop sending here before the ports close.
        let flushed = self.node.shutdown(|| self.ndn.is_busy());
        self.ndn.close_streams();
        self.http.as_ref().inspect(|http| http.shutdown());
        self.node.leave();
        flushed?;
        self.node.core().store().map(Store::flush).transpose()?;
        Ok(())
    }

    fn invalidations(&self) -> &Invalidations {
        (self.node.core().invalidations()).expect("a node that was opened has a store")
    }

    /// Present while it cannot use what it stored before it started, as it is.
    fn catch_up_trouble(&self) -> Option<Trouble> {
        let (missing, snapshot) = (
            self.invalidations().missing_nodes(),
            self.node.core().snapshot(),
        );
        let nodes = snapshot
            .config()
            .nodes
            .iter()
            .filter(|node| missing.contains(&node.listen));
        let names: Vec<_> = nodes.map(|node| node.name.as_str()).take(10).collect();
        (!names.is_empty()).then(|| Trouble {
            cause: format!(
                "it checks what it stored before it started with the origin, since it may have missed a purge at {}",
                names.join(", ")
            ),
            cure: "start those nodes, or take them out of the cluster file".to_owned(),
        })
    }

    fn http_stats(&self) -> Option<cache_http::Stats> {
        self.http.as_ref().map(cache_http::Server::stats)
    }

    fn store_stats(&self) -> Option<cache_store::Stats> {
        self.node.core().store().map(Store::stats)
    }
}

impl Member for NodeMember {
    fn apply(&self, config: Arc<Config>) -> Result<()> {
        match &self.http {
            Some(http) => http.apply(config.clone(), || self.node.apply(config)),
            None => self.node.apply(config),
        }
    }

    fn report(&self) -> Report {
        let (stats, snapshot) = (self.ndn.stats(), self.node.core().snapshot());
        let (routes, http) = (snapshot.routes(), self.http_stats().unwrap_or_default());
        let tunnel = self.tunnel.as_ref().and_then(Tunnel::trouble);
        let down = routes.ids().filter(|&id| !routes.is_up(id));
        Report {
            down: down
                .map(|id| routes.config().node(id).name.clone())
                .collect(),
            unproven: sealing::unproven(self.node.core().sealer(), routes.config()),
            totals: Totals {
                requests: stats.get(Counter::Requests)
                    + stats.get(Counter::MemberRequests)
                    + http.get(HttpCounter::Requests)
                    + http.get(HttpCounter::MemberRequests),
                hits: stats.get(Counter::Hits) + http.get(HttpCounter::Hits),
                origin_fetches: stats.get(Counter::OriginFetches)
                    + http.get(HttpCounter::OriginFetches),
                ..Totals::default()
            },
            stored_bytes: self.store_stats().map(|stats| stats.bytes),
            prefixes: (self
                .ndn
                .registrations()
                .own_prefixes
                .iter()
                .map(ToString::to_string))
            .collect(),
            troubles: (troubles::report(stats.af_xdp.trouble.iter().chain(&tunnel)).into_iter())
                .chain(self.catch_up_trouble())
                .collect(),
            ..Report::default()
        }
    }

    fn measure(&self, metrics: &mut Metrics) {
        measure::ndn(&self.ndn, metrics);
        measure::invalidations(self.invalidations(), metrics);
        sealing::measure(self.node.core().sealer(), metrics);
        if let Some(stats) = self.http_stats() {
            measure::http(&stats, metrics);
        }
        if let Some(tunnel) = &self.tunnel {
            measure::tunnel(tunnel, metrics);
        }
        if let Some(stats) = self.store_stats() {
            measure::store(&stats, metrics);
        }
    }

    fn purge(&self, purge: &Purge) -> Result<u64> {
        let snapshot = self.node.core().snapshot();
        let orders = match &purge.target {
            Target::Ndn(name) => vec![PurgeOrder {
                key: cache_ndn::Server::store_key(name),
                scope: if purge.prefix {
                    Scope::Prefix
                } else {
                    Scope::Key
                },
                is_soft: false,
            }],
            Target::Http(url) => {
                cache_http::url_orders(&mut snapshot.routes().keys(), url, purge.prefix, purge.soft)
            }
            Target::Tags(tags) => cache_http::tag_orders(tags.clone(), purge.soft),
        };
        let id = purge.id.unwrap_or_else(|| fastrand::u64(..));
        let purged = self.invalidations().purge(&orders, id)?;
        let has_hot_names = |router: &Router| router.hot_entries.is_some_and(|most| most > 0);
        // Nobody tells the routers, whose copies lapse unless a node renews them.
        if purge.id.is_none()
            && matches!(purge.target, Target::Ndn(_))
            && snapshot.config().routers.iter().any(has_hot_names)
        {
            std::thread::sleep(HOT_NAME_LEASE);
        }
        Ok(purged)
    }

    fn demand(&self, most: usize) -> Vec<Demand> {
        // More than is wanted, since a name's requests can be spread over the threads.
        let of_each = most.saturating_mul(16);
        let ndn = self.ndn.demand(of_each).into_iter().map(|seen| Demand {
            name: seen.name.to_string(),
            entry: seen.entry,
            requests: seen.requests,
            bytes: Some(seen.bytes),
        });
        let http = self.http.iter().flat_map(|http| http.demand(of_each));
        let http = http.map(|(name, requests, bytes)| Demand {
            name,
            entry: self.name.clone(),
            requests,
            bytes: Some(bytes),
        });
        let mut seen: Vec<_> = ndn.chain(http).collect();
        seen.sort_unstable_by_key(|seen| Reverse(seen.requests));
        seen.truncate(most);
        seen
    }
}
