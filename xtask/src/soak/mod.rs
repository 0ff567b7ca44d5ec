//! `cargo xtask soak`: mixed load on a lab while things break, with every byte checked.

mod faults;
mod footprint;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use lab::{Hosts, Lab};

use self::faults::{Fault, Saboteur};
use self::footprint::Footprints;
use crate::traffic::changing::{self, Ledger};
use crate::traffic::{Clients, NET, config, origins};
use crate::{cargo, interrupt, needs};

/// How long an NDN client waits before it asks again.
const PATIENCE: Duration = Duration::from_millis(200);
/// These two run from start to end, so that a leak has time to show.
const SURVIVORS: [&str; 2] = ["r1", "n1"];

/// Run mixed NDN and HTTP load on a lab while things break; this needs root
#[derive(clap::Args)]
pub(crate) struct Args {
    /// How long to run. Every kind of fault happens at least once, however short this is
    #[arg(long, default_value_t = 600, value_parser = clap::value_parser!(u64).range(1..=86_400))]
    seconds: u64,
    /// Decides the requests, the faults and their order
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// Run this binary [default: build an optimised one]
    #[arg(long, value_name = "FILE")]
    binary: Option<PathBuf>,
}

pub(crate) fn run(args: &Args) -> Result<()> {
    ensure!(nix::unistd::geteuid().is_root(), "a lab needs root");
    needs::install(&[needs::LAB, &[("nft", "nftables")]].concat())?;
    let binary = args
        .binary
        .clone()
        .map_or_else(|| cargo::build("hashroute", true), Ok)?;
    faults::hide_mounts()?;
    interrupt::catch()?;
    let config = config()?;
    let hosts = Hosts::with_origins_at_client(&config, NET.client())?;
    let mut lab = Lab::on(hosts, binary.canonicalize()?, config, NET.client())?;
    let ledger = Arc::<Ledger>::default();
    let origins = lab.client.enter(|| origins::start(&ledger))?;
    let mut saboteur = Saboteur::new(&mut lab, ledger.clone(), args.seed)?;
    lab.start_all();
    let mut clients = lab
        .client
        .enter(|| Clients::start(lab.config(), args.seed, PATIENCE));
    (lab.client).enter(|| changing::start(&mut clients, &lab, &ledger))?;

    let (start, length) = (Instant::now(), Duration::from_secs(args.seconds));
    // A short run is there to try each fault, and a long one lets each bite.
    let longest_hold = (length / 30).min(Duration::from_secs(4));
    let (mut footprints, mut faults) = (Footprints::default(), 0);
    while start.elapsed() < length || faults < Fault::ALL.len() {
        let at = start.elapsed().as_secs_f64();
        let done = saboteur.strike(&mut lab, longest_hold)?;
        println!("{at:6.1} s  {done}");
        faults += 1;
        clients
            .wait_for_progress()
            .with_context(|| format!("after: {done}"))?;
        check_members(&mut lab)?;
        footprints.note(&lab)?;
    }
    let tallies = clients.finish()?;
    println!(
        "\n{faults} faults in {:.0?}, with seed {}",
        start.elapsed(),
        args.seed
    );
    for (group, tally) in tallies {
        println!("{group}: {tally}");
    }
    let [interests, requests] = origins;
    println!("Origin fetches: {interests:?} by NDN, {requests:?} by HTTP");
    println!("Every request was answered, and every byte was right.");
    println!("No reply reached another user, and nothing that was invalidated came back.");
    for name in lab.running.keys().cloned().collect::<Vec<_>>() {
        lab.running[&name].signal(testkit::Signal::SIGTERM);
    }
    for (name, member) in &mut lab.running {
        ensure!(
            member.wait().success(),
            "{name} did not stop well:\n{}",
            member.log()
        );
    }
    footprints.judge()
}

fn check_members(lab: &mut Lab) -> Result<()> {
    interrupt::check()?;
    lab.running.iter_mut().try_for_each(|(name, member)| {
        let log = member.log();
        let is_well = member.is_running() && !log.contains("panicked");
        is_well
            .then_some(())
            .ok_or_else(|| anyhow!("{name} has failed:\n{log}"))
    })
}
