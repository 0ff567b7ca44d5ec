//! Text on standard output and standard error.

use std::io::{self, Write};

use indicatif::{ProgressBar, ProgressStyle};

/// Unlike `print!`, this does not panic when the reader has gone.
pub fn print(text: &str) -> io::Result<()> {
    io::stdout().lock().write_all(text.as_bytes())
}

/// `1 node`, or `2 nodes`.
pub fn count(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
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

pub(crate) fn printable(text: &str) -> String {
    text.replace(char::is_control, "\u{fffd}")
}
