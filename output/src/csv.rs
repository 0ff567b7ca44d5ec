//! Rows as CSV.

use serde_json::Value;

use crate::row::{Row, columns};

/// Text as one field of CSV. What a spreadsheet would run as a formula gets an apostrophe first.
pub fn csv_field(text: &str) -> String {
    let is_formula = text.starts_with(['=', '+', '-', '@', '\t', '\r']);
    let mark = if is_formula { "'" } else { "" };
    if text.contains([',', ';', '"', '\n', '\r']) {
        format!("\"{mark}{}\"", text.replace('"', "\"\""))
    } else {
        format!("{mark}{text}")
    }
}

/// CSV under a header.
pub fn csv(rows: &[Row]) -> String {
    let cell = |value: Option<&Value>| match value {
        None | Some(Value::Null) => String::new(),
        Some(Value::String(text)) => csv_field(text),
        Some(Value::Array(values)) => {
            let values: Vec<_> = values.iter().map(Value::to_string).collect();
            csv_field(&values.join(" "))
        }
        Some(other) => other.to_string(),
    };
    let columns = columns(rows);
    let line = |row: &Row| {
        columns
            .iter()
            .map(|name| cell(row.get(name)))
            .collect::<Vec<_>>()
            .join(",")
    };
    let lines = std::iter::once(columns.join(",")).chain(rows.iter().map(line));
    lines.map(|line| line + "\n").collect()
}
