//! `hashroute serve`

use std::env::var_os;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use cache_policy::PolicyKind;
use cluster::{Config, Origin, OriginUrl, Size};
use control::Process;
use ipnet::IpNet;
use nix::sys::socket::SockaddrStorage;

use super::http_flags::HttpFlags;
use crate::address;

const NAME: &str = "local";

/// Run one cache, with no cluster file and no root
#[derive(Clone, Debug, clap::Args)]
#[command(after_help = "Examples:
  hashroute serve --http-origin http://127.0.0.1:9000
  hashroute serve --rules mirror.toml --http-listen 0.0.0.0:80
  hashroute serve --ndn-socket /run/nfd/nfd.sock
  hashroute serve --ndn-origin udp://127.0.0.1:7000
  hashroute serve --ndn-origin udp://198.18.0.1:7000 --ndn-listen 0.0.0.0:6363 \\
      --store /var/cache/hashroute --capacity 20GiB")]
#[command(group(clap::ArgGroup::new("origin").required(true).multiple(true)))]
pub(crate) struct Args {
    /// An NDN producer or forwarder; repeat it for others to fail over to
    #[arg(long, value_name = "URL", group = "origin", value_parser = address::udp)]
    ndn_origin: Vec<SocketAddr>,
    /// Where NDN clients connect by UDP
    #[arg(long, value_name = "ADDRESS", default_value = address::NDN, value_parser = address::udp)]
    ndn_listen: SocketAddr,
    /// The Unix socket for NDN applications, which look for /run/nfd/nfd.sock. Those who may open
    /// it may register prefixes
    #[arg(long, value_name = "PATH", group = "origin")]
    ndn_socket: Option<PathBuf>,
    /// Where NDN clients connect by TCP
    #[arg(long, value_name = "ADDRESS", group = "origin", value_parser = address::ndn_tcp)]
    ndn_tcp: Option<SocketAddr>,
    /// Where NDN clients connect by WebSocket
    #[arg(long, value_name = "ADDRESS", group = "origin", value_parser = address::websocket)]
    ndn_websocket: Option<SocketAddr>,
    /// The store's folder [default: ~/.cache/hashroute]
    #[arg(long, value_name = "DIR")]
    store: Option<PathBuf>,
    /// The store's size
    #[arg(long, value_name = "SIZE", default_value = "256MiB")]
    capacity: Size,
    /// What a full store evicts
    #[arg(long, default_value_t)]
    policy: PolicyKind,
    /// The networks that clients may come from [default: loopback and the attached subnets]
    #[arg(long, value_name = "NETWORK", value_delimiter = ',', value_parser = cluster::network)]
    allow: Vec<IpNet>,
    /// The number of shards [default: one a core]
    #[arg(long, value_name = "COUNT")]
    threads: Option<u16>,
    /// The admin API, metrics and status page [default: 127.0.0.1:9363]
    #[arg(long, value_name = "ADDRESS", value_parser = address::tcp)]
    admin_listen: Option<SocketAddr>,
    #[command(flatten)]
    http: HttpFlags,
}

pub(crate) fn run(args: &Args) -> Result<()> {
    let (base, own) = (without_http(args)?, args.clone());
    let read = move || config(&own, base.clone());
    let process = Process::alone(read, args.http.rules.clone(), args.admin_listen)?;
    super::run_until_stopped(process, NAME, false)
}

/// Adds the origins, and the rules file as it is now.
fn config(args: &Args, mut config: Config) -> Result<Config> {
    let add_flags = |config: &mut Config| {
        let ndn_origin = |&address| Origin::new("/", OriginUrl::Udp(address));
        (config.origins).extend(args.ndn_origin.iter().map(ndn_origin));
        args.http.add_to(config);
    };
    if let Some(path) = &args.http.rules {
        config = config.with_rules(path, add_flags)?;
        for warning in config.warnings() {
            tracing::warn!("{}: {warning}", path.display());
        }
    } else {
        add_flags(&mut config);
        config.validate()?;
    }
    // No member sends to a lone node, so the rules for a member's address do not bind it.
    config.nodes[0].listen = args.ndn_listen;
    Ok(config)
}

fn without_http(args: &Args) -> Result<Config> {
    let attached = attached_networks()?;
    let listen = args.ndn_listen;
    for origin in &args.ndn_origin {
        let is_local =
            origin.ip().is_loopback() || attached.iter().any(|own| own.addr() == origin.ip());
        let is_here = origin.ip() == listen.ip() || listen.ip().is_unspecified() && is_local;
        ensure!(
            !is_here || origin.port() != listen.port(),
            "the origin {origin} is this cache itself; give --ndn-listen another port"
        );
    }
    let store = args.store.clone().or_else(default_store);
    let store = store.context("HOME is not set, so --store must name a folder")?;
    let mut config = Config::of_one_node(NAME, &store, args.capacity);
    config.allow = if args.allow.is_empty() {
        IpNet::aggregate(&attached)
    } else {
        args.allow.clone()
    };
    config.policy = args.policy;
    let node = &mut config.nodes[0];
    node.threads = args.threads;
    node.ndn_socket.clone_from(&args.ndn_socket);
    (node.ndn_tcp, node.ndn_websocket) = (args.ndn_tcp, args.ndn_websocket);
    Ok(config)
}

fn default_store() -> Option<PathBuf> {
    let folder = |name| var_os(name).filter(|value| !value.is_empty());
    let of_user = || Some(Path::new(&folder("HOME")?).join(".cache"));
    let caches = folder("XDG_CACHE_HOME").map(PathBuf::from).or_else(of_user);
    Some(caches?.join("hashroute"))
}

/// Each of this machine's addresses, with the length of its subnet.
fn attached_networks() -> Result<Vec<IpNet>> {
    let ip = |address: SockaddrStorage| {
        let v4 = address.as_sockaddr_in().map(|v4| IpAddr::from(v4.ip()));
        v4.or_else(|| Some(address.as_sockaddr_in6()?.ip().into()))
    };
    let interfaces = nix::ifaddrs::getifaddrs().context("cannot list this machine's addresses")?;
    let networks = interfaces
        .filter_map(|one| IpNet::with_netmask(ip(one.address?)?, ip(one.netmask?)?).ok())
        .filter(|network| network.prefix_len() > 0);
    let loopback = [
        IpNet::new_assert(Ipv4Addr::LOCALHOST.into(), 8),
        IpAddr::from(Ipv6Addr::LOCALHOST).into(),
    ];
    Ok(networks.chain(loopback).collect())
}
