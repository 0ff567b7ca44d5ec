//! The bytes a second that pass the cluster's one address, beside nginx's `stream` proxy. The client,
//! the router and three nodes are in namespaces of their own.

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Result, ensure};
use bench_kit::Rounds;
use cluster::{Origin as OriginTable, Router, Size, XdpMode};
use lab::{Family, Lab};
use testkit::{Daemon, Signal, wait_until};

use crate::content::Kind;
use crate::hits::{FOREVER, LARGE, SMALL, each};
use crate::load::Load;
use crate::origin;

const FAMILY: Family = Family::V4;
const NODE_PORT: u16 = 8080;
const PEER: &str = "nginx stream";

/// With the buffer that our own proxy has.
const NGINX: &str = "
stream {
    upstream nodes {
        server 198.18.0.11:8080;
        server 198.18.0.12:8080;
        server 198.18.0.13:8080;
    }
    server { listen 80; proxy_pass nodes; proxy_buffer_size 64k; }
}
";

/// Each node keeps what its own clients ask for, so that only the way to it differs.
fn lab() -> Result<Lab> {
    let mut config = FAMILY.cluster(3);
    (config.strategy, config.health.fall) = ("edge".parse()?, 100);
    config.allow.push(FAMILY.ip(4).into());
    let url = format!("http://{}", FAMILY.origin()).parse();
    config.origins = vec![OriginTable::new("/", url.map_err(anyhow::Error::msg)?)];
    config.routers.push(Router {
        xdp: XdpMode::Off,
        ..Router::new("r2", "eth0", (FAMILY.ip(3), 6363).into())
    });
    for router in &mut config.routers {
        router.http = Some((router.listen.ip(), 80).into());
    }
    for node in &mut config.nodes {
        (node.threads, node.capacity) = (Some(1), Size(256 << 20));
        node.http = Some((node.listen.ip(), NODE_PORT).into());
    }
    let mut lab = Lab::new(bench_kit::hashroute()?, config, FAMILY.client())?;
    lab.hosts.plug(FAMILY.ip(4), "eth0")?;
    lab.hosts
        .get(FAMILY.origin().ip())
        .enter(|| drop(std::thread::spawn(|| origin::respond(FAMILY.origin()))));
    lab.start_all();
    Ok(lab)
}

pub(crate) fn run(rounds: u16, turn: Duration, [for_load, for_servers]: [usize; 2]) -> Result<()> {
    ensure!(lab::is_possible(), "this needs root, iproute2 and ethtool");
    bench_kit::pin(0, for_servers)?;
    let lab = lab()?;
    std::fs::write(
        lab.path("nginx.conf"),
        [bench_kit::NGINX_WITH_STREAM, NGINX].concat(),
    )?;
    let mut nginx = lab.hosts.get(FAMILY.ip(4)).command("nginx");
    let _nginx = Daemon::spawn(
        nginx
            .args(["-e", "stderr", "-c"])
            .arg(lab.path("nginx.conf")),
    );
    bench_kit::pin(0, for_load)?;
    let at = |host| vec![SocketAddr::new(FAMILY.ip(host), 80)];
    let nodes: Vec<_> = lab
        .config()
        .nodes
        .iter()
        .filter_map(|node| node.http)
        .collect();
    let ways = [
        ("XDP", at(2)),
        (PEER, at(4)),
        ("the router's process", at(3)),
        ("straight to the nodes", nodes.clone()),
    ];
    let connect =
        |addresses: &[SocketAddr], count| lab.client.enter(|| Load::connect(addresses, count));
    wait_until("nginx to listen", || connect(&at(4), 1).is_ok());
    // So that XDP is all that can have steered.
    lab.running["r1"].signal(Signal::SIGSTOP);
    for (objects, connections) in [(LARGE, 24), (SMALL, 96)] {
        let all = each(objects, Kind::default());
        for node in nodes.iter().chain(&nodes) {
            connect(&[*node], 4)?.run(all.clone(), FOREVER, None)?;
        }
        let mut rates = vec![Rounds::default(); ways.len()];
        for turn_number in 0..usize::from(rounds) * ways.len() {
            let way = (turn_number + turn_number / ways.len()) % ways.len();
            let run = connect(&ways[way].1, connections)?.run(all.clone().cycle(), turn, None)?;
            rates[way]
                .0
                .push((run.replies * objects.1 as u64) as f64 / 1e6 / run.elapsed.as_secs_f64());
        }
        println!(
            "\nHits of {} bytes through one address, over {connections} connections",
            objects.1
        );
        println!(
            "{:<24}{:>8}{:>16}{:>8}",
            "by way of", "MB/s", PEER, "spread"
        );
        for ((name, _), rate) in ways.iter().zip(&rates) {
            let ratio = rate.over(&rates[1]);
            println!(
                "{name:<24}{:>8.0}{:>15.2}x{:>8}",
                rate.median(),
                ratio.median(),
                ratio.spread()
            );
        }
    }
    Ok(())
}
