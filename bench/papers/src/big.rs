//! Ramadan, Narayanan, Zhang, Li and Zhang: one BIG cache against independent tiers.

use anyhow::Result;

use crate::claim::{Claim, is_about};
use crate::runs::Runs;

const TANDEM: &str = "--contents 100 --alpha 1 --cache-size 10 --warmup 100000 --requests 1000000 \
    --strategy big,lce,lcd,lcp,oracle --policy lru,climb";
const TREE: &str = "--contents 10000 --alpha 1 --warmup 500000 --requests 2000000 \
    --strategy big,lce,lcd,lcp --cache n0=4000 --cache n1=2000 --cache n2=2000 \
    --cache n3 --cache n4 --cache n5 --cache n6 --cache-size 1000";
const BIG: &str = "strategy=big policy=lru";
const CLIMB: &str = "strategy=big policy=climb";

pub(crate) fn claims() -> Result<Vec<Claim>> {
    let tandem = Runs::new("line:4", TANDEM)?;
    let mut claims = vec![
        against_independent("line of 4", &tandem)?,
        against_independent("tree of 7", &Runs::new("tree:2x3", TREE)?)?,
    ];
    let upper = |which| tandem.upper_tiers(which).map(|share| 100.0 * share);
    let (big, lce) = (upper(BIG)?, upper("strategy=lce policy=lru")?);
    claims.push(Claim {
        subject: "line of 4, hits above the edge".into(),
        paper: "far more than LCE's",
        ours: format!("{big:.1}% against {lce:.1}%"),
        holds: big >= 2.0 * lce,
    });
    let hits = |which| tandem.figure(which, "hit_ratio").map(|share| 100.0 * share);
    let (climb, best) = (hits(CLIMB)?, hits("strategy=oracle")?);
    claims.push(Claim {
        subject: "dCLIMB's hits".into(),
        paper: "close to static",
        ours: format!("{climb:.1}% against {best:.1}%"),
        holds: is_about(climb, best),
    });
    // A move is an eviction and an insertion.
    let thousands = |which| tandem.figure(which, "moves").map(|moves| moves / 500.0);
    for (name, which, paper, expected) in [
        ("LRU", BIG, "2700 thousand", 2700.0),
        ("dCLIMB", CLIMB, "109 thousand", 109.0),
    ] {
        let operations = thousands(which)?;
        claims.push(Claim {
            subject: format!("{name}'s operations between tiers"),
            paper,
            ours: format!("{operations:.0} thousand"),
            holds: is_about(operations, expected),
        });
    }
    Ok(claims)
}

fn against_independent(map: &str, runs: &Runs) -> Result<Claim> {
    let hits = |name: &str| {
        let share = runs.figure(&format!("strategy={name} policy=lru"), "hit_ratio");
        share.map(|share| 100.0 * share)
    };
    let (big, lce, lcp, lcd) = (hits("big")?, hits("lce")?, hits("lcp")?, hits("lcd")?);
    Ok(Claim {
        subject: format!("{map}, hits under LRU"),
        paper: "over LCE, LCP and LCD",
        ours: format!("{big:.1}% against {lce:.1}, {lcp:.1} and {lcd:.1}%"),
        holds: big > lce.max(lcp).max(lcd),
    })
}
