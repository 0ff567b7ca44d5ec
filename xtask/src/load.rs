//! `cargo xtask load`

use std::os::unix::process::CommandExt;
use std::path::PathBuf;

use anyhow::{Context, Result, bail, ensure};
use cluster::Config;

use crate::{cargo, ebpf, needs};

/// Build the XDP program and the router, and run them on an interface
#[derive(clap::Args)]
pub(crate) struct Args {
    /// The interface of one of the file's routers
    #[arg(long)]
    interface: String,
    /// The cluster file
    #[arg(long, default_value = "cluster.toml")]
    config: PathBuf,
    /// The router, if several have an interface of that name
    #[arg(long)]
    name: Option<String>,
}

pub(crate) fn run(args: &Args) -> Result<()> {
    let file = args.config.display();
    ensure!(
        args.config.exists(),
        "there is no cluster file {file}; make one with `cp packaging/cluster.toml {file}`, and put your interface and addresses in it (docs/router.md)"
    );
    let config = Config::load(&args.config)?;
    let is_meant = |router: &&cluster::Router| {
        router.interface == args.interface
            && args.name.as_ref().is_none_or(|name| *name == router.name)
    };
    let router = match config.routers.iter().filter(is_meant).collect::<Vec<_>>()[..] {
        [router] => router,
        [] => bail!("no router in {file} has interface = {:?}", args.interface),
        _ => bail!(
            "several routers in {file} are on {}; choose one with --name",
            args.interface
        ),
    };
    if !ebpf::is_current()? {
        ebpf::rebuild()?;
    }
    let mut command = needs::as_root(cargo::build("hashroute", true)?);
    command
        .args(["router", "--name", &router.name, "--config"])
        .arg(&args.config);
    Err(command.exec()).context("cannot run the router")
}
