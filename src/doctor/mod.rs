//! `hashroute doctor`. It looks and sends trial requests, and changes nothing.

mod links;
mod machine;
mod members;
mod offloads;
mod one_address;
mod owners;
mod path;
mod secret;

use std::fmt::{Display, Write};
use std::net::IpAddr;

use anyhow::{Result, ensure};
use cluster::Routes;
use control::Source;
use datapath::{Network, is_local};
use output::{count, print};
use serde::Serialize;

/// Check this machine and its cluster, and print the cure for each finding
///
/// Run it on each machine, with the privileges that the member will have, and on a client. It sends
/// a few requests through each router, and changes nothing. Exits with 1 if something cannot work;
/// what only costs speed is a warning.
#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  hashroute doctor
  hashroute doctor --config cluster.toml --name r1")]
pub(crate) struct Args {
    /// The cluster file: a path, or etcd://HOST:PORT/KEY [default: check only the machine]
    #[arg(long, value_name = "SOURCE", env = "HASHROUTE_CONFIG")]
    config: Option<Source>,
    /// The member that is to run here [default: each one whose address is this machine's]
    #[arg(long, requires = "config")]
    name: Option<String>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
enum Level {
    Ok,
    Warning,
    Failure,
}

#[derive(Serialize)]
struct Finding {
    level: Level,
    check: &'static str,
    fact: String,
    cure: Option<String>,
}

#[derive(Default)]
struct Findings(Vec<Finding>);

impl Findings {
    fn ok(&mut self, check: &'static str, fact: impl Display) {
        self.add(Level::Ok, check, fact, None);
    }

    fn warn(&mut self, check: &'static str, fact: impl Display, cure: impl Display) {
        self.add(Level::Warning, check, fact, Some(cure.to_string()));
    }

    fn fail(&mut self, check: &'static str, fact: impl Display, cure: impl Display) {
        self.add(Level::Failure, check, fact, Some(cure.to_string()));
    }

    fn add(&mut self, level: Level, check: &'static str, fact: impl Display, cure: Option<String>) {
        let fact = fact.to_string().replace(char::is_control, " ");
        let cure = cure.map(|cure| cure.replace(char::is_control, " "));
        self.0.push(Finding {
            level,
            check,
            fact,
            cure,
        });
    }

    fn table(&self) -> Result<String> {
        let mut text = String::new();
        for Finding {
            level,
            check,
            fact,
            cure,
        } in &self.0
        {
            let level = match level {
                Level::Ok => "ok",
                Level::Warning => "WARN",
                Level::Failure => "FAIL",
            };
            writeln!(text, "{level:5} {check:10} {fact}")?;
            if let Some(cure) = cure {
                writeln!(text, "{:16} cure: {cure}", "")?;
            }
        }
        Ok(text)
    }
}

pub(crate) fn run(args: &Args) -> Result<()> {
    let mut findings = Findings::default();
    machine::kernel(&mut findings);
    machine::io_uring(&mut findings);
    machine::buffers(&mut findings);
    match &args.config {
        Some(source) => cluster(
            &Routes::new(source.load()?),
            args.name.as_deref(),
            &mut findings,
        )?,
        None => _ = machine::may_route("a router", &mut findings),
    }
    if args.json {
        print(&(serde_json::to_string_pretty(&findings.0)? + "\n"))?;
    } else {
        print(&findings.table()?)?;
    }
    let failures = findings
        .0
        .iter()
        .filter(|one| one.level == Level::Failure)
        .count();
    ensure!(failures == 0, "{} failed", count(failures, "check"));
    Ok(())
}

fn cluster(routes: &Routes, only: Option<&str>, findings: &mut Findings) -> Result<()> {
    let (config, network) = (routes.config(), Network::open()?);
    if let Some(name) = only {
        let exists = config.router(name).is_some() || routes.id(name).is_some();
        ensure!(exists, "the cluster file has no member named {name:?}");
    }
    let is_here = |name: &str, ip: IpAddr, findings: &mut Findings| {
        if only == Some(name) && !is_local(ip) {
            let cure = format!("ip address add {ip} dev INTERFACE, or correct its listen key");
            findings.fail(
                "address",
                format!("{name} listens on {ip}, which is not this machine's"),
                cure,
            );
        }
        only.is_none_or(|only| only == name) && is_local(ip)
    };
    for router in &config.routers {
        if is_here(&router.name, router.own_ip(), findings) {
            for ip in router.client_side_ips().filter(|&ip| !is_local(ip)) {
                let name = &router.name;
                let fact = format!("{name} listens on {ip}, which is not this machine's now");
                findings.warn("address", fact, format!("ip address add {ip} dev lo"));
            }
            links::router(&network, routes, router, findings);
        }
    }
    for node in &config.nodes {
        if is_here(&node.name, node.listen.ip(), findings) {
            machine::node(config, node, findings);
            one_address::node(config, node, findings);
            links::af_xdp(&network, config, node, findings);
        }
    }
    links::reverse_path(&network, config, findings);
    secret::file(config, findings);
    members::check(routes, findings);
    one_address::connect(config, findings);
    Ok(())
}

/// A number under `/proc/sys`.
fn sysctl(key: &str) -> Option<u64> {
    let text = std::fs::read_to_string(format!("/proc/sys/{key}")).ok()?;
    text.trim().parse().ok()
}
