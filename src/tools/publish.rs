//! `hashroute publish`

use std::net::{SocketAddr, UdpSocket};
use std::path::PathBuf;

use anyhow::{Context, Result};
use ndn::Name;
use ndn::publish::Publisher;

use crate::address;

/// Serve a folder's files as versioned, segmented NDN objects
///
/// The file a/b.txt is PREFIX/a/b.txt, and its version is its modification time. Hidden files, and
/// links that lead out of the folder, are not served.
#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  hashroute publish ./files
  hashroute publish ./files --prefix /video --listen 198.18.0.1:7000")]
pub(crate) struct Args {
    /// The folder
    #[arg(value_name = "DIR")]
    folder: PathBuf,
    /// The name that stands for the folder
    #[arg(long, value_name = "NAME", default_value = "/")]
    prefix: Name,
    /// Where to listen
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:7000", value_parser = address::udp)]
    listen: SocketAddr,
    /// The content in each segment
    #[arg(long, value_name = "BYTES", default_value_t = 8000, value_parser = clap::value_parser!(u64).range(1..=8192))]
    segment_size: u64,
    /// How long a segment stays fresh in a cache
    #[arg(long, value_name = "TIME", default_value = "1h")]
    freshness: humantime::Duration,
}

pub(crate) fn run(args: &Args) -> Result<()> {
    let (folder, prefix) = (args.folder.display(), &args.prefix);
    let freshness_ms = args.freshness.as_millis() as u64;
    let publisher = Publisher::new(
        &args.folder,
        prefix.clone(),
        args.segment_size,
        freshness_ms,
    )
    .with_context(|| format!("cannot serve {folder}"))?;
    let socket = UdpSocket::bind(args.listen)
        .with_context(|| format!("cannot listen on UDP {}", args.listen))?;
    tracing::info!(address = %socket.local_addr()?, %folder, %prefix, "ready");
    Err(publisher.serve(&socket).into())
}
