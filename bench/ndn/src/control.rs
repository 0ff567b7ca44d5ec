//! Building tables, each node's share, and the time to fail over.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use bench_kit::Rounds;
use cluster::{Config, Routes};
use lab::{Family, Lab};
use router_common::table::BUCKETS;
use testkit::{Origin, Peer, interest, name};

use crate::chart::Ratio;
use crate::cost;
use crate::plan::Plan;

const FAMILY: Family = Family::V4;
const ASK_EVERY: Duration = Duration::from_millis(5);

pub(crate) fn run(plan: &Plan) -> Result<Vec<Ratio>> {
    let config = cost::cluster(FAMILY, 1000, 1_000_000);
    let text = config.to_toml()?;
    let [mut reading, mut building] = <[Rounds; 2]>::default();
    for _ in 0..plan.rounds {
        let started = Instant::now();
        let config = Config::from_bytes(text.as_bytes())?;
        reading.0.push(started.elapsed().as_secs_f64());
        let started = Instant::now();
        let _program = cost::program(config)?;
        building.0.push(started.elapsed().as_secs_f64());
    }
    println!("1,000 nodes and a million pins, on one core");
    println!(
        "  reading and checking the file of {} MB: {:.2} s {}",
        text.len() / 1_000_000,
        reading.median(),
        reading.spread()
    );
    println!(
        "  building the tables, loading a program and pushing them: {:.2} s {}",
        building.median(),
        building.spread()
    );
    println!("The greatest gap between a node's share and its weight");
    for nodes in [3, 10, 100] {
        println!(
            "  {nodes} nodes: {:.1}% with equal weights, {:.1}% with weights 1, 2 and 3",
            gap(nodes, 1),
            gap(nodes, 3)
        );
    }
    println!("The time until a lost node's names are served again, with the default probes");
    for (how, is_killed) in [("killed", true), ("cut off", false)] {
        let times = Rounds(
            (0..plan.rounds)
                .map(|_| fail_over(is_killed))
                .collect::<Result<_>>()?,
        );
        let longest = times.0.iter().copied().fold(0.0, f64::max);
        println!(
            "  {how}: {:.0} ms, and at most {longest:.0} ms",
            times.median()
        );
    }
    Ok(Vec::new())
}

/// In percent, with weights that cycle from 1 to `heaviest`.
fn gap(nodes: u16, heaviest: usize) -> f64 {
    let mut config = cost::cluster(FAMILY, nodes, 0);
    let weights: Vec<_> = (0..config.nodes.len())
        .map(|node| (node % heaviest + 1) as f64)
        .collect();
    for (node, &weight) in config.nodes.iter_mut().zip(&weights) {
        node.weight = Some(weight);
    }
    let (routes, mut shares) = (Routes::new(config.into()), vec![0.0; nodes.into()]);
    for home in (0..BUCKETS as u64).filter_map(|bucket| routes.home(0, bucket)) {
        shares[usize::from(home)] += weights.iter().sum::<f64>() / BUCKETS as f64;
    }
    let gaps = shares
        .iter()
        .zip(&weights)
        .map(|(share, weight)| (share / weight - 1.0).abs());
    100.0 * gaps.fold(0.0, f64::max)
}

/// The milliseconds from the loss of a node until one of its names is answered.
fn fail_over(is_killed: bool) -> Result<f64> {
    let mut config = FAMILY.cluster(3);
    config.nodes[0].pins = vec!["/a".into()];
    ensure!(Routes::new(config.clone().into()).home(0, name("/a").steering_hash(0)) == Some(0));
    let mut lab = Lab::new(bench_kit::hashroute()?, config, FAMILY.client())?;
    let _origin = lab
        .hosts
        .get(FAMILY.origin().ip())
        .enter(|| Origin::on(Peer::at(FAMILY.origin())));
    let (client, router) = (
        lab.client.enter(|| Peer::at((FAMILY.client(), 0).into())),
        lab.address("r1"),
    );
    lab.start_all();
    client.fetch(router, "/a");
    // At any moment of a round of probes.
    std::thread::sleep(Duration::from_millis(fastrand::u64(100..200)));
    let started = Instant::now();
    if is_killed {
        lab.running.remove("n1");
    } else {
        lab.hosts
            .at_port(lab.address("n1").ip(), "ip link set PORT down")?;
    }
    loop {
        client.send(router, &interest("/a"));
        if let Some(reply) = client.poll(ASK_EVERY) {
            ensure!(reply.wire == Origin::data("/a"), "the answer is wrong");
            return Ok(started.elapsed().as_secs_f64() * 1000.0);
        }
        ensure!(
            started.elapsed() < Duration::from_secs(10),
            "the name was not served again"
        );
    }
}
