//! Saino, Psaras and Pavlou: hash-routing against on-path and edge caching.
//!
//! Their traces are not ours to ship, so Zipf workloads with the same exponents stand in.

use anyhow::Result;

use crate::claim::{Claim, mean, percent_less, percent_more, range, reaches};
use crate::runs::{Maps, Runs};

const ROCKETFUEL: [(u16, usize); 6] = [
    (1221, 104),
    (1239, 315),
    (1755, 87),
    (3257, 161),
    (3967, 79),
    (6461, 138),
];
const ALPHAS: [&str; 2] = ["0.7", "0.99"];
const BASELINES: [&str; 5] = ["edge", "lce", "lcd", "probcache", "cl4m"];

/// For each map and workload: a strategy's figure, and the baselines'.
struct Comparison(Vec<(f64, Vec<f64>)>);

impl Comparison {
    fn new(sweeps: &[Runs], strategy: &str, name: &str) -> Result<Self> {
        let mut cases = Vec::new();
        for (runs, alpha) in sweeps.iter().flat_map(|runs| ALPHAS.map(|a| (runs, a))) {
            let figure = |of: &str| runs.figure(&format!("alpha={alpha} strategy={of}"), name);
            let baselines = BASELINES.into_iter().map(figure);
            cases.push((figure(strategy)?, baselines.collect::<Result<_>>()?));
        }
        Ok(Self(cases))
    }

    fn each(&self, compare: impl Fn(f64, &[f64]) -> f64) -> Vec<f64> {
        let cases = self.0.iter();
        cases.map(|(own, others)| compare(*own, others)).collect()
    }
}

fn spread(values: &[f64], digits: usize, unit: &str) -> String {
    let ((least, most), mean) = (range(values), mean(values));
    format!("{mean:.digits$}{unit} ({least:.digits$} to {most:.digits$})")
}

pub(crate) fn claims(maps: &Maps) -> Result<Vec<Claim>> {
    let flags = format!(
        "--strategy symmetric,multicast,{} --alpha {} --assign hash \
         --contents 2000000 --cache-fraction 0.1% --warmup 250000 --requests 750000",
        BASELINES.join(","),
        ALPHAS.join(","),
    );
    let sweep = |(number, routers)| {
        let file = format!("rocketfuel/{number}/latencies.intra");
        Runs::new(&maps.find(&file, routers), &flags)
    };
    let sweeps: Vec<_> = ROCKETFUEL.into_iter().map(sweep).collect::<Result<_>>()?;

    let hits = Comparison::new(&sweeps, "symmetric", "hit_ratio")?;
    let twice = |against: &str, ratios: Vec<f64>| Claim {
        subject: format!("hits over the {against} baseline's"),
        paper: "2 times",
        ours: spread(&ratios, 2, " times"),
        holds: reaches(mean(&ratios), 2.0),
    };
    let mut claims = vec![
        twice("mean", hits.each(|own, others| own / mean(others))),
        twice("best", hits.each(|own, others| own / range(others).1)),
    ];
    let balance = Comparison::new(&sweeps, "symmetric", "link_load_cv")?
        .each(|own, others| percent_less(own, mean(others)));
    claims.push(Claim {
        subject: "link load CV under the mean baseline's".into(),
        paper: "19 to 33%",
        ours: spread(&balance, 0, "%"),
        holds: reaches(mean(&balance), 19.0),
    });
    for strategy in ["symmetric", "multicast"] {
        let slower = Comparison::new(&sweeps, strategy, "mean_latency_ms")?
            .each(|own, others| percent_more(own, mean(others)));
        claims.push(Claim {
            subject: format!("{strategy} latency over the mean baseline's"),
            paper: "similar",
            ours: spread(&slower, 0, "%"),
            holds: mean(&slower) <= 10.0,
        });
    }
    Ok(claims)
}
