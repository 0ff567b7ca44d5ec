//! Sourlas, Psaras, Saino and Pavlou: clusters and bin packing on Interoute.
//!
//! Their latency is that of the hits alone.

use anyhow::Result;

use crate::claim::{Claim, percent_less, reaches};
use crate::runs::{Maps, Runs};

const CLUSTERS: [u16; 6] = [1, 2, 3, 5, 8, 12];
/// The paper has 100,000 objects, and caches of 2% of them and more. A tenth of that runs quickly.
const COMMON: &str = "--contents 10000 --warmup 600000 --requests 400000 \
    --assign modulo,bin-packing --clustering distance --clusters 1,2,3,5,8,12";
const WORKLOADS: [(&str, &str); 3] = [
    ("own rankings, 2% caches", "--regions 110 --cache-size 200"),
    ("own rankings, 5% caches", "--regions 110 --cache-size 500"),
    ("one ranking, 2% caches", "--cache-size 200"),
];

pub(crate) fn claims(maps: &Maps) -> Result<Vec<Claim>> {
    let map = maps.find("Interoute.graphml", 110);
    let mut claims = Vec::new();
    for (workload, flags) in WORKLOADS {
        let runs = Runs::new(&map, &format!("{COMMON} {flags}"))?;
        let figure = |count: u16, assign: &str, name: &str| {
            runs.figure(&format!("clusters={count} assign={assign}"), name)
        };
        let (mut by_clusters, mut by_packing) = ((0.0, 0.0, 1), (f64::MIN, 1));
        for count in CLUSTERS {
            let less_than = |base: (u16, &str), name| {
                let packed = figure(count, "bin-packing", name)?;
                anyhow::Ok(percent_less(packed, figure(base.0, base.1, name)?))
            };
            let gain = less_than((1, "bin-packing"), "mean_hit_latency_ms")?;
            let loss = less_than((1, "bin-packing"), "hit_ratio")?;
            if loss < 10.0 && gain > by_clusters.0 {
                by_clusters = (gain, loss, count);
            }
            let gain = less_than((count, "modulo"), "mean_hit_latency_ms")?;
            if gain > by_packing.0 {
                by_packing = (gain, count);
            }
        }
        let (gain, loss, count) = by_clusters;
        claims.push(Claim {
            subject: format!("{workload}: latency saved for under 10% of hits"),
            paper: "up to 50%",
            ours: format!("{gain:.0}% for {loss:.1}%, at k = {count}"),
            holds: reaches(gain, 50.0),
        });
        let (gain, count) = by_packing;
        claims.push(Claim {
            subject: format!("{workload}: bin packing's latency under modulo's"),
            paper: "up to 25%",
            ours: format!("{gain:.0}%, at k = {count}"),
            holds: reaches(gain, 25.0),
        });
    }
    Ok(claims)
}
