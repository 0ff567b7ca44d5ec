//! What commands and benchmarks print: tables, JSON, CSV and notices.

mod csv;
mod format;
mod row;
mod table;
mod terminal;

pub use indicatif::ProgressBar;

pub use csv::{csv, csv_field};
pub use format::OutputArgs;
pub use row::{Row, columns};
pub use table::{display, is_numeric, table};
pub use terminal::{count, notice, print, progress_bar};
