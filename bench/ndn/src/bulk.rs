//! Misses, 8,000-byte Data and a working set beyond memory. The load comes from a socket, since
//! these need an origin, and answers that are put together from fragments.

use std::time::Instant;

use anyhow::{Context, Result};
use bench_kit::MemoryCap;

use crate::chart::Ratio;
use crate::client::Client;
use crate::contest::{Contest, TURN};
use crate::hits::{fill, lone_node, start_responder};
use crate::plan::Plan;
use crate::wire::{Wire, server};

const LARGE: u16 = 8000;
const MEMORY_BYTES: u64 = 128 << 20;

/// A client, and how many names it asks for. With none, each request is for a new one.
struct Load {
    client: Client,
    names: Option<u32>,
    next: u32,
}

fn load(wire: &Wire, content_bytes: u16, names: Option<u32>) -> Result<Load> {
    fill(wire, names.unwrap_or(0), content_bytes)?;
    let client = wire.near.enter(|| Client::new(server(), content_bytes))?;
    Ok(Load {
        client,
        names,
        next: 0,
    })
}

pub(crate) fn run(plan: &Plan) -> Result<Vec<Ratio>> {
    // Before the contest, so that it is removed after its process has ended.
    let cap = MemoryCap::new(MEMORY_BYTES);
    let mut contest = Contest::new(plan);
    for (name, bytes) in [
        ("responder, 1 KiB", 1024),
        ("responder, 8,000 bytes", LARGE),
    ] {
        contest.enter(name, |wire| {
            start_responder(wire, bytes)?;
            load(wire, bytes, Some(10_000))
        })?;
    }
    for (name, bytes, names) in [
        ("node, 1 KiB misses", 1024, None),
        ("node, 8,000-byte hits", LARGE, Some(10_000)),
    ] {
        contest.enter(name, |wire| {
            wire.start(lone_node(256 << 20), |_| ())?;
            load(wire, bytes, names)
        })?;
    }
    match &cap {
        Ok(cap) => contest.enter("node, 8,000-byte hits, four times its memory", |wire| {
            wire.start(lone_node(8 * MEMORY_BYTES), |_| ())?;
            let node = wire.lab.as_ref().context("it was started")?.running["n1"].id();
            cap.confine(node)?;
            load(
                wire,
                LARGE,
                Some((4 * MEMORY_BYTES / u64::from(LARGE)) as u32),
            )
        })?,
        Err(error) => println!("The working set beyond memory is skipped: {error:#}"),
    }
    contest.run("From a socket over veth, on one core", |load| {
        if let Some(names) = load.names {
            return load.client.fetch_for(TURN, names);
        }
        let started = Instant::now();
        let new_name = || {
            load.next += 1;
            (started.elapsed() < TURN).then_some(load.next)
        };
        load.client.fetch(std::iter::from_fn(new_name))
    })?;
    for one in contest
        .contenders
        .iter()
        .filter(|one| one.name.contains("hits"))
    {
        let lab = one.wire.lab.as_ref().context("it was started")?;
        let disk = lab.metric("n1", "store_lookups_total{result=\"hit_disk\"}");
        let (hits, misses) = (lab.events("n1", "hits"), lab.events("n1", "misses"));
        let later_misses = misses.saturating_sub(one.load.names.unwrap_or(0).into());
        println!(
            "{}: {hits} hits, {disk} of them from the disk, and {later_misses} misses after the first",
            one.name
        );
    }
    println!();
    Ok(Vec::new())
}
