//! With half of all requests on one URL, no node sends more than 1.25 times the mean.

use std::io::{Read, Write};
use std::ops::Range;
use std::thread;
use std::time::Duration;

use super::meter::Meter;
use super::{cluster, fetches};
use crate::support::{Client, FRESH, Origin, has_program, pattern, reply, send_file};

const MIB: u64 = 1 << 20;
const LONG: u64 = 48 * MIB;
const PATIENCE: Duration = Duration::from_mins(2);

/// `/hot` has `len` bytes, and all else 1 KiB.
fn origin(len: u64) -> Origin {
    Origin::start(move |request, out| match request.word(1) {
        "/hot" => send_file(request, out, 1, len),
        _ => reply(out, 200, FRESH, pattern(2, 0..1024)),
    })
}

/// Checks each byte of `/hot` that comes, and then asks for a cold URL.
fn download(client: &mut Client, fields: &str, bytes: Range<u64>, cold: usize) {
    let head = client.ask("GET /hot", fields).head();
    let len = (bytes.end - bytes.start).to_string();
    assert_eq!(head.field("content-length"), len, "{}", head.head);
    for at in bytes.clone().step_by(MIB as usize) {
        let expected = pattern(1, at..bytes.end.min(at + MIB));
        let mut piece = vec![0; expected.len()];
        client.0.read_exact(&mut piece).unwrap();
        assert!(piece == expected, "wrong bytes from {at} on");
    }
    let response = client.ask(&format!("GET /{cold}"), "").response();
    assert_eq!(response.body.len(), 1024);
}

#[derive(Clone, Copy, Debug)]
enum Start {
    InTurn,
    AtOnce,
}

fn assert_downloads_balance(origin: &Origin, len: u64, nodes: usize, each: usize, start: Start) {
    if !has_program("ss") {
        return;
    }
    let cache = cluster(
        origin,
        nodes,
        &format!("capacity = '{}MiB'", len / MIB * 9 / 4),
    );
    let mut meter = Meter::new(&cache);
    let start_download = |turn: usize| {
        let mut client = cache.client_of(turn % nodes);
        let socket = client.0.get_ref();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        thread::spawn(move || {
            download(&mut client, "", 0..len, turn);
            client
        })
    };
    // The home's turn comes last, which is the worst case.
    let turns = (1..=nodes * each).map(start_download);
    let downloads: Box<dyn Iterator<Item = _>> = match start {
        Start::InTurn => Box::new(turns),
        Start::AtOnce => Box::new(turns.collect::<Vec<_>>().into_iter()),
    };
    for download in downloads {
        let _still_open = download.join().unwrap();
        meter.read();
    }
    let what = format!("{} downloads of {} MiB {start:?}", nodes * each, len / MIB);
    meter.assert_balanced(&what, (nodes * each + nodes - 1) as u64 * len);
    assert_eq!(fetches(origin), 1);
}

#[test]
fn a_short_body_is_sent_evenly() {
    if !has_program("ss") {
        return;
    }
    for nodes in [2, 4, 8] {
        let (origin, turns) = (origin(1024), 250 * nodes);
        let cache = cluster(&origin, nodes, "capacity = '8MiB'");
        let mut clients: Vec<_> = (0..nodes).map(|node| cache.client_of(node)).collect();
        thread::scope(|scope| {
            for (node, client) in clients.iter_mut().enumerate() {
                let own = (node..turns).step_by(nodes);
                scope.spawn(|| own.for_each(|turn| download(client, "", 0..1024, turn / 2)));
            }
        });
        Meter::new(&cache).assert_balanced("1 KiB", 2048 * turns as u64);
        // Each cold URL is fetched and stored once.
        assert_eq!((fetches(&origin), origin.count()), (1, 1 + turns / 2));
        assert_eq!(cache.metric("store_entries"), (nodes + turns / 2) as u64);
        assert_eq!(cache.count("copied"), nodes as u64 - 1);
        assert!(cache.count("copy_hits") > 150 * (nodes as u64 - 1));
    }
}

#[test]
fn long_downloads_in_turn_are_sent_evenly() {
    assert_downloads_balance(&origin(LONG), LONG, 4, 4, Start::InTurn);
}

#[test]
fn long_downloads_at_once_are_sent_evenly() {
    assert_downloads_balance(&origin(LONG), LONG, 4, 4, Start::AtOnce);
}

#[test]
fn so_are_those_of_a_body_that_cannot_be_resumed() {
    let origin = Origin::start(|request, out| match request.word(1) {
        "/hot" => {
            write!(
                out,
                "HTTP/1.1 200 OK\r\n{FRESH}\r\nContent-Length: {LONG}\r\n\r\n"
            )?;
            out.write_all(&pattern(1, 0..LONG))
        }
        _ => reply(out, 200, FRESH, pattern(2, 0..1024)),
    });
    assert_downloads_balance(&origin, LONG, 3, 4, Start::AtOnce);
}

#[test]
fn ranges_are_sent_evenly_and_the_origin_sends_each_once() {
    if !has_program("ss") {
        return;
    }
    let (origin, nodes, parts) = (origin(16 * MIB), 4, 64);
    let cache = cluster(&origin, nodes, "");
    let mut clients: Vec<_> = (0..nodes).map(|node| cache.client_of(node)).collect();
    let (mut turns, part_len): (Vec<_>, _) = ((0..16 * parts).collect(), MIB / 4);
    fastrand::Rng::with_seed(1).shuffle(&mut turns);
    for &turn in &turns {
        let start = (turn / 16) as u64 * part_len;
        let range = format!("Range: bytes={start}-{}", start + part_len - 1);
        download(
            &mut clients[turn % nodes],
            &range,
            start..start + part_len,
            turn,
        );
    }
    Meter::new(&cache).assert_balanced("ranges of 16 MiB", turns.len() as u64 * part_len);
    let from_origin = cache.metric("http_body_bytes_total{way=\"from_origins\"");
    assert_eq!(from_origin, 16 * MIB + 1024 * turns.len() as u64);
}

#[test]
#[ignore = "takes minutes, and 18 GiB of disk"]
fn a_gibibyte_is_sent_evenly() {
    for (nodes, each, start) in [(4, 4, Start::InTurn), (8, 4, Start::AtOnce)] {
        assert_downloads_balance(&origin(1 << 30), 1 << 30, nodes, each, start);
    }
}
