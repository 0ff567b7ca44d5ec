//! The combinations that flags with lists of values make.

use anyhow::{Result, ensure};
use output::Row;

/// The most combinations that lists of values may make.
pub(crate) const MAX_RUNS: usize = 10_000;

/// Every combination of some lists of values, each with the settings that make it.
pub(crate) struct Sweep<T> {
    pub(crate) points: Vec<(Row, T)>,
}

impl<T: Clone> Sweep<T> {
    pub(crate) fn new(start: T) -> Self {
        Self {
            points: vec![(Row::default(), start)],
        }
    }

    /// Replaces each point that the setting `applies` to by one for each of the values, if any.
    pub(crate) fn vary<V: Clone + Into<serde_json::Value>>(
        &mut self,
        name: &str,
        values: &[V],
        applies: impl Fn(&T) -> bool,
        set: impl Fn(&mut T, V),
    ) -> Result<()> {
        for (settings, point) in std::mem::take(&mut self.points) {
            if values.is_empty() || !applies(&point) {
                self.points.push((settings, point));
                continue;
            }
            for value in values {
                ensure!(
                    self.points.len() < MAX_RUNS,
                    "the lists make over {MAX_RUNS} runs"
                );
                let mut point = point.clone();
                set(&mut point, value.clone());
                self.points
                    .push((settings.clone().with(name, value.clone()), point));
            }
        }
        Ok(())
    }
}
