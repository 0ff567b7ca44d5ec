//! The flags that choose a format.

use std::io;

use anyhow::Result;

use crate::csv::csv;
use crate::row::Row;
use crate::table::table;
use crate::terminal::print;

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
        match print(&text) {
            Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(error.into()),
            _ => Ok(()),
        }
    }
}
