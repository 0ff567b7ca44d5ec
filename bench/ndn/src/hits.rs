//! 1 KiB hits from a node and from XDP, beside a bare responder.

use anyhow::Result;
use cluster::{Config, Size};

use crate::catalogue::{self, HEADERS_BYTES};
use crate::chart::Ratio;
use crate::client::Client;
use crate::contest::{Contest, TURN};
use crate::generator::{Answer, Generator};
use crate::plan::Plan;
use crate::wire::{FAMILY, Wire, server};

pub(crate) const CONTENT_BYTES: u16 = 1024;
pub(crate) const NAMES: u32 = 10_000;
const CLIENTS: u32 = 1000;
pub(crate) const HOT_NAMES: u32 = 256;

/// The contenders that `--baseline` doubles: each name, its double's, and the title of their ratio.
const DOUBLED: [[&str; 3]; 4] = [
    ["node", "node, baseline", "A node beside the baseline's"],
    [
        "node, one client",
        "node, one client, baseline",
        "The same, all from one client",
    ],
    [
        "node, AF_XDP",
        "node, AF_XDP, baseline",
        "The same, through AF_XDP",
    ],
    ["XDP", "XDP, baseline", "Hits in XDP beside the baseline's"],
];

/// A cluster of one node, which is the server.
pub(crate) fn lone_node(capacity: u64) -> Config {
    let mut config = FAMILY.cluster(1);
    config.routers.clear();
    (config.nodes[0].listen, config.nodes[0].capacity) = (server(), Size(capacity));
    config
}

pub(crate) fn start_responder(wire: &mut Wire, content_bytes: u16) -> Result<()> {
    let mut command = wire.far.command(std::env::current_exe()?);
    wire.spawn(command.args([
        "responder",
        &server().to_string(),
        &format!("--bytes={content_bytes}"),
    ]))
}

/// Starts a router, and has its kernel hold all of [`HOT_NAMES`].
pub(crate) fn start_hot_router(wire: &mut Wire) -> Result<()> {
    let mut config = FAMILY.cluster(1);
    config.routers[0].hot_entries = Some(HOT_NAMES as u16);
    wire.start(config, |_| ())?;
    let lab = wire.lab.as_ref().expect("it was started");
    testkit::wait_until("every name to be hot", || {
        fill(wire, HOT_NAMES, CONTENT_BYTES).is_ok()
            && lab.metric("r1", "xdp_hot_names") == u64::from(HOT_NAMES)
    });
    Ok(())
}

/// Fetches each name until it is stored.
pub(crate) fn fill(wire: &Wire, names: u32, content_bytes: u16) -> Result<()> {
    for _ in 0..2 {
        wire.near
            .enter(|| Client::new(server(), content_bytes)?.fetch(0..names))?;
    }
    Ok(())
}

fn load(wire: &mut Wire, names: u32, clients: u32) -> Result<Generator> {
    fill(wire, names, CONTENT_BYTES)?;
    let (data, [name, _, last]) = catalogue::sample(CONTENT_BYTES);
    let answer = Answer {
        added_bytes: 0,
        frame_bytes: HEADERS_BYTES + data.len(),
        index_at: [name, last].map(|at| HEADERS_BYTES + at),
    };
    wire.generator(names, clients, answer)
}

/// Starts what the contender's name says, and gives its load.
fn start(wire: &mut Wire, name: &str, names: u32, clients: u32) -> Result<Generator> {
    if name.starts_with("XDP") {
        start_hot_router(wire)?;
        return load(wire, names, clients);
    }
    let switch = name
        .contains("without")
        .then_some(("HASHROUTE_NO_IO_URING", "1"));
    let mut config = lone_node(256 << 20);
    config.nodes[0].af_xdp = name.contains("AF_XDP").then(|| wire.interface.clone());
    wire.start(config, |command| _ = command.envs(switch))?;
    load(wire, names, clients)
}

pub(crate) fn run(plan: &Plan) -> Result<Vec<Ratio>> {
    let mut contest = Contest::new(plan);
    for (name, clients) in [("responder", CLIENTS), ("responder, one client", 1)] {
        contest.enter(name, |wire| {
            start_responder(wire, CONTENT_BYTES)?;
            load(wire, NAMES, clients)
        })?;
    }
    for (name, names, clients) in [
        ("node", NAMES, CLIENTS),
        ("node, one client", NAMES, 1),
        ("node, AF_XDP", NAMES, CLIENTS),
        ("node, without io_uring", NAMES, CLIENTS),
        ("node, ten times the names", 10 * NAMES, CLIENTS),
        ("node, ten times the clients", NAMES, 10 * CLIENTS),
        ("XDP", HOT_NAMES, CLIENTS),
    ] {
        contest.enter(name, |wire| start(wire, name, names, clients))?;
        let double = DOUBLED.iter().find(|[ours, ..]| *ours == name);
        if let Some(([_, double, _], baseline)) = double.zip(plan.baseline.as_ref()) {
            contest.enter(double, |wire| {
                wire.binary.clone_from(baseline);
                start(wire, name, names, clients)
            })?;
        }
    }
    contest.run("1 KiB hits over veth, on one core", |load| load.run(TURN))?;
    let ratios = [
        contest.ratio("Hits in XDP beside a bare responder", "XDP", "responder"),
        contest.ratio(
            "Hits from a node beside a bare responder",
            "node",
            "responder",
        ),
        contest.ratio(
            "The same, all from one client",
            "node, one client",
            "responder, one client",
        ),
        contest.ratio("The same, through AF_XDP", "node, AF_XDP", "responder"),
    ];
    for [ours, theirs, title] in DOUBLED {
        contest.ratio(title, ours, theirs);
    }
    println!();
    Ok(ratios.into_iter().flatten().collect())
}
