//! `cargo xtask upgrade`: from the last release to this code, one member at a time, under load.

use std::fs;
use std::path::PathBuf;
use std::process::Command;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use cluster::{Config, ReplyMode};
use lab::{Hosts, Lab};
use testkit::checkout;

use crate::cargo::{self, cargo, finish};
use crate::traffic::{self, Clients, NET, origins};
use crate::{interrupt, needs};

const RELEASE: &str = "5419040";
/// An NDN request that has no answer by then is lost, however busy the machine.
const PATIENCE: Duration = Duration::from_secs(2);
/// How long each mix of releases serves: long enough for a router to step down, were it to.
const DWELL: Duration = Duration::from_secs(2);

/// Upgrade a lab from the last release, a member at a time under load; this needs root
#[derive(clap::Args)]
pub(crate) struct Args {
    /// The commit to start from
    #[arg(long, default_value = RELEASE, value_name = "COMMIT")]
    from: String,
    /// Upgrade to this binary [default: build one]
    #[arg(long, value_name = "FILE")]
    binary: Option<PathBuf>,
}

pub(crate) fn run(args: &Args) -> Result<()> {
    ensure!(nix::unistd::geteuid().is_root(), "a lab needs root");
    needs::install(needs::LAB)?;
    let new = (args.binary.clone()).map_or_else(|| cargo::build("hashroute", false), Ok)?;
    let binaries = [build_release(&args.from)?, new.canonicalize()?];
    interrupt::catch()?;
    for (reply, order) in [
        (ReplyMode::Direct, ["r1", "n1", "n2", "r2", "n3", "n4"]),
        (ReplyMode::ViaRouter, ["n4", "n3", "r2", "n2", "n1", "r1"]),
    ] {
        println!("With reply = \"{reply}\":");
        let mut config = Config {
            reply,
            ..traffic::config()?
        };
        // Or a node that this machine holds up would be taken for dead.
        config.health.fall = 10;
        if args.from == RELEASE && refuses_released_hot_cache()? {
            println!("  no hot_entries, since this kernel refuses the released program with them");
            for router in &mut config.routers {
                router.hot_entries = None;
            }
        }
        roll(config, &binaries, &order)?;
    }
    println!("No request was lost, and every byte was right.");
    Ok(())
}

/// Linux 7.3's verifier does, and takes longer over it than a member is given to start.
fn refuses_released_hot_cache() -> Result<bool> {
    let release = fs::read_to_string("/proc/sys/kernel/osrelease")?;
    let numbers = release.split(['.', '-']).take(2).map(str::parse::<u32>);
    Ok(numbers.collect::<Result<Vec<_>, _>>()? >= vec![7, 3])
}

/// Upgrades the members in this order, and then takes them back again.
fn roll(config: Config, [old, new]: &[PathBuf; 2], order: &[&str]) -> Result<()> {
    let hosts = Hosts::with_origins_at_client(&config, NET.client())?;
    let mut lab = Lab::on(hosts, old, config, NET.client())?;
    // No object changes here: a member of the old release can bring back what was invalidated,
    // long after a restart and even without one.
    lab.client.enter(|| origins::start(&Arc::default()))?;
    lab.start_all();
    let mut clients = lab
        .client
        .enter(|| Clients::start(lab.config(), 1, PATIENCE));
    serve(&mut clients)?;
    for (binary, verb) in [(new, "upgraded"), (old, "taken back")] {
        lab.set_binary(binary);
        for name in order {
            restart(&mut lab, &clients, name)?;
            serve(&mut clients)?;
            println!("  {name} {verb}");
            for (name, member) in &lab.running {
                let log = member.log();
                ensure!(!log.contains("cure="), "{name} has stepped down:\n{log}");
            }
        }
    }
    for (protocol, tally) in clients.finish()? {
        println!("  {protocol}: {tally}");
        ensure!(tally.repeated() == 0, "{protocol} requests were lost");
    }
    Ok(())
}

fn restart(lab: &mut Lab, clients: &Clients, name: &str) -> Result<()> {
    let node = lab
        .config()
        .node_id(name)
        .map(|id| lab.config().node(id).clone());
    clients.avoid(node.as_ref().and_then(|node| node.http));
    lab.stop(name)?;
    lab.start(name);
    if node.is_some() {
        (lab.running.keys()).for_each(|watcher| lab.wait_for_health(watcher, name, true));
        let recovered = lab.metric(name, "store_recovered_total");
        ensure!(recovered > 0, "{name} has lost its store");
    }
    clients.avoid(None);
    Ok(())
}

fn serve(clients: &mut Clients) -> Result<()> {
    let start = Instant::now();
    while start.elapsed() < DWELL {
        clients.wait_for_progress()?;
    }
    Ok(())
}

/// Builds a commit of this repository apart from the checkout.
fn build_release(commit: &str) -> Result<PathBuf> {
    let folder = cargo::target()?.join(format!("tools/released-{commit}"));
    let (source, target) = (folder.join("source"), folder.join("target"));
    if !source.join("Cargo.toml").exists() {
        eprintln!("Building commit {commit} in {}", folder.display());
        fs::create_dir_all(&source)?;
        let archive = folder.join("source.tar");
        finish(
            Command::new("git")
                .current_dir(checkout())
                .args(["archive", commit, "-o"])
                .arg(&archive),
        )?;
        finish(
            Command::new("tar")
                .arg("-xf")
                .arg(archive)
                .current_dir(&source),
        )?;
    }
    let mut build = cargo(&[
        "build",
        "--locked",
        "--package",
        "hashroute",
        "--target-dir",
    ]);
    finish(build.arg(&target).current_dir(source))?;
    Ok(target.join("debug/hashroute"))
}
