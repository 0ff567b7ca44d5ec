//! What commands print.

use std::io::{self, Write};

/// Unlike `print!`, this does not panic when the reader has gone.
pub(crate) fn print(text: &str) -> io::Result<()> {
    io::stdout().lock().write_all(text.as_bytes())
}

/// `1 node`, or `2 nodes`.
pub(crate) fn count(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}
