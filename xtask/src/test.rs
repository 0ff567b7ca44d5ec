//! `cargo xtask test`

use anyhow::Result;

use crate::cargo::{cargo, finish, target};
use crate::kernels;
use crate::needs::{self, Need};

/// The outside clients, peers and checkers that tests use.
const NEEDS: &[Need] = &[
    ("bpftool", "bpftool"),
    ("chromium", "chromium"),
    ("curl", "curl"),
    ("dpkg-deb", "dpkg"),
    ("etcd", "etcd-server"),
    ("etcdctl", "etcd-client"),
    ("ffmpeg", "ffmpeg"),
    ("man", "man-db"),
    ("nft", "nftables"),
    ("npm", "npm"),
    ("openssl", "openssl"),
    ("promtool", "prometheus"),
    ("setpriv", "util-linux"),
    ("shellcheck", "shellcheck"),
    ("systemd-analyze", "systemd"),
];

/// Run every test; those in namespaces and on other kernels need root
#[derive(clap::Args)]
pub(crate) struct Args {
    /// Passed on to `cargo test`
    #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
    rest: Vec<String>,
}

pub(crate) fn run(args: &Args) -> Result<()> {
    let python = target()?.join("tools/python-ndn");
    let installs = [
        needs::install(&[needs::LAB, NEEDS].concat()),
        needs::install_python(&python, "python-ndn==0.5.2"),
    ];
    let kernels = lab::Kernel::SERIES.map(|series| kernels::install(series).map(drop));
    for error in installs.into_iter().chain(kernels).filter_map(Result::err) {
        eprintln!("warning: {error:#}; the tests that need it are skipped");
    }
    finish(cargo(&["test", "--locked", "--workspace", "--no-fail-fast"]).args(&args.rest))
}
