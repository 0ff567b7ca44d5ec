//! A paper's claim, and what was measured of it.

use output::Row;

pub(crate) struct Claim {
    pub(crate) subject: String,
    pub(crate) paper: &'static str,
    pub(crate) ours: String,
    pub(crate) holds: bool,
}

impl Claim {
    pub(crate) fn row(&self) -> Row {
        Row::default()
            .with("claim", self.subject.as_str())
            .with("paper", self.paper)
            .with("ours", self.ours.as_str())
            .with("holds", if self.holds { "yes" } else { "no" })
    }
}

/// By how many percent `value` is under `base`.
pub(crate) fn percent_less(value: f64, base: f64) -> f64 {
    100.0 * (1.0 - value / base)
}

/// By how many percent `value` is over `base`.
pub(crate) fn percent_more(value: f64, base: f64) -> f64 {
    -percent_less(value, base)
}

pub(crate) fn mean(values: &[f64]) -> f64 {
    values.iter().sum::<f64>() / values.len() as f64
}

/// The least and the greatest.
pub(crate) fn range(values: &[f64]) -> (f64, f64) {
    let widen = |(least, most): (f64, f64), &value: &f64| (least.min(value), most.max(value));
    values.iter().fold((f64::MAX, f64::MIN), widen)
}

/// Whether a figure is within a tenth of the paper's, which is how "about" is read here.
pub(crate) fn is_about(ours: f64, paper: f64) -> bool {
    (ours - paper).abs() <= 0.1 * paper.abs()
}

/// Whether a gain is about the paper's, or more.
pub(crate) fn reaches(ours: f64, paper: f64) -> bool {
    ours >= paper || is_about(ours, paper)
}
