//! Hits that one node asks of another, with a secret and without. Interest and Data are both sealed.

use std::net::{Ipv4Addr, UdpSocket};
use std::time::Duration;

use anyhow::Result;
use bench_kit::NodePair;

use crate::chart::Ratio;
use crate::client::Client;
use crate::plan::Plan;
use crate::responder;

const NAMES: u32 = 10_000;
const TURN: Duration = Duration::from_secs(1);

pub(crate) fn run(plan: &Plan) -> Result<Vec<Ratio>> {
    let origin = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0))?;
    let url = format!("udp://{}", origin.local_addr()?);
    std::thread::spawn(move || responder::originate(&origin));
    let pairs = NodePair::start_both(&url, [plan.load_core, plan.measured_core])?;
    for bytes in [1024, 8000] {
        for pair in &pairs {
            Client::new(pair.ndn, bytes)?.fetch(0..NAMES)?;
        }
        let title = format!("Hits of {bytes} bytes at another node, on loopback");
        NodePair::compare(&title, &pairs, plan.rounds, |pair| {
            Ok(Client::new(pair.ndn, bytes)?
                .fetch_for(TURN, NAMES)?
                .answered)
        })?;
    }
    Ok(Vec::new())
}
