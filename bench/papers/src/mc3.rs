//! Marchetta, Llorca, Tulino and Pescapé: MC³ on three leaves and a root, over 21 days of video.

use anyhow::Result;

use crate::claim::{Claim, is_about, percent_more, reaches};
use crate::runs::Runs;

const FLAGS: &str = "--video 21 --cache-size 150 --access-delay 20 --origin-delay 50 --repeats 3 \
    --strategy mc3,oracle,lce --policy lru,perfect-lfu --storage-cost 0.0001,0.0005";

pub(crate) fn claims() -> Result<Vec<Claim>> {
    let runs = Runs::new("tree:3x2@50", FLAGS)?;
    let at = |cost: &'static str| {
        let runs = &runs;
        move |which: &str, name: &str| {
            runs.figure(&format!("storage_cost_rate={cost} {which}"), name)
        }
    };
    let (cheap, dear) = (at("0.0001"), at("0.0005"));
    let (mc3, lru, perfect) = ("strategy=mc3", "policy=lru", "policy=perfect-lfu");
    let latency = |which| cheap(which, "mean_latency_ms");

    let over_oracle = percent_more(latency(mc3)?, latency("strategy=oracle")?);
    let (on_recency, on_frequency) = (
        latency(lru)? - latency(mc3)?,
        latency(perfect)? - latency(mc3)?,
    );
    let space = 100.0 * dear(mc3, "space_used")?;
    let lru_over = |name| anyhow::Ok(percent_more(dear(lru, name)?, dear(mc3, name)?));
    let (storage, transport) = (lru_over("storage_cost")?, lru_over("transport_cost")?);
    Ok(vec![
        Claim {
            subject: "10,000:1, latency over the oracle's".into(),
            paper: "1.8%",
            ours: format!("{over_oracle:.1}%"),
            holds: over_oracle <= 1.8 || is_about(over_oracle, 1.8),
        },
        Claim {
            subject: "10,000:1, latency under LRU's".into(),
            paper: "12 ms",
            ours: format!("{on_recency:.1} ms"),
            holds: reaches(on_recency, 12.0),
        },
        Claim {
            subject: "10,000:1, latency under perfect LFU's".into(),
            paper: "12.4 ms",
            ours: format!("{on_frequency:.1} ms"),
            holds: reaches(on_frequency, 12.4),
        },
        Claim {
            subject: "2,000:1, space used".into(),
            paper: "47%",
            ours: format!("{space:.0}%"),
            holds: is_about(space, 47.0),
        },
        Claim {
            subject: "2,000:1, LRU's storage cost over it".into(),
            paper: "92%",
            ours: format!("{storage:.0}%"),
            holds: reaches(storage, 92.0),
        },
        Claim {
            subject: "2,000:1, LRU's transport cost over it".into(),
            paper: "8%",
            ours: format!("{transport:.0}%"),
            holds: reaches(transport, 8.0),
        },
    ])
}
