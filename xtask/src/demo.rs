//! `cargo xtask demo`

use std::fs;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use cluster::{Config, OriginUrl, XdpMode};
use lab::{Family, Lab};
use testkit::{Daemon, checkout, free_address};

use crate::demo_checksum::compare;
use crate::{cargo, demo_http, interrupt, needs};

const NODES: [&str; 3] = ["n1", "n2", "n3"];

/// Fetch real files twice through a small cluster, and show what happened
#[derive(clap::Args)]
pub(crate) struct Args {
    /// Run this binary [default: build one]
    #[arg(long, value_name = "FILE")]
    binary: Option<PathBuf>,
}

pub(crate) fn run(args: &Args) -> Result<()> {
    if nix::unistd::geteuid().is_root()
        && let Err(error) = needs::install(needs::LAB)
    {
        eprintln!("warning: {error:#}");
    }
    let binary = match &args.binary {
        Some(binary) => binary.canonicalize()?,
        None => cargo::build("hashroute", false)?,
    };
    interrupt::catch()?;
    let has_xdp = lab::is_possible();
    let (mut config, client, origin) = if has_xdp {
        println!("\nA lab in network namespaces: a client, a router, three nodes and an origin.");
        (
            Family::V4.cluster(3),
            Family::V4.client(),
            Family::V4.origin(),
        )
    } else {
        println!(
            "\nWithout root there are no namespaces and no XDP, so this runs on loopback, through the slow path."
        );
        on_loopback()
    };
    // A busy machine must not look like a dead node.
    config.health.fall = 30;
    let http_origin = demo_http::configure(&mut config, origin.ip())?;
    let mut lab = Lab::new(&binary, config, client)?;
    let files = gather(&lab.path("files"), &binary)?;
    let mut publish = lab.command_on(&lab.hosts.get(origin.ip()), &["publish", "--prefix=/demo"]);
    let _origin = Daemon::start(
        publish
            .arg(format!("--listen={origin}"))
            .arg(lab.path("files")),
    );
    demo_http::start_origin(&lab, http_origin)?;
    lab.start_all();
    if has_xdp {
        let attached = lab.running["r1"].wait_for_log("listening on UDP");
        let mode = attached
            .rsplit("xdp=")
            .next()
            .unwrap_or_default()
            .trim_matches('"');
        println!("The router's XDP mode: {mode}.");
    }
    for round in ["First", "Second"] {
        println!("\n{round} fetch over NDN, through {}", lab.address("r1"));
        fetch_round(&lab, &files)?;
    }
    demo_http::show(&lab, &files)?;
    ensure!(
        !has_xdp
            || ["steered", "tcp_steered"]
                .iter()
                .all(|reason| lab.in_kernel("r1", reason) > 0),
        "XDP did not steer both protocols:\n{}",
        lab.running["r1"].log()
    );
    Ok(())
}

fn on_loopback() -> (Config, IpAddr, SocketAddr) {
    let (mut config, client, origin) = (
        Family::V4.cluster(3),
        IpAddr::from(Ipv4Addr::LOCALHOST),
        free_address(),
    );
    config.allow = vec![client.into()];
    config.origins[0].url = OriginUrl::Udp(origin);
    (config.routers[0].listen, config.routers[0].xdp) = (free_address(), XdpMode::Off);
    config
        .nodes
        .iter_mut()
        .for_each(|node| node.listen = free_address());
    (config, client, origin)
}

/// Copies the files to publish, and gives their names.
fn gather(folder: &Path, binary: &Path) -> Result<Vec<String>> {
    fs::create_dir(folder)?;
    let copy = |file: &Path| {
        let name = file.file_name().unwrap_or_default();
        fs::copy(file, folder.join(name))?;
        Ok(name.display().to_string())
    };
    let own = ["LICENSE-APACHE", "Cargo.lock"].map(|file| checkout().join(file));
    own.iter()
        .map(AsRef::as_ref)
        .chain([binary])
        .map(copy)
        .collect()
}

/// What a round is judged by, each with its label.
fn counts(lab: &Lab) -> Vec<(String, u64)> {
    let hits = NODES.map(|node| (format!("hits at {node}"), lab.events(node, "hits")));
    let fetches = NODES
        .iter()
        .map(|node| lab.events(node, "origin_fetches"))
        .sum();
    let steered = [
        (
            "packets steered in the kernel".to_owned(),
            lab.in_kernel("r1", "steered"),
        ),
        (
            "packets steered on the slow path".to_owned(),
            lab.on_slow_path("r1", "steered"),
        ),
    ];
    steered
        .into_iter()
        .chain(hits)
        .chain([("origin fetches".to_owned(), fetches)])
        .collect()
}

fn fetch_round(lab: &Lab, files: &[String]) -> Result<()> {
    let before = counts(lab);
    for file in files {
        interrupt::check()?;
        let server = format!("--server={}", lab.address("r1"));
        let got = lab
            .command(&["get", &format!("/demo/{file}"), &server])
            .output()?;
        ensure!(
            got.status.success(),
            "{}",
            String::from_utf8_lossy(&got.stderr)
        );
        compare(file, &fs::read(lab.path("files").join(file))?, &got.stdout)?;
    }
    for ((label, after), (_, before)) in counts(lab).into_iter().zip(before) {
        println!("  {label:<34}{:>8}", after - before);
    }
    Ok(())
}
