//! A row of named figures.

use serde::{Serialize, Serializer};
use serde_json::Value;

/// Named values, in order.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Row(pub Vec<(String, Value)>);

impl Row {
    /// This row and one more value.
    #[must_use]
    pub fn with(mut self, name: &str, value: impl Into<Value>) -> Self {
        self.0.push((name.to_owned(), value.into()));
        self
    }

    /// The value of this name.
    pub fn get(&self, name: &str) -> Option<&Value> {
        self.0
            .iter()
            .find(|(key, _)| key == name)
            .map(|(_, value)| value)
    }
}

impl Serialize for Row {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.0.iter().map(|(name, value)| (name, value)))
    }
}

/// The names of all rows. One that only later rows have comes after its neighbour there.
pub fn columns(rows: &[Row]) -> Vec<&str> {
    let mut columns = Vec::new();
    for row in rows {
        let mut next = 0;
        for (name, _) in &row.0 {
            let known = columns.iter().position(|column| column == name);
            if known.is_none() {
                columns.insert(next, name.as_str());
            }
            next = known.unwrap_or(next) + 1;
        }
    }
    columns
}
