//! `hashroute router` and `hashroute unload`

use std::cmp::Reverse;
use std::net::UdpSocket;
use std::sync::Arc;

use anyhow::{Context, Result};
use cache_ndn::{Counter, LastResort};
use cluster::Config;
use control::{Demand, Member, Metrics, Purge, Report, Role, Source, Target, Totals};
use datapath::Fault;
use router_common::reason::Reason;
use router_user::{CarrierStats, Router, RouterStats};

use crate::node::MemberArgs;
use crate::{sealing, troubles};

/// Run a router, which steers NDN requests and HTTP connections to their nodes with XDP
///
/// Without root, or CAP_BPF, CAP_PERFMON, CAP_NET_ADMIN and CAP_NET_RAW, it steers through a socket.
/// Where there is a bpffs the kernel goes on steering after this process ends, until `unload`.
#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  hashroute router --config cluster.toml --name r1")]
#[allow(clippy::doc_markdown, reason = "this is the command's help")]
pub(crate) struct Args {
    #[command(flatten)]
    member: MemberArgs,
}

/// Detach the XDP program that a stopped router has left pinned
#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  hashroute unload --config cluster.toml --name r1")]
pub(crate) struct UnloadArgs {
    /// The cluster file: a path, or etcd://HOST:PORT/KEY
    #[arg(long, value_name = "SOURCE", env = "HASHROUTE_CONFIG")]
    config: Source,
    /// The router's name in the file
    #[arg(long)]
    name: String,
}

pub(crate) fn run(args: &Args) -> Result<()> {
    let process = args.member.process(Role::Router)?;
    let (config, name) = (process.config(), args.member.name.clone());
    let own = config.router(&name).context("no such router")?;
    let (listen, own) = (own.listen, own.member_address());
    let last_resort =
        LastResort::start(&config, &name).with_context(|| format!("cannot listen on {own}"))?;
    let router = Router::start(
        config,
        &name,
        last_resort.server().address(),
        process.secrets(),
    )?;
    let xdp = router.stats().xdp.unwrap_or("off");
    tracing::info!(address = %listen, xdp, "listening on UDP");
    let member = Arc::new(RouterMember {
        name,
        router,
        last_resort,
    });
    process.run(member.clone())?;
    // No purge could reach a program that stays pinned.
    member.router.stop_answering();
    member.last_resort.shutdown()
}

pub(crate) fn unload(args: &UnloadArgs) -> Result<()> {
    let (config, name) = (args.config.load()?, &args.name);
    let router = config.router(name);
    let router =
        router.with_context(|| format!("the cluster file has no router named {name:?}"))?;
    let bound = UdpSocket::bind(router.member_address()).map_err(|error| error.kind());
    anyhow::ensure!(
        bound.err() != Some(std::io::ErrorKind::AddrInUse),
        "{name} is running and would keep its program attached; stop it first"
    );
    if router_user::unload(router)? {
        println!("detached the XDP program of {name}");
    } else {
        println!("{name} has no XDP program pinned here");
    }
    Ok(())
}

struct RouterMember {
    name: String,
    router: Router,
    /// Forwards to the origins while no node is up.
    last_resort: LastResort,
}

fn measure_one_address(stats: &RouterStats, carrier: CarrierStats, metrics: &mut Metrics) {
    let segments = (stats.segments.iter()).map(|(node, &count)| ([node.as_str()], count));
    let help = "TCP segments that the kernel has sent to each node.";
    metrics.counters("steered_segments", help, ["node"], segments);
    let outcomes = [
        (["carried"], carrier.carried),
        (["overloaded"], carrier.overloaded),
        (["no_node"], carrier.no_node),
    ];
    let help = "HTTP connections that the router's process has accepted, by what became of them.";
    metrics.counters("carried_connections", help, ["result"], outcomes);
    let help = "HTTP connections that the router's process carries now.";
    metrics.gauge("carried_connections_open", help, carrier.open as f64);
}

impl Member for RouterMember {
    fn apply(&self, config: Arc<Config>) -> Result<()> {
        self.router.apply(config.clone())?;
        self.last_resort.apply(&config)
    }

    fn report(&self) -> Report {
        let stats = self.router.stats();
        let kernel = |reason: Reason| stats.kernel[reason as usize];
        let slow = |reason: Reason| stats.slow_path[reason as usize];
        let in_kernel = kernel(Reason::Steered) + kernel(Reason::HotHit);
        let in_process = slow(Reason::Steered) + slow(Reason::NoNode);
        Report {
            xdp: Some(stats.xdp.unwrap_or("off").to_owned()),
            totals: Totals {
                requests: in_kernel + in_process,
                hits: kernel(Reason::HotHit),
                origin_fetches: self
                    .last_resort
                    .server()
                    .stats()
                    .get(Counter::OriginFetches),
                kernel_packets: in_kernel + kernel(Reason::Replied),
                slow_path_packets: in_process + slow(Reason::Replied),
            },
            down: stats.down,
            unproven: sealing::unproven(self.router.sealer(), &self.router.config()),
            steered: stats.steered,
            stored_bytes: None,
            prefixes: Vec::new(),
            troubles: troubles::report(&stats.troubles),
        }
    }

    fn measure(&self, metrics: &mut Metrics) {
        let stats = self.router.stats();
        for (name, help, counts) in [
            (
                "xdp_packets",
                "Packets in the kernel, by what became of them.",
                stats.kernel,
            ),
            (
                "slow_path_packets",
                "Packets in the router's process, by what became of them.",
                stats.slow_path,
            ),
        ] {
            let labels = Reason::ALL.iter().map(|reason| [reason.label()]);
            metrics.counters(name, help, ["reason"], labels.zip(counts));
        }
        let steered = stats
            .steered
            .iter()
            .map(|(node, &count)| ([node.as_str()], count));
        metrics.counters(
            "steered_requests",
            "Requests sent to each node.",
            ["node"],
            steered,
        );
        if let Some(carrier) = stats.carrier {
            measure_one_address(&stats, carrier, metrics);
        }
        let modes = ["native", "generic"].map(|mode| ([mode], (stats.xdp == Some(mode)).into()));
        metrics.gauges(
            "xdp_attached",
            "1 for the mode that the kernel steers in.",
            ["mode"],
            modes,
        );
        troubles::measure(
            &Fault::OF_ROUTERS,
            &stats.faults_found,
            &stats.troubles,
            metrics,
        );
        sealing::measure(self.router.sealer(), metrics);
        let hot_names = self.router.hot_names().len() as f64;
        metrics.gauge(
            "xdp_hot_names",
            "Names that the kernel holds Data for.",
            hot_names,
        );
    }

    fn purge(&self, purge: &Purge) -> Result<u64> {
        Ok(match &purge.target {
            Target::Ndn(name) => self.router.purge(name, purge.prefix),
            Target::Http(_) | Target::Tags(_) => 0,
        })
    }

    /// Only what the kernel answers, since the nodes count the rest.
    fn demand(&self, most: usize) -> Vec<Demand> {
        let mut hot = self.router.hot_names();
        hot.sort_unstable_by_key(|&(_, requests, _)| Reverse(requests));
        let row = |(name, requests, bytes): (ndn::Name, u64, u64)| Demand {
            name: name.to_string(),
            entry: self.name.clone(),
            requests,
            bytes: Some(bytes),
        };
        let asked = hot.into_iter().filter(|&(_, requests, _)| requests > 0);
        asked.take(most).map(row).collect()
    }
}
