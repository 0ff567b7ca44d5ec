//! A plain client of a member's admin API.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

use crate::wait_until;

/// The value of a series in a scrape, named with its labels and without `hashroute_`.
#[track_caller]
pub fn series_in(scrape: &str, series: &str) -> u64 {
    let start = format!("hashroute_{series} ");
    let value = scrape.lines().find_map(|line| line.strip_prefix(&start));
    let value = value.and_then(|value| value.parse::<f64>().ok());
    value.unwrap_or_else(|| panic!("no series {series}")) as u64
}

/// The admin API at this address.
#[derive(Clone, Copy, Debug)]
pub struct Admin(pub SocketAddr);

impl Admin {
    /// Sends `METHOD PATH` with these header lines, and gives the status and the body.
    pub fn send(self, request: &str, headers: &[&str], body: &str) -> (u16, String) {
        let host = format!("Host: {}", self.0);
        let mut lines = headers.to_vec();
        if !lines.iter().any(|line| line.starts_with("Host:")) {
            lines.push(&host);
        }
        let (lines, length) = (lines.join("\r\n"), body.len());
        let mut stream = TcpStream::connect(self.0).expect("the admin API listens");
        let patience = Some(Duration::from_secs(30));
        stream.set_read_timeout(patience).expect("it is not zero");
        // A refusal can come, and the connection close, before all is sent.
        let _ = stream.write_all(
            format!("{request} HTTP/1.1\r\n{lines}\r\nConnection: close\r\nContent-Length: {length}\r\n\r\n{body}")
                .as_bytes(),
        );
        let mut reply = Vec::new();
        let _ = stream.read_to_end(&mut reply);
        let reply = String::from_utf8_lossy(&reply);
        let (head, body) = reply.split_once("\r\n\r\n").expect("an HTTP reply");
        (head[9..12].parse().expect("a status"), body.to_owned())
    }

    /// The body at `path`, which must be there.
    pub fn get(self, path: &str) -> String {
        let (status, body) = self.send(&format!("GET {path}"), &[], "");
        assert_eq!(status, 200, "{path}: {body}");
        body
    }

    /// The value of a series, named with its labels and without `hashroute_`.
    #[track_caller]
    pub fn metric(self, series: &str) -> u64 {
        series_in(&self.get("/metrics"), series)
    }

    /// Waits until a series has this value.
    #[track_caller]
    pub fn wait_for_metric(self, series: &str, value: u64) {
        wait_until(&format!("{series} to be {value}"), || {
            self.metric(series) == value
        });
    }

    /// A node's count of an event on the NDN path.
    pub fn events(self, event: &str) -> u64 {
        self.metric(&format!("ndn_events_total{{event=\"{event}\"}}"))
    }

    /// Waits until a node has dropped this many NDN packets for `reason`.
    #[track_caller]
    pub fn wait_for_drops(self, reason: &str, count: u64) {
        self.wait_for_metric(&format!("ndn_dropped_total{{reason=\"{reason}\"}}"), count);
    }
}
