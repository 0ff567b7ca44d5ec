//! Metrics in Prometheus's text format.

use std::fmt::{Display, Write};

/// One scrape. Names are given without `hashroute_`, and counters' without `_total`.
#[derive(Debug, Default)]
pub struct Metrics {
    text: String,
}

impl Metrics {
    /// Adds a count that only grows.
    pub fn counter(&mut self, name: &str, help: &str, value: u64) {
        self.counters(name, help, [], [([], value)]);
    }

    /// Adds a level.
    pub fn gauge(&mut self, name: &str, help: &str, value: f64) {
        self.gauges(name, help, [], [([], value)]);
    }

    /// Adds counts that differ in the values of `labels`.
    pub fn counters<'a, const N: usize>(
        &mut self,
        name: &str,
        help: &str,
        labels: [&str; N],
        samples: impl IntoIterator<Item = ([&'a str; N], u64)>,
    ) {
        self.family(&format!("{name}_total"), "counter", help, labels, samples);
    }

    /// Adds levels that differ in the values of `labels`.
    pub fn gauges<'a, const N: usize>(
        &mut self,
        name: &str,
        help: &str,
        labels: [&str; N],
        samples: impl IntoIterator<Item = ([&'a str; N], f64)>,
    ) {
        self.family(name, "gauge", help, labels, samples);
    }

    fn family<'a, const N: usize>(
        &mut self,
        name: &str,
        kind: &str,
        help: &str,
        labels: [&str; N],
        samples: impl IntoIterator<Item = ([&'a str; N], impl Display)>,
    ) {
        let _ = writeln!(self.text, "# HELP hashroute_{name} {help}");
        let _ = writeln!(self.text, "# TYPE hashroute_{name} {kind}");
        for (values, sample) in samples {
            let pairs = labels.iter().zip(values).map(|(label, value)| {
                let value = value.replace('\\', "\\\\").replace('"', "\\\"");
                format!("{label}=\"{}\"", value.replace('\n', "\\n"))
            });
            let pairs = pairs.collect::<Vec<_>>().join(",");
            let _ = match N {
                0 => writeln!(self.text, "hashroute_{name} {sample}"),
                _ => writeln!(self.text, "hashroute_{name}{{{pairs}}} {sample}"),
            };
        }
    }

    pub(crate) fn into_text(self) -> String {
        self.text
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_label_cannot_break_out_of_its_quotes() {
        let mut metrics = Metrics::default();
        metrics.counters("x", "X.", ["a", "b"], [(["\"} 1\n\\", "c"], 7)]);
        let text = metrics.into_text();
        assert_eq!(
            text.lines().last(),
            Some(r#"hashroute_x_total{a="\"} 1\n\\",b="c"} 7"#)
        );
    }
}
