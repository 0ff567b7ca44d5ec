//! `cargo xtask test`

use anyhow::Result;

use crate::cargo::{cargo, finish, target};
use crate::kernels;
use crate::needs::{self, NGINX_STREAM, Need};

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
    ("mount", "mount"),
    ("nft", "nftables"),
    ("nginx", "nginx-light"),
    NGINX_STREAM,
    ("npm", "npm"),
    ("openssl", "openssl"),
    ("promtool", "prometheus"),
    ("setpriv", "util-linux"),
    ("shellcheck", "shellcheck"),
    ("skopeo", "skopeo"),
    ("systemd-analyze", "systemd"),
    ("unshare", "util-linux"),
];

/// The last release of these that runs on Node 20, and a bundler for the browser.
const NDNTS: &[&str] = &[
    "@ndn/fw@0.0.20250122",
    "@ndn/naming-convention2@0.0.20250122",
    "@ndn/nfdmgmt@0.0.20250122",
    "@ndn/node-transport@0.0.20250122",
    "@ndn/packet@0.0.20250122",
    "@ndn/segmented-object@0.0.20250122",
    "@ndn/ws-transport@0.0.20250122",
    "esbuild@0.28.2",
];

/// Run every test; those in namespaces and on other kernels need root
#[derive(clap::Args)]
pub(crate) struct Args {
    /// Passed on to `cargo test`
    #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
    rest: Vec<String>,
}

pub(crate) fn run(args: &Args) -> Result<()> {
    let tools = target()?.join("tools");
    let installs = [
        needs::install(&[needs::LAB, NEEDS].concat()),
        needs::install_python(&tools.join("python-ndn"), "python-ndn==0.5.2"),
        needs::install_python(&tools.join("boto3"), "boto3==1.43.11"),
        needs::install_npm(&tools.join("ndnts"), NDNTS),
    ];
    let kernels = lab::Kernel::SERIES.map(|series| kernels::install(series).map(drop));
    for error in installs.into_iter().chain(kernels).filter_map(Result::err) {
        eprintln!("warning: {error:#}; the tests that need it are skipped");
    }
    finish(cargo(&["test", "--locked", "--workspace", "--no-fail-fast"]).args(&args.rest))
}
