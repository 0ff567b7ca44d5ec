//! Rows of figures as a table, JSON or CSV.

use std::io::{self, Write};

use anyhow::Result;
pub use indicatif::ProgressBar;
use indicatif::ProgressStyle;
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

/// The choice of a table, JSON or CSV.
#[derive(Clone, Debug, Default, clap::Args)]
#[command(next_help_heading = "Output")]
pub struct OutputArgs {
    /// Print a JSON array with every figure
    #[arg(long, global = true, conflicts_with = "csv")]
    pub json: bool,
    /// Print CSV with every figure
    #[arg(long, global = true)]
    pub csv: bool,
}

impl OutputArgs {
    /// Prints `rows` as JSON or CSV if asked to, and otherwise `summary` as a table.
    pub fn print(&self, rows: &[Row], summary: &[Row]) -> Result<()> {
        let text = match self {
            Self { json: true, .. } => serde_json::to_string_pretty(rows)? + "\n",
            Self { csv: true, .. } => csv(rows),
            _ => table(summary),
        };
        match io::stdout().lock().write_all(text.as_bytes()) {
            Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(error.into()),
            _ => Ok(()),
        }
    }
}

/// Tells the user of something assumed or left out, on standard error.
pub fn notice(text: &str) {
    let _ = writeln!(io::stderr(), "note: {}", printable(text));
}

/// Drawn on standard error, and only if that is a terminal.
pub fn progress_bar(requests: u64) -> ProgressBar {
    let style =
        ProgressStyle::with_template("{wide_bar} {percent}% of {human_len} requests, {eta} left");
    ProgressBar::new(requests).with_style(style.expect("the template is valid"))
}

/// The names of all rows. One that only later rows have comes after its neighbour there.
pub(crate) fn columns(rows: &[Row]) -> Vec<&str> {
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

fn printable(text: &str) -> String {
    text.replace(char::is_control, "\u{fffd}")
}

/// Whether a column holds figures, which line up on the right.
pub(crate) fn is_numeric(rows: &[Row], column: &str) -> bool {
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
