//! A cache node as the control plane sees it.

use std::cmp::Reverse;
use std::sync::Arc;

use anyhow::Result;
use cache_http::Counter as HttpCounter;
use cache_ndn::Counter;
use cache_node::Node;
use cache_node::invalidation::{Invalidations, PurgeOrder, Scope};
use cache_store::{Store, now_ms};
use cluster::{Config, HOT_NAME_LEASE, Router};
use cluster_secret::Secrets;
use control::{Demand, Member, Metrics, Purge, Report, Target, Totals, Trouble};
use datapath::Fault;

use crate::{sealing, troubles};

pub(super) struct NodeMember {
    name: String,
    http: Option<cache_http::Server>,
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
        node.start_monitor()?;
        if let Some(address) = ndn.address() {
            let stats = ndn.stats();
            let (shards, io_uring) = (stats.requests_by_shard.len(), stats.io_uring);
            tracing::info!(%address, shards, io_uring, "listening on UDP");
        }
        let http = serves_http.then(|| cache_http::Server::start(node.core().clone(), is_member));
        let (name, http) = (name.to_owned(), http.transpose()?);
        Ok(Self {
            name,
            http,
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

    fn measure_invalidations(&self, metrics: &mut Metrics) {
        let invalidations = self.invalidations();
        let is_caught_up =
            invalidations.trust().is_current(now_ms()) && invalidations.missing_nodes().is_empty();
        let help = "1 while the node has every invalidation that it can know of.";
        metrics.gauge("invalidations_caught_up", help, is_caught_up.into());
        let help = "Times that it found invalidations missed for good.";
        metrics.counter("invalidation_gaps", help, invalidations.gaps());
    }

    fn http_stats(&self) -> Option<cache_http::Stats> {
        self.http.as_ref().map(cache_http::Server::stats)
    }

    fn store_stats(&self) -> Option<cache_store::Stats> {
        self.node.core().store().map(Store::stats)
    }

    fn measure_ndn(&self, metrics: &mut Metrics) {
        let stats = self.ndn.stats();
        let counts = stats.counters.iter();
        measure_events(
            "NDN",
            &counts.map(|(what, sum)| (what.label(), *sum)),
            metrics,
        );
        let bytes = [
            (["store"], stats.get(Counter::HitBytes)),
            (["origin"], stats.get(Counter::OriginBytes)),
        ];
        metrics.counters(
            "ndn_data_bytes",
            "Data, by where it came from.",
            ["source"],
            bytes,
        );
        let shards: Vec<_> = (0..stats.requests_by_shard.len())
            .map(|shard| shard.to_string())
            .collect();
        let by_shard = shards
            .iter()
            .map(|shard| [shard.as_str()])
            .zip(stats.requests_by_shard);
        metrics.counters(
            "ndn_shard_requests",
            "Clients' Interests, by shard.",
            ["shard"],
            by_shard,
        );
        metrics.gauge(
            "ndn_pending",
            "Interests that wait for an answer.",
            stats.waiting as f64,
        );
        metrics.gauge(
            "ndn_io_uring",
            "1 if the sockets run on io_uring.",
            stats.io_uring.into(),
        );
        let registered = self.ndn.registrations();
        let help = "Open Unix, TCP and WebSocket faces.";
        metrics.gauge("ndn_faces", help, registered.faces as f64);
        let help = "Prefixes that have a producer, at this node or another.";
        metrics.gauge("ndn_prefixes", help, registered.known_prefixes as f64);
        let xsk = stats.af_xdp;
        let help = "1 while requests reach the node through AF_XDP.";
        metrics.gauge("ndn_af_xdp", help, xsk.is_active.into());
        troubles::measure(
            &Fault::OF_NODES,
            &xsk.faults_found,
            xsk.trouble.as_slice(),
            metrics,
        );
    }
}

/// Splits a server's counters into events and drops, and leaves those of bytes to the caller.
fn measure_events(
    protocol: &str,
    counts: &(impl Iterator<Item = (&'static str, u64)> + Clone),
    metrics: &mut Metrics,
) {
    let is_event = |label: &str| !label.starts_with("dropped_") && !label.ends_with("_bytes");
    let events = counts.clone().filter(|(label, _)| is_event(label));
    let drop = |(label, sum): (&'static str, u64)| Some(([label.strip_prefix("dropped_")?], sum));
    let prefix = protocol.to_lowercase();
    metrics.counters(
        &format!("{prefix}_events"),
        &format!("Events on the {protocol} path."),
        ["event"],
        events.map(|(label, sum)| ([label], sum)),
    );
    metrics.counters(
        &format!("{prefix}_dropped"),
        &format!("What the {protocol} path dropped or refused."),
        ["reason"],
        counts.clone().filter_map(drop),
    );
}

fn measure_http(stats: &cache_http::Stats, metrics: &mut Metrics) {
    let counts = stats.counters.iter();
    measure_events(
        "HTTP",
        &counts.map(|(what, sum)| (what.label(), *sum)),
        metrics,
    );
    let bytes = [
        (["to_clients"], stats.get(HttpCounter::ClientBytes)),
        (["from_origins"], stats.get(HttpCounter::OriginBytes)),
    ];
    metrics.counters("http_body_bytes", "Bodies, by their way.", ["way"], bytes);
    let help = "Open connections from clients and members.";
    metrics.gauge("http_connections", help, stats.connections as f64);
}

fn measure_store(stats: &cache_store::Stats, metrics: &mut Metrics) {
    for (name, help, value) in [
        (
            "store_capacity_bytes",
            "The capacity in force.",
            stats.capacity,
        ),
        ("store_used_bytes", "The capacity in use.", stats.bytes),
        ("store_entries", "The entries held.", stats.entries),
        (
            "store_degraded",
            "1 while the disk is full or failing.",
            stats.degraded.into(),
        ),
        (
            "store_io_uring",
            "1 if the disk is reached through io_uring.",
            stats.io_uring.into(),
        ),
    ] {
        metrics.gauge(name, help, value as f64);
    }
    let lookups = [
        (["hit_memory"], stats.hits_hot),
        (["hit_disk"], stats.hits_cold),
        (["absent"], stats.misses_absent),
        (["expired"], stats.misses_expired),
        (["corrupt"], stats.misses_corrupt),
        (["busy"], stats.misses_busy),
    ];
    metrics.counters(
        "store_lookups",
        "Look-ups in the store.",
        ["result"],
        lookups,
    );
    let puts = [
        (["stored"], stats.puts),
        (["queue_full"], stats.refused_queue_full),
        (["too_large"], stats.refused_too_large),
        (["not_admitted"], stats.refused_not_admitted),
        (["degraded"], stats.refused_degraded),
    ];
    metrics.counters(
        "store_puts",
        "Entries offered to the store.",
        ["result"],
        puts,
    );
    let removals = [
        (["evicted"], stats.evictions),
        (["removed"], stats.removed),
        (["purged"], stats.purged),
        (["lost"], stats.lost),
    ];
    metrics.counters(
        "store_removals",
        "Entries that left the store.",
        ["reason"],
        removals,
    );
    for (name, help, value) in [
        (
            "store_recovered",
            "Entries found at start-up.",
            stats.recovered,
        ),
        (
            "store_put_bytes",
            "The keys and values stored.",
            stats.put_bytes,
        ),
        (
            "store_written_bytes",
            "What was written to the disk.",
            stats.written_bytes,
        ),
        (
            "store_io_errors",
            "Reads and writes that failed.",
            stats.io_errors,
        ),
    ] {
        metrics.counter(name, help, value);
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
            troubles: (troubles::report(&stats.af_xdp.trouble).into_iter())
                .chain(self.catch_up_trouble())
                .collect(),
            ..Report::default()
        }
    }

    fn measure(&self, metrics: &mut Metrics) {
        self.measure_ndn(metrics);
        self.measure_invalidations(metrics);
        sealing::measure(self.node.core().sealer(), metrics);
        if let Some(stats) = self.http_stats() {
            measure_http(&stats, metrics);
        }
        if let Some(stats) = self.store_stats() {
            measure_store(&stats, metrics);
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
