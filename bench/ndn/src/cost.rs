//! The cost of steering one packet, in the kernel's test runner.
//!
//! Each packet is run once, since a repeat would meet it rewritten. The figures therefore include
//! the runner's own two readings of the clock, which is what the empty program shows.

use std::net::SocketAddr;

use anyhow::{Result, ensure};
use aya::programs::{TestRun, TestRunOptions, Xdp};
use bench_kit::Rounds;
use cluster::{Config, Routes};
use datapath::{Interface, NextHop};
use lab::Family;
use output::{Row, table};
use router_common::ethernet::ether_type;
use router_common::reason::Reason;
use router_common::tcp::{Flow, flag};
use router_user::{Forwarding, Program};

use crate::catalogue::{self, NAME_BYTES};
use crate::chart::Ratio;
use crate::generator;
use crate::plan::Plan;

const PACKETS: u32 = 100_000;
const TURN: u32 = 10_000;
const XDP_TX: u32 = 3;

/// A cluster of this many nodes, among which the first `pins` names are pinned.
pub(crate) fn cluster(family: Family, nodes: u16, pins: u32) -> Config {
    let mut config = family.cluster(0);
    for number in 0..nodes {
        let mut node = family.node(1);
        (node.name, node.listen) = (
            format!("n{number}"),
            SocketAddr::new(node.listen.ip(), 7000 + number),
        );
        let pinned = (number.into()..pins).step_by(nodes.into());
        node.pins = pinned
            .map(|index| catalogue::name(NAME_BYTES, 0, index).to_string())
            .collect();
        config.nodes.push(node);
    }
    config
}

/// Builds the tables of a cluster, and loads a program with them.
pub(crate) fn program(config: Config) -> Result<Program> {
    // The test runner's packets come in on loopback.
    let interface = Interface {
        index: 1,
        mtu: 1500,
        ..Interface::default()
    };
    let next_hop = NextHop {
        ifindex: 1,
        mtu: 1500,
        ..NextHop::default()
    };
    let forwarding = Forwarding {
        interface,
        next_hops: vec![Some(next_hop); config.nodes.len()],
        ..Forwarding::default()
    };
    let routes = Routes::new(config.into());
    Program::detached(&routes, &routes.config().routers[0], &forwarding)
}

/// The sum of the nanoseconds that these frames take.
fn time(program: &Xdp, frames: impl Iterator<Item = Vec<u8>>) -> Result<f64> {
    let mut times = Vec::new();
    for frame in frames {
        let result = program.test_run(TestRunOptions {
            data_in: Some(&frame),
            ..TestRunOptions::new()
        })?;
        ensure!(result.return_value == XDP_TX, "a packet was not sent on");
        times.push(result.duration.as_nanos() as f64);
    }
    // The slowest hundredth met an interrupt, or another process.
    times.sort_by(f64::total_cmp);
    times.truncate(times.len() * 99 / 100);
    Ok(times.iter().sum::<f64>() / 0.99)
}

/// Has the router of `config` and the empty program take turns with the frames of each index.
fn measure(
    plan: &Plan,
    name: &str,
    config: Config,
    counted_as: Reason,
    empty: &Xdp,
    frame: impl Fn(u32) -> Vec<u8>,
) -> Result<Row> {
    let mut program = program(config)?;
    let [mut ours, mut theirs] = <[Rounds; 2]>::default();
    for _ in 0..plan.rounds {
        let (mut steering, mut nothing) = (0.0, 0.0);
        for first in (0..PACKETS).step_by(TURN as usize) {
            let turn = || (first..first + TURN).map(&frame);
            steering += time(program.xdp()?, turn())? / f64::from(PACKETS);
            nothing += time(empty, turn())? / f64::from(PACKETS);
        }
        ours.0.push(steering);
        theirs.0.push(nothing);
    }
    ensure!(
        program.count(counted_as) == plan.rounds as u64 * u64::from(PACKETS),
        "the counters are wrong"
    );
    let ratios = ours.over(&theirs);
    Ok(Row::default()
        .with("case", name)
        .with("ns", ours.median().round() as u64)
        .with("empty program", theirs.median().round() as u64)
        .with("ratio", format!("{:.2}", ratios.median()))
        .with("spread", ratios.spread()))
}

pub(crate) fn run(plan: &Plan) -> Result<Vec<Ratio>> {
    let (v4, v6) = (Family::V4, Family::V6);
    let mut object = generator::object(1)?;
    let empty = generator::program(&mut object, "empty")?;
    let mut rows = Vec::new();
    for (name, family, name_bytes, names, nodes, pins) in [
        ("64-byte names", v4, NAME_BYTES, 10_000, 10, 0),
        ("only 100 names", v4, NAME_BYTES, 100, 10, 0),
        ("100,000 names", v4, NAME_BYTES, PACKETS, 10, 0),
        ("16-byte names", v4, 16, 10_000, 10, 0),
        ("256-byte names", v4, 256, 10_000, 10, 0),
        ("1,000-byte names", v4, 1000, 10_000, 10, 0),
        ("IPv6", v6, NAME_BYTES, 10_000, 10, 0),
        ("100 nodes", v4, NAME_BYTES, 10_000, 100, 0),
        ("1,000 nodes", v4, NAME_BYTES, 10_000, 1000, 0),
        (
            "1,000 nodes, a million pins",
            v4,
            NAME_BYTES,
            PACKETS,
            1000,
            1_000_000,
        ),
    ] {
        if !name.contains(&plan.only) {
            continue;
        }
        let config = cluster(family, nodes, pins);
        let (client, router) = ((family.client(), 20_000).into(), config.routers[0].listen);
        let frame = |index| {
            catalogue::frame(
                [[2; 6]; 2],
                client,
                router,
                &catalogue::interest(name_bytes, 0, index % names),
            )
        };
        rows.push(measure(plan, name, config, Reason::Steered, empty, frame)?);
    }
    for (name, family, flags, nodes) in [
        ("TCP, an ACK", v4, flag::ACK, 10),
        ("TCP, a SYN", v4, flag::SYN, 10),
        ("TCP, IPv6", v6, flag::ACK, 10),
        ("TCP, 1,000 nodes", v4, flag::ACK, 1000),
    ] {
        if !name.contains(&plan.only) {
            continue;
        }
        let (mut config, service) = (cluster(family, nodes, 0), (family.ip(2), 80).into());
        config.routers[0].http = Some(service);
        let frame = |index| {
            let client = (family.client(), 20_000 + (index % 10_000) as u16).into();
            let mut frame = [&[2; 12][..], &ether_type(family == v6).to_ne_bytes()].concat();
            Flow::new(client, service)
                .bare_segment(flags, index, |part| frame.extend_from_slice(part));
            frame
        };
        rows.push(measure(
            plan,
            name,
            config,
            Reason::TcpSteered,
            empty,
            frame,
        )?);
    }
    println!(
        "Steering one fresh packet: 10,000 IPv4 names of 64 bytes, or connections, and 10 nodes, but for what is named\n{}",
        table(&rows)
    );
    Ok(Vec::new())
}
