//! A node's metrics.

use cache_http::Counter as HttpCounter;
use cache_ndn::Counter;
use cache_node::invalidation::Invalidations;
use cache_store::now_ms;
use control::Metrics;
use datapath::Fault;
use tunnel::Tunnel;

use crate::troubles;

pub(super) fn ndn(ndn: &cache_ndn::Server, metrics: &mut Metrics) {
    let stats = ndn.stats();
    let counts = stats.counters.iter();
    events(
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
    let registered = ndn.registrations();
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

pub(super) fn invalidations(invalidations: &Invalidations, metrics: &mut Metrics) {
    let is_caught_up =
        invalidations.trust().is_current(now_ms()) && invalidations.missing_nodes().is_empty();
    let help = "1 while the node has every invalidation that it can know of.";
    metrics.gauge("invalidations_caught_up", help, is_caught_up.into());
    let help = "Times that it found invalidations missed for good.";
    metrics.counter("invalidation_gaps", help, invalidations.gaps());
}

/// Splits a server's counters into events and drops, and leaves those of bytes to the caller.
fn events(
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

pub(super) fn http(stats: &cache_http::Stats, metrics: &mut Metrics) {
    let counts = stats.counters.iter();
    events(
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

pub(super) fn tunnel(tunnel: &Tunnel, metrics: &mut Metrics) {
    let counters = tunnel.counters();
    let counts = counters.iter().map(|(what, sum)| (what.label(), *sum));
    events("tunnel", &counts, metrics);
    let help = "Other nodes' connections, whose segments it passes on.";
    metrics.gauge(
        "tunnel_forwarded_connections",
        help,
        tunnel.forwarded_connections() as f64,
    );
}

pub(super) fn store(stats: &cache_store::Stats, metrics: &mut Metrics) {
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
