//! Rows as aligned columns, for people to read.

use serde_json::Value;

use crate::row::{Row, columns};
use crate::terminal::printable;

/// A value for people to read: numbers to about four digits.
pub fn display(value: &Value) -> String {
    match value {
        Value::Null => String::new(),
        Value::String(text) => printable(text),
        Value::Array(values) => values.iter().map(display).collect::<Vec<_>>().join(" "),
        Value::Number(number) if number.is_f64() => {
            let number = number.as_f64().unwrap_or_default();
            let magnitude = if number == 0.0 {
                3.0
            } else {
                number.abs().log10().floor()
            };
            let text = format!("{number:.*}", (3.0 - magnitude).clamp(0.0, 12.0) as usize);
            if text.contains('.') {
                text.trim_end_matches('0').trim_end_matches('.').to_owned()
            } else {
                text
            }
        }
        other => other.to_string(),
    }
}

/// Whether a column holds figures, which line up on the right.
pub fn is_numeric(rows: &[Row], column: &str) -> bool {
    let mut cells = rows.iter().filter_map(|row| row.get(column)).map(display);
    cells.all(|cell| {
        cell.chars()
            .all(|c| c.is_ascii_digit() || "+-.%± ".contains(c))
    })
}

/// Aligned columns under their names.
pub fn table(rows: &[Row]) -> String {
    let mut lines = vec![String::new(); rows.len() + 1];
    for column in columns(rows) {
        let cells = rows
            .iter()
            .map(|row| row.get(column).map_or_else(|| "-".to_owned(), display));
        let cells: Vec<_> = std::iter::once(column.replace('_', " "))
            .chain(cells)
            .collect();
        let width = cells
            .iter()
            .map(|cell| cell.chars().count())
            .max()
            .unwrap_or(0);
        let numeric = is_numeric(rows, column);
        for (line, cell) in lines.iter_mut().zip(cells) {
            let padding = " ".repeat(width - cell.chars().count());
            line.extend(if numeric {
                [&padding, &cell, "  "]
            } else {
                [&cell, &padding, "  "]
            });
        }
    }
    lines
        .iter()
        .map(|line| line.trim_end().to_owned() + "\n")
        .collect()
}
