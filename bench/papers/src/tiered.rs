//! Domingues and others: how long to search, and what share of the time to keep each object.

use anyhow::Result;
use planner::model::{Domain, Journey, Search};
use planner::plan::{SearchCosts, best_search_time, square_root};

use crate::claim::{Claim, is_about};
use crate::runs::Runs;

const RATES: [f64; 3] = [0.8, 0.1, 0.002];
const SEARCH_MS: [u32; 5] = [0, 100, 400, 1600, 6400];

pub(crate) fn claims() -> Result<Vec<Claim>> {
    let occupancies = square_root(&RATES, 1.0);
    let mut expected = occupancies.iter().zip([0.71, 0.25, 0.04]);
    let mut claims = vec![
        three_tiers(0.05, "1.5", 1.5),
        three_tiers(0.1, "0.5", 0.5),
        Claim {
            subject: "best occupancies of three objects".into(),
            paper: "0.71, 0.25, 0.04",
            ours: format!("{occupancies:.2?}").replace(['[', ']'], ""),
            holds: expected.all(|(ours, paper)| (ours - paper).abs() <= 0.005),
        },
        long_enough(&occupancies),
    ];
    claims.extend(bang_bang()?);
    Ok(claims)
}

/// The paper gives neither the size of a domain nor the pace of a walk for this figure.
fn three_tiers(occupancy: f64, paper: &'static str, expected: f64) -> Claim {
    let search = Search {
        caches: 100,
        step: 1.0,
        stateful: false,
    };
    let best = best_search_time(10.0, |time| {
        let domains = [Domain {
            search,
            time,
            occupancy,
        }; 3];
        let journey = domains
            .into_iter()
            .fold(Journey::new(1.0), Journey::through);
        // The custodian is an M/M/1 queue that serves 0.9 requests in unit time.
        journey.delay(1.0 / (0.9 - journey.load()).max(1e-9))
    });
    Claim {
        subject: format!("best search time at occupancy {occupancy}"),
        paper,
        ours: format!("{best:.2}"),
        holds: is_about(best, expected),
    }
}

fn long_enough(occupancies: &[f64]) -> Claim {
    let costs = SearchCosts {
        step: 0.04,
        custodian: 10.0,
    };
    let delay = |time: f64| -> f64 {
        let objects = RATES.iter().zip(occupancies);
        objects
            .map(|(rate, &held)| rate * costs.delay(held, time))
            .sum()
    };
    let mut times = (0..=3000).map(|step| f64::from(step) / 100.0);
    let enough = times.find(|&time| is_about(delay(time), delay(30.0)));
    let enough = enough.unwrap_or(f64::INFINITY);
    Claim {
        subject: "search time that gives them their least delay".into(),
        paper: "0.2 s or more",
        ours: format!("{enough:.2} s or more"),
        holds: enough <= 0.2,
    }
}

/// Simulated: each of 200 caches has the object a tenth of the time, so a search takes 400 ms.
fn bang_bang() -> Result<Vec<Claim>> {
    let times = SEARCH_MS.map(|ms| ms.to_string()).join(",");
    let flags = format!(
        "--strategy random-walk --stateful --contents 1 --cache-size 1 --counter-decay 10 \
         --walk-step 40 --search-time {times} --warmup 10000 --requests 100000"
    );
    let runs = Runs::new("tiers:1x200", &flags)?;
    let claim = |custodian_ms: f64, paper, expected| {
        let mut best = (f64::MAX, 0);
        for ms in SEARCH_MS {
            let figure = |name| runs.figure(&format!("search_time_ms={ms}"), name);
            let delay = figure("mean_search_ms")? + (1.0 - figure("hit_ratio")?) * custodian_ms;
            if delay < best.0 {
                best = (delay, ms);
            }
        }
        Ok(Claim {
            subject: format!("best of 0 to 6400 ms, custodian at {custodian_ms} ms"),
            paper,
            ours: format!("{} ms", best.1),
            holds: best.1 == expected,
        })
    };
    let claims = [
        claim(200.0, "no search", 0),
        claim(10_000.0, "the longest", 6400),
    ];
    claims.into_iter().collect()
}
