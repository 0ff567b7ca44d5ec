//! The origins of the load. They run until the process ends.

use std::io::{self, BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream, UdpSocket};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread;

use anyhow::Result;
use ndn::Interest;

use super::changing::{self, Ledger};
use super::{HTTP_ORIGIN_PORT, NET, catalogue};

/// Gives the counts of NDN and HTTP requests.
pub(crate) fn start(ledger: &Arc<Ledger>) -> Result<[Arc<AtomicU64>; 2]> {
    let counts: [Arc<AtomicU64>; 2] = Default::default();
    let [interests, requests] = counts.clone();
    let socket = UdpSocket::bind(NET.origin())?;
    let listener = TcpListener::bind((NET.origin().ip(), HTTP_ORIGIN_PORT))?;
    let (ndn_ledger, ledger) = (ledger.clone(), ledger.clone());
    thread::spawn(move || {
        let mut buffer = [0; 2048];
        while let Ok((len, from)) = socket.recv_from(&mut buffer) {
            let data = Interest::parse(&buffer[..len]).ok().and_then(|interest| {
                let fixed = catalogue::ndn_number(interest.name).map(catalogue::ndn_data);
                fixed.or_else(|| changing::ndn_data(&ndn_ledger, interest.name))
            });
            if let Some(data) = data {
                interests.fetch_add(1, Relaxed);
                let _ = socket.send_to(&data, from);
            }
        }
    });
    thread::spawn(move || {
        for stream in listener.incoming().flatten() {
            let (requests, ledger) = (requests.clone(), ledger.clone());
            thread::spawn(move || serve(&stream, &requests, &ledger));
        }
    });
    Ok(counts)
}

fn serve(mut stream: &TcpStream, requests: &AtomicU64, ledger: &Ledger) -> io::Result<()> {
    stream.set_nodelay(true)?;
    let mut lines = BufReader::new(stream).lines().map_while(Result::ok);
    loop {
        let head: Vec<_> = lines.by_ref().take_while(|line| !line.is_empty()).collect();
        let head = head.join("\n").to_lowercase();
        let Some(reply) = reply(&head).or_else(|| changing::http_reply(ledger, &head)) else {
            return Ok(());
        };
        requests.fetch_add(1, Relaxed);
        stream.write_all(&reply)?;
    }
}

/// Objects go stale after twenty seconds, so that revalidation is part of the load.
fn reply(head: &str) -> Option<Vec<u8>> {
    let number = head
        .strip_prefix("get /soak/")?
        .split(' ')
        .next()?
        .parse()
        .ok()?;
    let header = |start| head.lines().find_map(|line| line.strip_prefix(start));
    let common =
        format!("ETag: \"{number}\"\r\nCache-Control: max-age=20\r\nAccept-Ranges: bytes\r\n");
    if header("if-none-match:").is_some() {
        return Some(format!("HTTP/1.1 304 Not Modified\r\n{common}\r\n").into());
    }
    let body = catalogue::http_body(number);
    let (status, part) = match header("range: bytes=").and_then(|range| range.split_once('-')) {
        None => ("200 OK".to_owned(), &body[..]),
        Some((first, last)) => {
            let (first, len): (usize, _) = (first.parse().ok()?, body.len());
            let last = last.parse().unwrap_or(len).min(len - 1);
            let status =
                format!("206 Partial Content\r\nContent-Range: bytes {first}-{last}/{len}");
            (status, body.get(first..=last)?)
        }
    };
    let head = format!(
        "HTTP/1.1 {status}\r\n{common}Content-Length: {}\r\n\r\n",
        part.len()
    );
    Some([head.as_bytes(), part].concat())
}
