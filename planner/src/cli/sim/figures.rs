//! The figures of a set of runs: their means, and how sure those are.

use output::Row;

use crate::sim::Outcome;

pub(crate) type Figure = fn(&Outcome) -> f64;

/// Every scalar figure, by its name in JSON and CSV.
const FIGURES: [(&str, Figure); 21] = [
    ("hit_ratio", |run| run.hit_ratio),
    ("byte_hit_ratio", |run| run.byte_hit_ratio),
    ("mean_latency_ms", |run| run.mean_latency_ms),
    ("p50_latency_ms", |run| run.latency_percentiles_ms[0]),
    ("p95_latency_ms", |run| run.latency_percentiles_ms[1]),
    ("p99_latency_ms", |run| run.latency_percentiles_ms[2]),
    ("mean_hit_latency_ms", |run| run.mean_hit_latency_ms),
    ("mean_search_ms", |run| run.mean_search_ms),
    ("origin_requests_per_s", |run| run.origin_requests_per_s),
    ("origin_bytes_per_request", |run| {
        run.origin_bytes_per_request
    }),
    ("backbone_bytes_per_request", |run| {
        run.backbone_bytes_per_request
    }),
    ("link_load_cv", |run| run.link_load_cv),
    ("mean_link_stress", |run| run.mean_link_stress),
    ("max_link_stress", |run| run.max_link_stress),
    ("cache_load_cv", |run| run.cache_load_cv),
    ("transport_cost", |run| run.transport_cost),
    ("storage_cost", |run| run.storage_cost),
    ("total_cost", |run| run.transport_cost + run.storage_cost),
    ("space_used", |run| run.space_used),
    ("insertions", |run| run.insertions as f64),
    ("moves", |run| run.moves as f64),
];

/// Student's t at 97.5%, for 1 to 10 degrees of freedom.
const STUDENT_T: [f64; 10] = [
    12.706, 4.303, 3.182, 2.776, 2.571, 2.447, 2.365, 2.306, 2.262, 2.228,
];

/// The mean, and for several runs half the width of its 95% confidence interval.
fn estimate(runs: &[Outcome], figure: Figure) -> (f64, Option<f64>) {
    let count = runs.len() as f64;
    let mean = runs.iter().map(figure).sum::<f64>() / count;
    let margin = (runs.len() > 1).then(|| {
        let freedom = count - 1.0;
        let variance = runs
            .iter()
            .map(|run| (figure(run) - mean).powi(2))
            .sum::<f64>()
            / freedom;
        // Past the table, the first terms of the Cornish-Fisher expansion are exact to three digits.
        let expansion = 1.96 + 2.372 / freedom + 2.823 / freedom.powi(2);
        STUDENT_T.get(runs.len() - 2).unwrap_or(&expansion) * (variance / count).sqrt()
    });
    (mean, margin)
}

/// Every figure. With several runs, each is followed by its margin, under its name and `_ci95`.
pub(crate) fn all(runs: &[Outcome]) -> Row {
    let mut row = Row::default();
    for (name, figure) in FIGURES {
        let (mean, margin) = estimate(runs, figure);
        row = row.with(name, mean);
        if let Some(margin) = margin {
            row = row.with(&format!("{name}_ci95"), margin);
        }
    }
    let tiers = runs
        .iter()
        .map(|run| run.hit_ratio_by_tier.len())
        .max()
        .unwrap_or(0);
    let share = |tier| {
        let shares = runs
            .iter()
            .filter_map(|run| run.hit_ratio_by_tier.get(tier));
        shares.sum::<f64>() / runs.len() as f64
    };
    row.with(
        "hit_ratio_by_tier",
        (0..tiers).map(share).collect::<Vec<f64>>(),
    )
}

/// The main figures of [`all`], rounded for reading.
pub(crate) fn summary(figures: &Row, sized: bool, moves: bool) -> Row {
    let columns = [
        ("hits %", "hit_ratio", 100.0, 2, true),
        ("byte hits %", "byte_hit_ratio", 100.0, 2, sized),
        ("mean ms", "mean_latency_ms", 1.0, 2, true),
        ("p95 ms", "p95_latency_ms", 1.0, 1, true),
        ("origin B/req", "origin_bytes_per_request", 1.0, 0, true),
        ("links B/req", "backbone_bytes_per_request", 1.0, 0, true),
        ("link CV", "link_load_cv", 1.0, 3, true),
        (
            "cost/req",
            "total_cost",
            1.0,
            if sized { 0 } else { 3 },
            true,
        ),
        ("moves", "moves", 1.0, 0, moves),
    ];
    let mut row = Row::default();
    for (title, name, scale, digits, _) in columns.into_iter().filter(|column| column.4) {
        let text = |name: &str| Some(format!("{:.digits$}", figures.get(name)?.as_f64()? * scale));
        let with_margin = matches!(name, "hit_ratio" | "mean_latency_ms");
        let margin = text(&format!("{name}_ci95")).filter(|_| with_margin);
        let margin = margin
            .map(|margin| format!(" ± {margin}"))
            .unwrap_or_default();
        row = row.with(title, text(name).unwrap_or_default() + &margin);
    }
    row
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn margins_follow_students_t() {
        let runs = |count: u32| {
            (0..count).map(|run| Outcome {
                hit_ratio: (run % 2).into(),
                ..Outcome::default()
            })
        };
        let margin = |count| estimate(&runs(count).collect::<Vec<_>>(), |run| run.hit_ratio).1;
        assert_eq!(margin(1), None);
        for (count, t) in [(2, 12.706), (12, 2.201), (30, 2.045)] {
            let standard_error = 0.5 / f64::from(count - 1).sqrt();
            assert!((margin(count).unwrap() / standard_error - t).abs() < 0.003);
        }
    }
}
