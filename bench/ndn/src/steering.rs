//! Packets steered a second over veth, beside nginx and nftables.

use std::fs;

use anyhow::Result;
use aya::programs::XdpMode;
use cluster::XdpMode::{Native, Off};
use router_common::header::HEADER_BYTES;

use crate::catalogue::{self, HEADERS_BYTES, NAME_BYTES};
use crate::chart::Ratio;
use crate::contest::{Contest, TURN};
use crate::generator::{self, Answer, Generator};
use crate::plan::Plan;
use crate::wire::{FAMILY, Wire};

const NAMES: u32 = 10_000;
/// Few and long-lived, which suits the peers, since they keep state for each.
const CLIENTS: u32 = 64;

/// Neither peer can read a name, so both hash the client's address and port.
const NGINX: &str = "
stream {
    upstream nodes {
        hash $remote_addr$remote_port consistent;
        server 198.18.0.11:6363;
        server 198.18.0.12:6363;
        server 198.18.0.13:6363;
    }
    server {
        listen 6363 udp rcvbuf=4m;
        proxy_pass nodes;
        proxy_timeout 1h;
    }
}
";

fn nftables(chain: &str, action: &str) -> String {
    format!(
        "nft add table ip bench
         nft add chain ip bench steer {{ type {chain} hook prerouting priority -100 ; }}
         nft add rule ip bench steer udp dport 6363 {action} jhash ip saddr . udp sport mod 3 map {{ 0 : 198.18.0.11 , 1 : 198.18.0.12 , 2 : 198.18.0.13 }}"
    )
    .replace("nft add", "nft -- add")
}

/// A load whose answers are its own requests, with `added` bytes before each.
fn load(wire: &mut Wire, added: usize) -> Result<Generator> {
    let start = HEADERS_BYTES + added;
    let frame_bytes = start + catalogue::interest(NAME_BYTES, 0, 0).len();
    wire.generator(
        NAMES,
        CLIENTS,
        Answer {
            frame_bytes,
            added_bytes: added,
            index_at: [start + NAME_BYTES, frame_bytes - 4],
        },
    )
}

pub(crate) fn run(plan: &Plan) -> Result<Vec<Ratio>> {
    let mut contest = Contest::new(plan);
    let mut bounce = generator::object(1)?;
    contest.enter("empty XDP program", |wire| {
        let index = wire.far_interface()?.index;
        wire.far.enter(|| {
            anyhow::Ok(
                generator::program(&mut bounce, "empty")?
                    .attach_to_if_index(index, XdpMode::Driver)?,
            )
        })?;
        load(wire, 0)
    })?;
    for (name, mode) in [("hashroute, XDP", Native), ("hashroute, slow path", Off)] {
        contest.enter(name, |wire| {
            let mut config = FAMILY.cluster(3);
            config.routers[0].xdp = mode;
            wire.start(config, |_| ())?;
            // The generator takes what is meant for the nodes, for which the router would step down.
            if mode == Native {
                wire.freeze_router();
            }
            load(wire, HEADER_BYTES)
        })?;
    }
    let settings = std::env::current_exe()?.with_file_name("bench-ndn-nginx.conf");
    contest.enter("nginx stream", |wire| {
        fs::write(&settings, [bench_kit::NGINX_WITH_STREAM, NGINX].concat())?;
        wire.spawn(
            wire.far
                .command("nginx")
                .args(["-e", "stderr", "-c"])
                .arg(&settings),
        )?;
        load(wire, 0)
    })?;
    for (name, rules) in [
        ("nftables DNAT", nftables("nat", "dnat to")),
        ("nftables, stateless", nftables("filter", "ip daddr set")),
    ] {
        contest.enter(name, |wire| {
            wire.far.sysctl("ipv4/ip_forward", "1")?;
            for interface in ["all", &wire.interface] {
                wire.far
                    .sysctl(&format!("ipv4/conf/{interface}/send_redirects"), "0")?;
            }
            wire.far.run(&rules)?;
            load(wire, 0)
        })?;
    }
    contest.run("Packets steered over veth, on one core", |load| {
        load.run(TURN)
    })?;
    let ratios = [
        contest.ratio(
            "Steering beside nginx stream",
            "hashroute, XDP",
            "nginx stream",
        ),
        contest.ratio(
            "Steering beside our slow path",
            "hashroute, XDP",
            "hashroute, slow path",
        ),
        contest.ratio(
            "Steering beside nftables DNAT",
            "hashroute, XDP",
            "nftables DNAT",
        ),
    ];
    println!();
    Ok(ratios.into_iter().flatten().collect())
}
