//! `hashroute reload`

/// Have a running member read its cluster file, and fail if it refuses the file
///
/// This is what `systemctl reload` runs. SIGHUP does the same, and tells nothing.
#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  hashroute reload --pid 4711")]
pub(crate) struct Args {
    /// The member's process id
    #[arg(long)]
    pid: u32,
}

pub(crate) fn run(args: &Args) -> anyhow::Result<()> {
    control::reload(args.pid)
}
