//! Hits that one node relays from another, with a secret and without.

use std::time::Duration;

use anyhow::Result;
use bench_kit::NodePair;

use crate::content::Kind;
use crate::hits::{FOREVER, LARGE, SMALL, each};
use crate::load::Load;
use crate::origin::Origin;

pub(crate) fn run(rounds: u16, turn: Duration, cores: [usize; 2]) -> Result<()> {
    let origin = Origin::start()?;
    let pairs = NodePair::start_both(&format!("http://{}", origin.address), cores)?;
    for (objects, connections) in [(SMALL, 64), (LARGE, 16)] {
        let all = || each(objects, Kind::Bare);
        for pair in pairs.iter().chain(&pairs) {
            Load::connect(&[pair.http], connections)?.run(all(), FOREVER, None)?;
        }
        let title = format!(
            "Relayed hits of {} KiB over {connections} connections",
            objects.1 >> 10
        );
        NodePair::compare(&title, &pairs, rounds.into(), |pair| {
            let mut load = Load::connect(&[pair.http], connections)?;
            Ok(load.run(all().cycle(), turn, None)?.replies)
        })?;
    }
    Ok(())
}
