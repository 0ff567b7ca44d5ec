//! What three caches of one size leave to the origin, under one Zipf workload.

use std::fs;
use std::net::SocketAddr;
use std::time::Duration;

use anyhow::Result;
use testkit::free_address;

use crate::content::{Kind, Object};
use crate::load::Load;
use crate::origin::Origin;
use crate::servers::{Server, entries, hashroute};

const OBJECTS: usize = 40_000;
/// With its head, an object fills four blocks of nginx's file system.
const OBJECT_BYTES: usize = 15 << 10;
const ALPHA: f64 = 0.8;
const CAPACITY_MIB: usize = 16;
const WARMUP: usize = 30_000;
const REQUESTS: usize = 60_000;
/// nginx heeds `max_size` only every few seconds, in which this load would fill it many times over.
/// A zone with room for as many keys as fit makes it evict at once.
const NGINX_LIMITS: &str = "keys_zone=zone:140k max_size=16m";

pub(crate) fn run() -> Result<()> {
    let (origin, workload) = (Origin::start()?, workload());
    println!(
        "\n{REQUESTS} requests for {OBJECTS} objects of {} KiB, Zipf {ALPHA}, through three caches of {CAPACITY_MIB} MiB",
        OBJECT_BYTES >> 10
    );
    println!(
        "{:28} {:>14} {:>10} {:>9} {:>12}",
        "", "origin fetches", "origin MiB", "hit ratio", "MiB on disk"
    );
    let measure = |name: &str, entries: &[Server], caches: &[Server]| {
        let addresses: Vec<_> = entries.iter().map(|server| server.address).collect();
        let mut load = Load::connect(&addresses, 6)?;
        let mut play =
            |part: &[Object]| load.run(part.iter().copied(), Duration::from_mins(10), None);
        play(&workload[..WARMUP])?;
        let before = origin.requests();
        let replies = play(&workload[WARMUP..])?.replies;
        let fetches = origin.requests() - before;
        let hit_ratio = 1.0 - fetches as f64 / replies as f64;
        let held: u64 = caches.iter().map(bytes_held).sum();
        let sent = (fetches * OBJECT_BYTES as u64) >> 20;
        println!(
            "{name:28} {fetches:14} {sent:10} {hit_ratio:9.3} {:12}",
            held >> 20
        );
        anyhow::Ok(())
    };
    let nodes = cluster(origin.address)?;
    measure("hashroute", &nodes, &nodes)?;
    drop(nodes);
    let three = || {
        let one = |_| {
            Server::nginx(
                &format!("server {};", origin.address),
                Some(NGINX_LIMITS),
                "",
            )
        };
        (0..3).map(one).collect::<Result<Vec<_>>>()
    };
    let caches = three()?;
    measure("nginx, each by itself", &caches, &caches)?;
    let caches = three()?;
    let servers: Vec<_> = caches
        .iter()
        .map(|cache| format!("server {};", cache.address))
        .collect();
    let front = Server::nginx(
        &format!("hash $request_uri consistent; {}", servers.concat()),
        None,
        "",
    )?;
    measure("nginx, consistent hashing", &[front], &caches)
}

fn workload() -> Vec<Object> {
    let sums: Vec<f64> = (1..=OBJECTS)
        .scan(0.0, |sum, rank| {
            *sum += (rank as f64).powf(-ALPHA);
            Some(*sum)
        })
        .collect();
    let mut random = fastrand::Rng::with_seed(1);
    let draw = |_| {
        let point = random.f64() * sums[OBJECTS - 1];
        Object {
            kind: Kind::Bare,
            len: OBJECT_BYTES,
            number: sums.partition_point(|&sum| sum < point),
        }
    };
    (0..WARMUP + REQUESTS).map(draw).collect()
}

fn cluster(origin: SocketAddr) -> Result<Vec<Server>> {
    let addresses = [0, 1, 2].map(|index| (index, free_address(), free_address()));
    let tables = addresses.map(|(index, listen, http)| {
        format!(
            "[[node]]\nname = 'n{index}'\nlisten = '{listen}'\nhttp = '{http}'\nadmin = '{}'\n\
             store = 'cache'\ncapacity = '{CAPACITY_MIB}MiB'\nthreads = 1\n",
            free_address()
        )
    });
    let file = format!(
        "version = 1\nallow = ['127.0.0.1']\nhealth = {{ fall = 30 }}\n[[origin]]\nprefix = '/'\nurl = 'http://{origin}'\n{}",
        tables.concat()
    );
    let start = |(index, _, http)| {
        Server::start(http, |folder| {
            fs::write(folder.join("cluster.toml"), &file)?;
            let mut command = hashroute()?;
            command.current_dir(folder).args([
                "node",
                "--config=cluster.toml",
                &format!("--name=n{index}"),
            ]);
            Ok(command)
        })
    };
    addresses.into_iter().map(start).collect()
}

fn bytes_held(server: &Server) -> u64 {
    let files = entries(&server.folder.path().join("cache"));
    let sizes = files.filter_map(|file| file.metadata().ok());
    sizes.map(|file| file.len().next_multiple_of(4096)).sum()
}
