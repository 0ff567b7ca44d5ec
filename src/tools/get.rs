//! `hashroute get`

use std::fs::File;
use std::io::{self, BufWriter, IsTerminal, Write};
use std::net::SocketAddr;
use std::path::PathBuf;

use anyhow::{Context, Result};
use indicatif::{HumanBytes, ProgressBar, ProgressStyle};
use ndn::Name;
use ndn::fetch::{FetchError, Fetcher, Progress};

use super::draft::Draft;
use crate::address;

const BAR: &str = "{wide_bar} {bytes}/{total_bytes} {bytes_per_sec} {eta}";

/// Fetch an NDN object
///
/// A name that does not end in a version gets the newest one. A name that ends in a segment or an
/// implicit digest gets that one packet's content.
#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  hashroute get /video/a.mp4 --output a.mp4
  hashroute get /notes.txt --server 198.18.0.2:6363")]
pub(crate) struct Args {
    /// The object's name
    name: Name,
    /// The router, node or origin to ask
    #[arg(long, value_name = "ADDRESS", default_value = address::NDN, value_parser = address::udp)]
    server: SocketAddr,
    /// The file to write, which appears only when it is whole [default: standard output]
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// The most Interests in flight; congestion makes it fewer
    #[arg(long, value_name = "COUNT", default_value_t = 32, value_parser = clap::value_parser!(u16).range(1..=4096))]
    window: u16,
    /// How long to keep asking for one segment
    #[arg(long, value_name = "TIME", default_value = "10s")]
    timeout: humantime::Duration,
}

pub(crate) fn run(args: &Args) -> Result<()> {
    let Some(path) = args.output.as_deref().filter(|&path| path != "-") else {
        return fetch(args, io::stdout().lock());
    };
    let cannot_write = || format!("cannot write {}", path.display());
    // A device, pipe or link is written through, not replaced.
    if path.symlink_metadata().is_ok_and(|found| !found.is_file()) {
        return fetch(args, File::create(path).with_context(cannot_write)?);
    }
    let draft = Draft::of(path).with_context(cannot_write)?;
    fetch(args, draft.file())?;
    draft.finish(path).with_context(cannot_write)
}

fn fetch(args: &Args, out: impl Write) -> Result<()> {
    let mut fetcher = Fetcher::connect(args.server, args.window.into(), *args.timeout)
        .with_context(|| format!("cannot reach {}", args.server))?;
    // A bar would run through the content, were both on one terminal.
    let has_bar = args.output.is_some() || !io::stdout().is_terminal();
    let bar = if has_bar {
        ProgressBar::no_length()
    } else {
        ProgressBar::hidden()
    };
    bar.set_style(ProgressStyle::with_template(BAR)?);
    let show = |progress: Progress| {
        let each = progress.bytes.checked_div(progress.segments);
        if let Some((total, each)) = progress.total_segments.zip(each) {
            bar.set_length(total.saturating_mul(each));
        }
        bar.set_position(progress.bytes);
    };
    let mut out = BufWriter::with_capacity(1 << 18, out);
    let result = fetcher.fetch(&args.name, &mut out, show);
    bar.finish_and_clear();
    let Progress { bytes, .. } = result.map_err(|error| match error {
        FetchError::Io(error) => anyhow::Error::from(error),
        other => anyhow::Error::from(other).context(args.server),
    })?;
    out.flush()?;
    if !bar.is_hidden() {
        writeln!(
            io::stderr(),
            "{} in {:.2?}",
            HumanBytes(bytes),
            bar.elapsed()
        )?;
    }
    Ok(())
}
